"""One-bit streams in, received samples out.

The names in `__all__` are the public interface; the modules behind them may change.
"""

from sdr.channels.loading import load_channel

__all__ = ["load_channel"]
