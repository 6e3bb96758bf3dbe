"""Programs and stored folders of the first release keep working. See surface.py."""

import csv
import inspect
import json
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest
from release import surface
from support import onebit
from sweep_rig import swept

import precoder
import sdr
import testbed
from sdr.seeds import block_rng
from sims.experiment import Experiment
from testbed.cli.replay import recount
from testbed.config import load_config
from testbed.transport.messages import shared_settings

STORED = Path(__file__).parents[1] / "stored" / "release-1"
RELEASED = json.loads((STORED / "surface.json").read_text())
FAST = {"wire.slot_rate_hz": 1e6}


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copytree(STORED, tmp_path / "stored"))


def counts(result):
    if isinstance(result, Path):
        result = json.loads((result / "result.json").read_text())
    return [(user["bits"], user["bit_errors"]) for user in result["users"]]


def stored_rows(name):
    with (STORED / name / "sweep.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", RELEASED["names"])
def test_released_arguments_keep_their_order_and_defaults(name):
    released, now = RELEASED["names"][name], surface.arguments(name)
    positional = [argument for argument in released if argument[1] != "KEYWORD_ONLY"]
    assert now[: len(positional)] == positional
    assert all(argument in now for argument in released)
    inspect.signature(pkgutil.resolve_name(name)).bind(**{entry[0]: None for entry in released})


def test_released_names_are_still_exported():
    for package in (precoder, sdr, testbed):
        prefix = f"{package.__name__}:"
        names = {n.removeprefix(prefix) for n in RELEASED["names"] if n.startswith(prefix)}
        assert {name for name in names if "." not in name} <= set(package.__all__)
    sender = precoder.SlotPrecoder(np.ones((2, 1, 3)), "mf")
    assert (sender.delay, sender.fallbacks) == (1, 0)
    assert set(surface.METHODS.split()) <= set(precoder.method_names())


def test_random_streams_are_the_documented_ones():
    sequence = np.random.SeedSequence(1, spawn_key=(1110206997, 5))
    words = np.random.PCG64(sequence).random_raw((256, 4))
    assert block_rng(1, 5, "payload").bit_generator.random_raw() == words[0, 0]
    assert (Experiment().payload(5) == words >> np.uint64(61)).all()


def test_released_commands_keep_their_flags():
    now = surface.commands()
    for command, flags in RELEASED["commands"].items():
        assert set(flags) <= set(now[command]), command


def test_released_keys_are_accepted_and_keep_their_defaults():
    now = surface.defaults()
    for key, default in RELEASED["keys"].items():
        assert now[key] == default, key
    given = {key: value for key, value in RELEASED["keys"].items() if value is not None}
    assert load_config(None, given).flat() == load_config().flat()


def test_a_peer_of_protocol_1_says_the_same_hello():
    """The frames themselves are held to the docs by the client in the tests of the wire."""
    assert shared_settings(load_config()) == RELEASED["handshake"]
    old = shared_settings(load_config(STORED / "run" / "config.toml"))
    assert set(old) == {*RELEASED["handshake"], "channel.pilot_snr_db"}


def test_a_run_with_pilots_and_impairments_is_drawn_and_replayed(stored):
    assert onebit("report", stored / "run").returncode == 0
    assert counts(recount(stored / "run", None)) == counts(STORED / "run")


@pytest.mark.parametrize("name", ["run", "run-on-gains"])
def test_an_interrupted_run_resumes_to_the_counts_of_a_whole_one(stored, name):
    folder = stored / f"interrupted-{name}"
    assert counts(testbed.run(folder / "config.toml", FAST, out=folder)) == counts(STORED / name)
    if name == "run":
        for track in ("streams", "samples"):
            path = Path("recording", f"{track}.sigmf-data")
            kind = np.int8 if track == "streams" else "<c8"
            new, old = (np.fromfile(run / path, kind) for run in (folder, STORED / name))
            assert new == pytest.approx(old, abs=1e-5)


@pytest.mark.parametrize("name", ["run", "run-on-taps", "run-on-response", "run-on-gains"])
def test_a_stored_config_repeats_its_counts(name):
    record = swept({"measure.errors": "counted"}, config=STORED / name / "config.toml")
    estimates = map(record.points[0].tally.estimate, range(2))
    assert [(e.bits, e.errors) for e in estimates] == counts(STORED / name)


@pytest.mark.parametrize("name", ["sweep", "early-stopped-sweep"])
def test_a_stored_sweep_repeats_its_counts(name):
    record = swept({}, config=STORED / name / "config.toml")
    for point, row in zip(record.points, stored_rows(name), strict=True):
        errors = point.tally.estimate().errors
        # horizon's bits are not promised across versions, but it must not get worse.
        if row.get("precoder.method") == "horizon":
            assert errors <= 1.25 * float(row["bit_errors"]) + 5, row
        else:
            assert errors == pytest.approx(float(row["bit_errors"])), row
        assert point.tally.blocks == int(row["blocks"])


def test_an_interrupted_sweep_resumes_to_the_figures_of_a_whole_one(stored):
    folder = stored / "interrupted-sweep"
    rows = testbed.sweep(folder / "config.toml", out=folder, workers=1).rows
    for row, old in zip(rows, RELEASED["interrupted sweep, finished"], strict=True):
        assert old.keys() <= row.keys()
        for key in ("link.snr_db", "ber", "blocks", "bits", "stopped"):
            assert row[key] == pytest.approx(old[key])
