"""The state of one block of `horizon`, laid out for the kernels.

An *entry* is one of the 2N reals of an antenna vector. A *part* is the real or imaginary part of
what a user receives, in the order [slot, user, part]. A symbol's margins come in *pairs*, which
lie in the lanes of its two parts: PSK has one pair and QAM has two. Arrays are padded with zeros.
"""

from typing import NamedTuple

import numpy as np

from precoder.arrays import Complex, Floats, Ints
from precoder.constellations.base import Margins
from precoder.kernels.simd import NATIVE, Pointer, padded
from precoder.kernels.simd_arena import opener, pack
from precoder.methods.horizon.model import Model

TILE_ROWS, TILE_COLUMNS = 4, 2 * NATIVE
"""The block of a matrix product that is summed in registers."""

# `Window.state`: the logarithm of the loss's scale, its running mean, and the slots in that mean
SCALE, MEAN_SCALE, AVERAGED = range(3)

_FLIPS = 5
"""Steps of the search for each candidate."""


class Window(NamedTuple):
    """A block's sizes, constants and working arrays. `Model` explains the constants."""

    taps: int
    users: int
    entries: int
    vectors: int
    parts: int  # in the window
    reach: int  # the parts that one vector reaches, 2 K L
    pairs: int
    candidates: int  # the entries that the search may flip
    flips: int  # its steps
    warmup_slots: int
    width: int  # the strides of arrays whose last axis is the entries,
    depth: int  # the reach,
    span: int  # the parts,
    lanes: int  # or the candidates
    entry_mask: int  # the bits that an entry's index needs,
    candidate_mask: int  # and a candidate's

    deviation: float
    least_scale: float
    isi_weight: float
    smoothing: float
    rows: Pointer  # [reach, width]: the taps, as a real matrix
    columns: Pointer  # [entry, depth]: its transpose
    inverse: Pointer  # complex [slot and user, span], transposed
    weakness: Pointer  # [width]: 1 / the length of each column
    margins: Pointer  # [symbol, pair, part, (own part's weight, other part's, offset, used)]
    beta: Pointer
    gains: Pointer
    targets: Pointer
    usual_multipliers: Pointer
    regularisers: Pointer
    slopes: Pointer
    vector_steps: Pointer
    user_steps: Pointer  # [part]
    later_response: Pointer  # [part]
    first_slot: Pointer  # [part]: 1 in the first slot, and 0 after it
    state: Pointer

    own: Pointer  # [pair, span]: beta times a margin's weight on the part in its lane
    other: Pointer  # [pair, span]: and on the user's other part
    target: Pointer  # [pair, span]: a margin's loss is exp(target - own y - other y')
    used: Pointer  # [pair, span]: 1 or 0
    multiplier: Pointer  # [pair, span]: lambda
    exponent: Pointer  # [pair, span]: the target, less log(lambda) and the scale's logarithm
    quadratic: Pointer  # [part]: the weight of the ISI's cost
    isi: Pointer  # [part]: b, which the vectors already sent leave in the window
    received: Pointer  # [part]: y
    dual: Pointer  # [part]: mu
    descent: Pointer  # [part]: nu, the loss's negative gradient
    curvature: Pointer  # [part]: the diagonal of each symbol's 2 x 2 Hessian,
    cross: Pointer  # [part]: and its other element
    residual: Pointer  # [part]
    step: Pointer  # [part]
    signal: Pointer  # [vector, width]: x
    gradient: Pointer  # [vector, width]: g
    product: Pointer  # [vector, width]: the next g; zero between iterations

    keys: Pointer  # [width]: small for the entries that are least certain
    order: Pointer  # [entry]: the order of rounding, which ends with the candidates
    error: Pointer  # [part]: d, what the rounding adds to y
    weighted: Pointer  # [candidate, depth]: their columns, times the Hessian
    gathered: Pointer  # [reach, candidate]: their columns
    coupling: Pointer  # [candidate, candidate]: J
    pull: Pointer  # [candidate]: z, the negative gradient of the rounding's loss
    diagonal: Pointer  # [candidate]: of J
    signs: Pointer  # [candidate]
    best: Pointer  # [candidate]
    tabu_until: Pointer  # [candidate]


open_window = opener(Window)


def _stride(count: int) -> int:
    """Whole tiles, and an odd number of cache lines, so that a matrix's rows do not collide."""
    return padded(count, max(TILE_COLUMNS, 16)) | 16


def _padded(matrix: Floats | Complex, stride: int) -> Floats:
    result = np.zeros((len(matrix), stride), np.float32)
    values = np.ascontiguousarray(matrix).view(np.float64)
    result[:, : values.shape[1]] = values
    return result  # type: ignore[return-value]


def _margin_table(margins: Margins) -> Floats:
    weights, offsets, used = margins
    table = np.zeros((len(weights), padded(weights.shape[1], 2), 4))
    table[:, : weights.shape[1]] = np.stack([weights.real, -weights.imag, offsets, used], axis=2)
    table[:, 1::2, :2] = table[:, 1::2, 1::-1].copy()
    return table


def candidates_for(users: int, entries: int) -> int:
    """How many entries the search may flip."""
    return min(max(32, 4 * users), entries)


def allocate(model: Model, warmup_slots: int) -> Ints:
    """The arena of a block that has not started."""
    taps, users, antennas = model.taps.shape
    entries, reach, parts = 2 * antennas, 2 * users * taps, 2 * model.user_steps.size
    vectors, candidates = len(model.slopes), candidates_for(users, entries)
    width, depth, span, lanes = map(_stride, (entries, reach, parts + NATIVE, candidates))
    table = _margin_table(model.margins)
    pairs = table.shape[1] // 2

    # Re(h x) = Re h Re x - Im h Im x, and Im(h x) = Im h Re x + Re h Im x.
    conjugate = model.taps.conj().reshape(-1, 1, antennas)
    rows = (conjugate * np.array([[1], [1j]])).reshape(reach, antennas).view(np.float64)
    lengths = np.sqrt(np.square(rows).sum(axis=0))
    inverse = model.inverse.T
    inverse = np.where(abs(inverse) > 1e-12 * abs(inverse).max(), inverse, 0)  # no slow denormals

    def zeros(size: int, names: str) -> dict[str, int]:
        return dict.fromkeys(names.split(), size)

    # A tile of vectors reads and writes parts beyond the window's last.
    room = span + TILE_ROWS * 2 * users + depth
    window = Window(
        taps=taps,
        users=users,
        entries=entries,
        vectors=vectors,
        parts=parts,
        reach=reach,
        pairs=pairs,
        candidates=candidates,
        flips=_FLIPS * candidates,
        # Each window must hold a margin: without one, nothing would drive its vectors to ±1.
        warmup_slots=min(warmup_slots, vectors - 1),
        width=width,
        depth=depth,
        span=span,
        lanes=lanes,
        entry_mask=2 ** (padded(entries, NATIVE) - 1).bit_length() - 1,
        candidate_mask=2 ** (padded(candidates, NATIVE) - 1).bit_length() - 1,
        deviation=model.deviation,
        least_scale=model.least_scale,
        isi_weight=model.isi_weight,
        smoothing=model.smoothing,
        rows=_padded(rows, width),
        columns=_padded(rows.T, depth),
        inverse=_padded(inverse, span),
        weakness=_padded(1 / np.maximum(lengths, 1e-15)[None], width),
        margins=table,
        beta=model.beta,
        gains=model.gains,
        targets=model.targets,
        usual_multipliers=model.multipliers,
        regularisers=model.regularisers,
        slopes=model.slopes,
        vector_steps=model.vector_steps,
        user_steps=_padded(model.user_steps.repeat(2)[None], span),
        later_response=_padded(model.later_response.repeat(2)[None], span),
        first_slot=np.arange(span) < 2 * users,
        state=3,
        **zeros(pairs * span, "own other target used multiplier exponent"),
        **zeros(room, "quadratic isi received dual descent curvature cross residual step"),
        **zeros(padded(vectors, TILE_ROWS) * width, "signal gradient product"),
        **zeros(width, "keys order"),
        **zeros(depth, "error"),
        **zeros(padded(candidates, TILE_ROWS) * depth, "weighted"),
        **zeros(reach * lanes, "gathered"),
        **zeros(padded(candidates, TILE_ROWS) * lanes, "coupling"),
        **zeros(lanes, "pull diagonal signs best tabu_until"),
    )
    return pack(window)
