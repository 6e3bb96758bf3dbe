"""The reference solver: the paper's linear programs, handed to HiGHS as they are written.

    maximise    sum_g delta_g
    subject to  a_i x + b_i >= delta_g    for each row i of each group g
                -1 <= x <= 1

This is the paper's Q v <= c with v = (x, delta), each row multiplied by -cos(theta).
"""

from typing import Any

import highspy
import numpy as np

from precoder.arrays import Floats, Ints
from precoder.solvers.slot_program import SlotProgram

TIME_LIMIT_SECONDS = 600.0


def margin_model(
    values: Floats, columns: Ints, offsets: Floats, groups: int, cost: Floats
) -> highspy.HighsLp:
    """The program above, with `cost` @ x added to its objective.

    Args:
        values: The entries of each a_i, [row, entry]. Zeros are left out of the model.
        columns: The entry of x that each value multiplies, same shape.
        offsets: b, [row].
        groups: How many equal runs of consecutive rows there are.
        cost: [variable].
    """
    rows, variables = len(values), len(cost)
    group = np.arange(rows) // (rows // groups)
    values = np.column_stack([values, np.full(rows, -1.0)])
    columns = np.column_stack([columns, variables + group])
    bound = np.concatenate([np.ones(variables), np.full(groups, np.inf)])
    kept = values != 0

    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = rows, variables + groups
    model.sense_ = highspy.ObjSense.kMaximize
    model.col_cost_ = np.concatenate([cost, np.ones(groups)])
    model.col_lower_, model.col_upper_ = -bound, bound
    model.row_lower_, model.row_upper_ = -offsets, np.full(rows, np.inf)
    model.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    model.a_matrix_.start_ = np.concatenate([[0], kept.sum(axis=1).cumsum()])
    model.a_matrix_.index_ = columns[kept]
    model.a_matrix_.value_ = values[kept]
    return model


def slot_model(program: SlotProgram) -> highspy.HighsLp:
    """The model of one slot."""
    rows, offsets, groups = program
    columns = np.broadcast_to(np.arange(rows.shape[1]), rows.shape)
    return margin_model(rows, columns, offsets, groups, np.zeros(rows.shape[1]))


def load(model: highspy.HighsLp, **options: Any) -> highspy.Highs:
    """A silent HiGHS on one thread, ready to `run()`. Presolve only slows these programs."""
    highs = highspy.Highs()
    usual = {"output_flag": False, "threads": 1, "presolve": "off"}
    for name, value in {**usual, "time_limit": TIME_LIMIT_SECONDS, **options}.items():
        highs.setOptionValue(name, value)
    highs.passModel(model)
    return highs


def solution(highs: highspy.Highs) -> Floats:
    """The optimal (x, delta) after `run()`. Raises RuntimeError if HiGHS did not prove one."""
    if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
        raise RuntimeError(
            f"HiGHS found no optimum of a program with {highs.getNumRow():,} rows and "
            f"{highs.getNumCol():,} variables: {highs.modelStatusToString(status).lower()}. "
            "Use fewer antennas, users or taps, or another solver"
        )
    return np.array(highs.getSolution().col_value)


def optimum(model: highspy.HighsLp, **options: Any) -> Floats:
    """The optimal (x, delta) of a model."""
    highs = load(model, **options)
    # HiGHS keeps a pool of threads for each calling thread, and refuses a solve that asks for
    # another size. The user's program may use HiGHS too, so we neither take a pool nor leave one.
    highs.resetGlobalScheduler(True)
    try:
        highs.run()
    finally:
        highs.resetGlobalScheduler(True)
    return solution(highs)


def solve(program: SlotProgram) -> Floats:
    """An optimal relaxed x, [2 * antenna]."""
    return optimum(slot_model(program))[: -program.groups]
