"""Our use of HiGHS, in a program that uses HiGHS itself."""

import highspy
import numpy as np
import pytest
from awkward import rayleigh

from precoder import precode


def users_own_solve(threads):
    """The greatest x in [0, 3], or None if HiGHS refuses."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVar(0, 3)
    highs.changeColCost(0, -1)
    return highs.getSolution().col_value[0] if highs.run() == highspy.HighsStatus.kOk else None


@pytest.mark.parametrize(
    ("method", "solver"), [("max-min", "highs"), ("max-min", "exact"), ("block", "highs")]
)
def test_highs_works_for_us_and_for_a_user_with_two_threads(method, solver):
    channel, symbols = rayleigh(np.random.default_rng(1), 2, 1, 3), [[0], [5]]
    expected = precode(channel, symbols, method, solver=solver)
    assert users_own_solve(threads=2) == 3
    np.testing.assert_array_equal(precode(channel, symbols, method, solver=solver), expected)
    assert users_own_solve(threads=3) == 3
    highspy.Highs.resetGlobalScheduler(True)
