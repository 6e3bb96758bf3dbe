import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr

from sims.metrics.required_snr import Needed, snr_for
from sims.metrics.tally import Estimate

SHAPES = {
    "gaussian": lambda snr: ndtr(-np.sqrt(snr)),
    "rayleigh": lambda snr: 0.5 * (1 - np.sqrt(snr / (1 + snr))),
    "floor": lambda snr: ndtr(-np.sqrt(snr / (1 + snr / 14))),
}


def curve(bers, spread=1.0):
    return [Estimate(10**6, 10**6 * ber, ber, ber / spread, ber * spread) for ber in bers]


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize(("step_db", "tolerance_db"), [(1, 0.01), (5, 0.2)])
def test_the_snr_is_that_of_the_formula_and_the_interval_holds_it(shape, step_db, tolerance_db):
    true = brentq(lambda db: shape(10 ** (db / 10)) - 1e-3, -10, 40)
    snrs_db = np.arange(30, -6, -step_db)  # any order will do
    found = snr_for(1e-3, snrs_db, curve(shape(10 ** (snrs_db / 10)), spread=1.02))
    assert found.snr_db == pytest.approx(true, abs=tolerance_db)
    assert found.low_db < true < found.high_db < found.low_db + step_db / 2


def test_a_coarse_grid_still_brackets_a_curve_that_bends_into_a_floor():
    # max-sum-min in the paper's setting, for which a fine grid gives 7.23 dB.
    found = snr_for(1e-3, [0, 5, 10, 15], curve([4.750e-2, 4.594e-3, 2.380e-4, 4.873e-5]))
    assert 6.8 < found.low_db < 7.23 < found.high_db < 8.1


def test_two_points_show_no_bend_and_so_only_bracket_the_snr():
    found = snr_for(1e-3, [0, 5], curve([0.1, 1e-5]))
    assert 0 == found.low_db < found.snr_db < found.high_db == 5


def test_nothing_is_extrapolated():
    assert snr_for(1e-3, [0, 5], curve([0.1, 0.01])) == Needed(None, 5, None, "not reached by 5 dB")
    assert snr_for(0.2, [0, 5], curve([0.1, 0.01])) == Needed(
        None, None, 0, "already reached at 0 dB"
    )
    assert snr_for(0.2, [0, 5], [Estimate(0, 0, None, 0, 1)] * 2).note == "not run"


def test_an_interval_that_runs_off_the_grid_is_open():
    found = snr_for(1e-3, [0, 5], curve([0.1, 9e-4], spread=1.5))
    assert found.low_db < found.snr_db < 5
    assert found.high_db is None


def test_a_point_with_no_errors_only_brackets_the_snr():
    found = snr_for(1e-3, [0, 10], [*curve([0.1]), Estimate(10**6, 0, 0.0, 0.0, 1e-4)])
    assert (found.snr_db, found.low_db, found.note) == (None, 0, "no error seen at 10 dB")
    assert found.high_db == 10


def test_a_curve_that_rises_again_says_so():
    assert "rises again" in snr_for(1e-3, [0, 5, 10], curve([0.1, 1e-4, 0.1])).note


def test_a_note_on_a_point_beside_the_crossing_is_passed_on():
    def note_with(doubtful):
        curve = [
            Estimate(1, ber, ber, ber, ber, note="add blocks" * (ber == doubtful))
            for ber in (1e-2, 1e-4, 1e-7)
        ]
        return snr_for(1e-3, [0, 4, 8], curve).note

    assert (note_with(1e-4), note_with(1e-7)) == ("at 4 dB, add blocks", "")
