"""One-bit streams in, received samples out.

The names in `__all__` are the public interface; the modules behind them may change.
"""

from sdr.channels.loading import load_channel
from sdr.radios.base import RadioError
from sdr.radios.transceiver import GainLimits, Transceiver, TransferError

__all__ = ["GainLimits", "RadioError", "Transceiver", "TransferError", "load_channel"]
