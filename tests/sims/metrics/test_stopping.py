import numpy as np
import pytest
from scipy import stats
from sweep_rig import swept

from sims.experiment import Experiment
from sims.metrics.stopping import StoppingRule, interval_note
from sims.metrics.tally import Tally
from testbed.bench.coverage import resample

BITS = 1536


def rule_for(model, config_format=2, antennas=64, users=2, blocks=400, precision=0.05):
    link = {"antennas": antennas, "users": users, "blocks": blocks}
    settings = {"format": config_format, "link": link, "channel": {"model": model}}
    return StoppingRule.of(Experiment.model_validate(settings), precision, 50)


def line_of_sight_errors(antennas):
    """Zero-forcing's errors for two users at random angles, from the array's beam pattern."""
    rng = np.random.default_rng(1)
    first, second = np.sin(rng.uniform(-np.pi / 3, np.pi / 3, (2, 20_000)))
    gap = (first - second) / 2
    correlation = 0.9 * np.sinc(antennas * gap) / np.sinc(gap)
    return BITS * stats.norm.sf(rng.normal(2.5, 0.03, gap.size) * np.sqrt(1 - correlation**2))


@pytest.mark.parametrize("antennas", [64, 128])
def test_a_point_does_not_stop_before_it_has_met_two_users_at_one_angle(antennas):
    errors = line_of_sight_errors(antennas)
    old, new = (
        resample(errors, BITS, rule_for("rician", version, antennas, blocks=7 * antennas), 250)
        for version in (1, 2)
    )
    assert old.coverage < 0.8
    assert new.coverage >= 0.9


def test_scattered_channels_take_no_more_blocks_than_before():
    errors = np.random.default_rng(2).gamma(50, 0.2, 5000)
    old, new = (resample(errors, BITS, rule_for("rayleigh", version), 300) for version in (1, 2))
    assert new.blocks == old.blocks < 80
    assert new.coverage >= 0.94


def test_stopping_at_a_precision_keeps_the_coverage_of_clustered_counts():
    rng = np.random.default_rng(5)
    errors = rng.binomial(768, rng.beta(0.5, 49.5, 20_000))
    found = resample(errors, 768, rule_for("rayleigh", blocks=2000, precision=0.3), 400)
    assert found.coverage >= 0.93
    assert found.blocks < 1000


def stop_of(rule, errors):
    tally = Tally(1)
    for count in errors:
        tally.add(np.array([count]), BITS)
        if reason := rule.reason(tally):
            assert rule.expected_blocks(tally) == pytest.approx(tally.blocks, abs=1)
            return tally.blocks, reason


@pytest.mark.parametrize(
    ("model", "users", "blocks", "stop"),
    [
        ("tdl-c", 2, 400, (50, "precision")),
        ("tdl-d", 2, 400, (320, "precision")),
        ("tdl-d", 2, 205, (205, "block-cap")),
        ("rician", 1, 400, (100, "precision")),
        ("rician", 8, 400, (100, "precision")),
    ],
)
def test_where_steady_errors_stop(model, users, blocks, stop):
    assert stop_of(rule_for(model, users=users, blocks=blocks), [10.0] * 400) == stop


@pytest.mark.parametrize(("kind", "blocks"), [(int, 110), (float, 80)])
def test_format_1_stops_where_the_first_release_did(kind, blocks):
    errors = [kind(index * 7 % 5 // 2) for index in range(4000)]
    rule = rule_for("rician", 1, blocks=4000, precision=0.25)
    assert stop_of(rule, errors) == (blocks, "precision")


def test_too_few_blocks_for_a_line_of_sight_are_noted():
    tally = Tally(2)
    for _ in range(200):
        tally.add(np.array([5, 6]), BITS)
    assert "at least 320 blocks" in interval_note(tally.estimate(), "rician", 64, 2)
    assert "at least 320 blocks" in interval_note(tally.estimate(), "file", 64, 2)
    assert not interval_note(tally.estimate(), "rician", 32, 2)
    assert not interval_note(tally.estimate(), "rayleigh", 64, 2)
    assert not interval_note(Tally(2).estimate(), "rician", 64, 2)


def test_a_sweep_waits_for_a_line_of_sight_unless_its_config_has_format_1():
    settings = {"channel.model": "rician", "precoder.method": "zf", "measure.precision": 0.5}
    settings |= {"link.antennas": 16, "link.users": 2, "link.slots_per_block": 8, "link.snr_db": -5}
    points = [swept(settings | {"format": version}).points[0] for version in (1, 2)]
    assert [point.tally.blocks for point in points] == [50, 100]
