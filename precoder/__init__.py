"""Symbols and channel taps in, one-bit antenna streams out.

The names in `__all__` are the public interface; the modules behind them may change.
"""

from precoder.api import SlotPrecoder, precode
from precoder.constellations.registry import demodulate, modulate, safety_margin
from precoder.registry import method_names
from precoder.waveforms.ofdm import Ofdm

__all__ = [
    "Ofdm",
    "SlotPrecoder",
    "demodulate",
    "method_names",
    "modulate",
    "precode",
    "safety_margin",
]
