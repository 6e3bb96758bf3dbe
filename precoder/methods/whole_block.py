"""What the methods that work with a waveform's channel operator have in common."""

from typing import TypedDict

from precoder.arrays import Complex, Ints
from precoder.method import Options, Size
from precoder.waveforms.base import Operator, Signal


class _Support(TypedDict):
    modulations: tuple[str, ...]
    waveforms: tuple[str, ...]


ANY = _Support(modulations=("psk", "qam"), waveforms=("single-carrier", "ofdm"))
"""The arguments of a `Method` that works with every constellation and waveform."""


def block_operator(channel: Complex, symbols: Ints, options: Options) -> Operator:
    """The channel as this block of symbols sees it."""
    return options.waveform.operator(channel, len(symbols), options.warmup_slots)


def wanted_points(block: Operator, symbols: Ints, options: Options) -> Signal:
    """The symbols' points [symbol row, user], with zeros in the rows that are not counted."""
    return block.counted(options.constellation.points[symbols])


def signal_bytes(size: Size, options: Options) -> float:
    """Memory for the operator and a few copies of the block's signal."""
    return options.waveform.operator_bytes(*size, inverse=False)


def inverse_bytes(size: Size, options: Options) -> float:
    """`signal_bytes`, and what `Operator.inverse` keeps."""
    return options.waveform.operator_bytes(*size, inverse=True)
