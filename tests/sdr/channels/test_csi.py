"""The lead-in, and the taps that each method is told of by default."""

import numpy as np
import pytest

from sims.metrics.scoring import measure_block
from testbed.config import load_config

LATE = {"channel.tap_powers_db": [-12, -6, 0, -2, -9, -35], "link.slots_per_block": 30}


def simulator(method, **settings):
    return load_config(None, {**LATE, "precoder.method": method, **settings}).simulator()


def ber(settings, blocks=3):
    config = load_config(None, settings).sized()
    simulator, score = config.simulator(), [(config.link.snr_db, True)]
    errors = [measure_block(config, simulator, block, score).errors for block in range(blocks)]
    return np.mean(errors) / config.counted_bits


@pytest.mark.parametrize("method", ["horizon", "block", "squid", "zf-ideal", "absent.py:mine"])
def test_a_method_that_can_use_precursor_taps_is_told_of_all(method):
    found = simulator(method)
    assert (found.timing, found.lead_in, found.slots) == (0, 5, 35)
    assert (found.known_taps(2) == found.true_taps(2)).all()


@pytest.mark.parametrize(
    ("method", "first", "last"), [("passive", 2, 4), ("max-min", 2, 3), ("max-sum-min", 0, 4)]
)
def test_a_slot_method_gets_its_own_window_and_the_same_noise(method, first, last):
    found = simulator(method)
    assert (found.known_taps(2) == found.true_taps(2)[first : last + 1]).all()
    assert (found.noise(2) == simulator("zf").noise(2)).all()


def test_the_users_timing_and_known_taps_are_obeyed():
    for method in ("zf", "max-min"):
        found = simulator(method, **{"channel.timing": 1, "channel.known_taps": 2})
        assert (found.known_taps(0) == found.true_taps(0)[1:3]).all()


def test_the_papers_channel_and_format_1_have_no_lead_in():
    assert load_config(None, {"channel.correlation": 0.5}).simulator().lead_in == 0
    assert load_config("qam").simulator().lead_in == 2  # the paper has no QAM
    old = simulator("zf", format=1)
    assert (old.lead_in, old.timing, old.known_count) == (0, 2, 3)


def test_the_first_and_last_symbols_are_served_as_well_as_the_rest():
    config = load_config(None, LATE | {"precoder.method": "zf-ideal"})
    simulator = config.simulator()
    received = simulator.open(0).push(config.transmit(simulator, 0)[0])[simulator.lead_in :]
    gains = received / config.link.constellation.points[config.payload(0)]
    assert gains == pytest.approx(np.full((30, 4), gains[15, 0].real))
    assert gains[15, 0].real > 0.9 * np.sqrt(64 / 4 - 1)  # the array gain of zero forcing


def test_tdl_c_has_no_error_floor_by_default():
    settings = {"channel.model": "tdl-c", "link.snr_db": 10, "link.slots_per_block": 60}
    assert ber(settings | {"precoder.method": "horizon"}) < 1e-6
    assert ber(settings | {"precoder.method": "horizon", "format": 1}) > 1e-4
    assert ber(settings | {"precoder.method": "max-min"}) < 4e-2
