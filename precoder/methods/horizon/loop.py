"""The slot loop of `horizon`: write the window's margins, plan, round, send and slide."""

from precoder.arrays import Bits, Ints
from precoder.kernels import simd, simd_arena, simd_math
from precoder.kernels.jit import device_function, kernel
from precoder.kernels.simd import shift
from precoder.methods.horizon import plan, products, rounding, window
from precoder.methods.horizon.products import add_complex_product, slide
from precoder.methods.horizon.window import AVERAGED, MEAN_SCALE, Window, open_window

_RATE, _PRIOR_SLOTS = 0.03, 4
"""The least rate of the scale's running mean, and the weight of its first guess."""


@device_function
def _set_margins(w: Window, symbols: Ints, first: int, sent: int) -> None:
    """Write the loss of the window whose first slot has `symbols[first]`."""
    known = min(len(symbols) - first, w.vectors)
    slot = user = 0
    for p in range(w.parts):
        target = w.targets[min(sent + slot, w.taps - 1) * w.users + user]
        counted = target > 0 and sent + slot >= w.warmup_slots
        active = counted and slot < known
        w.quadratic[p] = w.isi_weight * (counted and slot >= known == w.vectors)
        symbol = symbols[first + slot, user] if active else 0
        for pair in range(w.pairs):
            margin, r = (
                shift(w.margins, 8 * (symbol * w.pairs + pair) + 4 * (p & 1)),
                pair * w.span + p,
            )
            w.used[r] = margin[3] * active
            beta = w.beta[user] * w.used[r]
            w.own[r], w.other[r] = beta * margin[0], beta * margin[1]
            w.target[r] = target + beta * w.gains[user] * margin[2]
            if w.multiplier[r] == 0:
                w.multiplier[r] = w.usual_multipliers[user] * w.used[r]
        user += p & 1  # counted, since a division would take as long as all the rest
        if user == w.users:
            slot, user = slot + 1, 0


@kernel(
    uses=(simd, simd_arena, simd_math, plan, products, rounding, window),
    _nrt=False,
)
def advance(arena: Ints, symbols: Ints, sent: int, bits: Bits) -> None:
    """Fill `bits` [slot, entry] from `symbols` [slot, user]; both start at the slot `sent`.

    A window that finds too few symbols is at the block's end.
    """
    w = open_window(arena)
    per_slot, state = 2 * w.users, w.state
    for slot in range(len(bits)):
        ended = len(symbols) - slot < w.vectors
        _set_margins(w, symbols, slot, sent + slot)
        plan.plan(w, ended)
        if sent + slot >= w.taps - 1 and not ended:
            state[AVERAGED] += 1
            rate = max(_RATE, 1 / (state[AVERAGED] + _PRIOR_SLOTS))
            change = min(max(plan.needed_scale(w) - state[MEAN_SCALE], -3.0), 5.0)
            state[MEAN_SCALE] = max(state[MEAN_SCALE] + rate * change, w.least_scale)
        plan.update_multipliers(w, w.later_response)
        rounding.round_first_vector(w)

        for j in range(w.entries):
            bits[slot, j] = w.signal[j] < 0
        add_complex_product(w.isi, w.signal, w.columns, 2 * w.depth, w.entries, w.reach)
        slide(w.isi, w.reach, per_slot)
        slide(w.received, w.parts, per_slot)
        slide(w.dual, w.parts, per_slot)
        for pair in range(w.pairs):
            slide(shift(w.multiplier, pair * w.span), w.parts, per_slot)
        slide(w.signal, w.vectors * w.width, w.width)
        slide(w.gradient, w.vectors * w.width, w.width)
