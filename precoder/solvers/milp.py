"""The paper's slot problem before it is relaxed: each entry of x is ±1. For small arrays."""

import numpy as np

from precoder.arrays import Floats
from precoder.method import Size
from precoder.solvers.slot_program import SlotProgram

MAX_ANTENNAS = 16
MAX_MARGINS = 16
TIME_LIMIT_SECONDS = 60.0


def check_size(size: Size, window: int) -> None:
    """Refuse a problem whose search could take hours: it is NP-hard."""
    if size.antennas > MAX_ANTENNAS or size.users * window > MAX_MARGINS:
        raise ValueError(
            f"the exact solver takes at most {MAX_ANTENNAS} antennas and {MAX_MARGINS} margins "
            f"(users times slots in the window), not {size.antennas:,} and "
            f"{size.users * window:,}. Use fewer, or the solver 'native'"
        )


def solve(program: SlotProgram) -> Floats:
    """An optimal x in {±1}, [2 * antenna], by branch and bound on u = (x + 1) / 2 in {0, 1}."""
    import highspy

    from precoder.solvers import highs

    rows, offsets, groups = program
    variables, kinds = rows.shape[1], highspy.HighsVarType
    model = highs.slot_model(SlotProgram(2 * rows, offsets - rows.sum(axis=1), groups))
    model.col_lower_ = np.concatenate([np.zeros(variables), np.full(groups, -np.inf)])
    model.integrality_ = [kinds.kInteger] * variables + [kinds.kContinuous] * groups
    found = highs.optimum(model, mip_rel_gap=0.0, mip_abs_gap=0.0, time_limit=TIME_LIMIT_SECONDS)
    return np.where(found[:variables] > 0.5, 1.0, -1.0)
