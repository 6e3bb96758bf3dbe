"""`load_channel`: a whole channel file as one array, for users' own programs."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from precoder.arrays import Complex
from precoder.limits import check_memory
from sdr.channels.files.draws import Draws, Source
from sdr.channels.files.plain_taps import PlainTaps

_IN_MEMORY_BYTES = 1 << 28
_TOO_LARGE = 'Use it with model = "file", which reads it in pieces'


def _aligned(draws: Draws, symbol_rate_hz: float) -> Complex:
    from sdr.channels.alignment.dataset import ChannelDataset
    from sdr.channels.alignment.reader import Reader

    dataset = ChannelDataset(Reader(draws, symbol_rate_hz, None, False), 1, "none")
    shape = (dataset.count, len(dataset.survey.profile), draws.users, draws.antennas)
    check_memory(16 * math.prod(shape), f"all of {draws.path}", _TOO_LARGE)
    whole = np.empty(shape, np.complex128)
    for index in range(dataset.count):
        whole[index] = dataset.taps(index)
    return whole


def load_channel(
    path: str | os.PathLike[str],
    axes: str | Sequence[str] | None = None,
    variable: str | None = None,
    *,
    delays: str | None = None,
    symbol_rate_hz: float = 10e6,
    imaginary: str | None = None,
    align: bool = False,
) -> Complex:
    """Read channel realisations from .npy, .npz, HDF5, MATLAB (v6, v7, v7.3), Octave text or CSV.

    Args:
        path: The file.
        axes: A name for each stored axis, in order, as in "user,antenna,tap": `draw`, `user`,
            `antenna`, `iq` (real, imaginary), `1` (a spare axis of size 1), `pick=N` (one entry
            of an axis), and one of `tap`, `path`, `subcarrier` (rising frequency) and `bin` (FFT
            order). `user=4*antenna` splits a joined axis.
        variable: The array's name, if the file has several, as in "H", "ch.H" or "H{2}".
        delays: With a `path` axis, the name of the array of delays in seconds.
        symbol_rate_hz: The rate at which paths are sampled.
        imaginary: The name of the imaginary part, if it is saved apart from `variable`.
        align: Give the taps that the link uses: unused subcarriers filled, each user's time of
            flight and noise floor removed, faint tails trimmed, and draws with a blocked user
            left out. Without it, taps are as saved, a frequency response gives its whole inverse
            FFT, and paths are sampled from two taps before the first to two after the last.

    Returns:
        Complex [draw, tap, user, antenna], not normalised. A large .npy of complex taps comes
        as a read-only map of the file, in its stored precision, so it need not fit in memory.

    Raises:
        ValueError: The file or the arguments are wrong; the message says how.
    """
    if not 0 < symbol_rate_hz < np.inf:
        raise ValueError(f"symbol_rate_hz must be a positive number, not {symbol_rate_hz!r}")
    draws = Draws(Source(Path(path).expanduser(), axes, variable, delays, imaginary))
    if align:
        return _aligned(draws, symbol_rate_hz)
    plain = PlainTaps(draws, symbol_rate_hz)
    shape = (draws.count, plain.taps, draws.users, draws.antennas)
    size = 16 * math.prod(shape)
    if size > _IN_MEMORY_BYTES and imaginary is None and (mapped := plain.mapped()) is not None:
        return mapped
    check_memory(size, f"all of {path}", _TOO_LARGE)
    whole = np.empty(shape, np.complex128)
    for index, piece in enumerate(plain.pieces()):
        whole[index * plain.piece :][: len(piece)] = piece
    return whole
