"""What the methods that work with a waveform's channel operator have in common."""

from precoder.arrays import Complex, Ints
from precoder.method import Options, Size
from precoder.waveforms.base import Operator
from precoder.waveforms.single_carrier import SingleCarrier


def block_operator(channel: Complex, symbols: Ints, options: Options) -> Operator:
    """The channel as this block of symbols sees it."""
    return SingleCarrier().operator(channel, len(symbols), options.warmup_slots)


def signal_bytes(size: Size, options: Options) -> float:
    """Memory for the operator and a few copies of the block's signal."""
    return SingleCarrier().operator_bytes(*size, inverse=False)


def inverse_bytes(size: Size, options: Options) -> float:
    """`signal_bytes`, and what `Operator.inverse` keeps."""
    return SingleCarrier().operator_bytes(*size, inverse=True)
