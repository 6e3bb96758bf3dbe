"""The compiled search: choose the signs of one time sample after another."""

import numpy as np
from numpy.typing import NDArray

from precoder.kernels.jit import kernel

Singles = NDArray[np.float32]

NOISE_OFFSETS = 4096
"""The noise table is this much longer than a sample; each step reads it from another place."""

_RESTING = 4
"""An entry that was flipped is left alone for this many steps, so that the search moves on."""


@kernel(fastmath=True, _nrt=False)
def search(
    signs: Singles,
    errors: Singles,
    spill: Singles,
    field: Singles,
    columns: Singles,
    weighted: Singles,
    gram: Singles,
    noise: Singles,
    flips: NDArray[np.int32],
    work: Singles,
) -> None:
    """Minimise ||error||_W^2 - 2 field . x over each row x of `signs`, in order and in place.

    Every step flips the entry whose cost plus random noise is least. This is annealing without
    rejected moves. The best row that the walk meets is kept.

    Args:
        signs: [sample, entry], ±1.
        errors: [sample * part], with room for the last sample's reach. It is kept up to date.
        spill: [sample, reach], what taking a sample's first signs removes from the errors.
        field: [sample, entry].
        columns: [entry, reach], what an entry adds to the received parts that it reaches.
        weighted: `columns` times W.
        gram: `weighted` times the transpose of `columns`, with a mean diagonal of 1.
        noise: Random numbers, already scaled by the temperature.
        flips: Room to note each step's flip. Its length is the number of steps.
        work: [2, entry], scratch.
    """
    entries, reach = columns.shape
    parts = (len(errors) - reach) // len(signs)
    gradient, barrier = work[0], work[1]
    # A cost and its index share one integer, so that finding the least is one vector loop.
    shift = np.int32(1)
    while (1 << shift) < entries:
        shift = np.int32(shift + 1)
    limit, state = np.float32(1 << (30 - shift)), np.uint64(1)
    scale = np.float32(limit / 16)
    for sample in range(len(signs)):
        x, reached = signs[sample], errors[sample * parts :]
        for i in range(reach):
            reached[i] -= spill[sample, i]
        for entry in range(entries):
            total = field[sample, entry]
            for i in range(reach):
                total += weighted[entry, i] * reached[i]
            gradient[entry], barrier[entry] = total, gram[entry, entry]
        cost = least = 0.0
        kept, last, change = 0, 0, np.float32(0)
        for step in range(len(flips)):
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            shake, coupling = noise[np.int64(state >> np.uint64(52)) :], gram[last]
            best = np.int32(2**31 - 1)
            for entry in range(entries):
                gradient[entry] += change * coupling[entry]
                trial = (barrier[entry] + x[entry] * gradient[entry] + shake[entry]) * scale
                key = np.int32(np.int32(min(max(trial, -limit), limit)) << shift)
                best = min(best, np.int32(key | np.int32(entry)))
            last = int(best & ((1 << shift) - 1))
            cost += gram[last, last] + x[last] * gradient[last]
            change, x[last], flips[step] = np.float32(2) * x[last], -x[last], last
            barrier[last] = 16
            if step >= _RESTING:
                rested = flips[step - _RESTING]
                barrier[rested] = gram[rested, rested]
            if cost < least - 1e-4:
                least, kept = cost, step + 1
        # Undo the flips after the best row, and mark in `barrier` the entries that it changed.
        for entry in range(entries):
            barrier[entry] = 1
        for step in range(len(flips)):
            if step < kept:
                barrier[flips[step]] *= -1
            else:
                x[flips[step]] *= -1
        for entry in range(entries):
            if barrier[entry] < 0:
                change = np.float32(2) * x[entry]
                for i in range(reach):
                    reached[i] -= change * columns[entry, i]
