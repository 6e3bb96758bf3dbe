"""Each verdict must be able to come out each way."""

import numpy as np
import pytest
from scipy.special import ndtr

from precoder import modulate
from sims.metrics.tally import Estimate
from testbed.studies import paper_claims as claims

HOLDS, FAILS, OPEN = "holds", "does not hold", "undecided at this precision"


def estimate(ber):
    return Estimate(10**6, 10**6 * ber, ber, ber / 1.1, ber * 1.1)


def curves(losses_db):
    """Gaussian curves, each shifted by its method's loss."""
    return {
        method: {db: estimate(ndtr(-(10 ** ((db - loss) / 20)))) for db in np.arange(-5, 26, 0.5)}
        for method, loss in losses_db.items()
    }


@pytest.mark.parametrize(("loss_db", "verdict"), [(3, HOLDS), (4, OPEN), (4.6, FAILS), (6, FAILS)])
def test_well_ahead_means_a_decibel(loss_db, verdict):
    found = claims.active_ahead(curves({"passive": 5, "max-min": loss_db, "max-sum-min": 0}))
    assert found.verdict == verdict


@pytest.mark.parametrize(("loss_db", "verdict"), [(6, HOLDS), (0, OPEN), (-1, FAILS)])
def test_best_at_low_snr(loss_db, verdict):
    found = claims.ahead_of_all(curves({"far": 9, "near": loss_db, "ours": 0}), "ours", [0, 5])
    assert found.verdict == verdict


@pytest.mark.parametrize(("loss_db", "verdict"), [(4, HOLDS), (5, OPEN), (6, FAILS)])
def test_ahead_at_high_snr(loss_db, verdict):
    found = claims.max_min_ahead_at_high_snr(curves({"max-min": loss_db, "max-sum-min": 5}))
    assert found.verdict == verdict


@pytest.mark.parametrize(
    ("radius", "near", "verdict"), [(2, 3, HOLDS), (2, 0, OPEN), (2, 30, FAILS), (0.9, 3, FAILS)]
)
def test_far_out_but_a_few(radius, near, verdict):
    symbols = np.zeros((200, 100, 1), int)
    unit = modulate(symbols, 8)
    spread = radius * unit
    spread[:, :near] *= 0.01
    found = claims.far_out_but_a_few({"max-min": unit, "max-sum-min": spread}, symbols, 8)
    assert found.verdict == verdict


@pytest.mark.parametrize(
    ("leads", "verdict"),
    [((2, 4, 8, 16), HOLDS), ((2, 4, 4, 4), OPEN), ((2, 4, 30, 10), FAILS), ((4, 4, 3, 2), FAILS)],
)
def test_the_lead_grows(leads, verdict):
    active = {taps: estimate(1e-2 / lead) for taps, lead in enumerate(leads, 2)}
    passive = dict.fromkeys(active, estimate(1e-2))
    found = claims.lead_grows_with_taps({"passive": passive} | dict.fromkeys(claims.ACTIVE, active))
    assert found.verdict == verdict
