"""Recording and replaying runs, and opening those that earlier releases stored."""

import json
import shutil
from pathlib import Path

import pytest
from rig import ENDLESS, EXAMPLE, SMALL, errors_in, expected_errors, result_in, under_way
from support import onebit

from testbed.cli.replay import recount
from testbed.config import load_config

STORED = Path(__file__).parents[2] / "stored"


@pytest.fixture
def stored(out):
    """An interrupted, recorded run in format 1."""
    return Path(shutil.copytree(STORED / "run-1", out))


def test_replay_and_report_never_run_the_users_file(start, tmp_path, out):
    source, function = EXAMPLE.split(":")
    own = Path(shutil.copy(source, tmp_path))
    run = start("run", out, "--record", **ENDLESS | {"precoder__method": f"{own}:{function}"})
    under_way(out, 3)
    run.process.terminate()
    run.ends(130)
    own.write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    start("replay", None, out).ends(0, "The counts are the same")
    start("report", None, out).ends(0)
    assert not (tmp_path / "ran").exists()
    whole = recount(out, 150)
    assert [user["bit_errors"] for user in whole["users"]] == expected_errors(SMALL, 150)


def test_replay_notices_other_counts(stored):
    result = result_in(stored)
    result["users"][0]["bit_errors"] += 1
    (stored / "result.json").write_text(json.dumps(result))
    done = onebit("replay", stored)
    assert (done.returncode, "counts differ" in done.stderr) == (1, True)


def test_replay_without_a_recording(tmp_path):
    done = onebit("replay", tmp_path)
    assert (done.returncode, "--record" in done.stderr) == (2, True)


def test_config_of_format_1_opens_whole():
    path = STORED / "run-1" / "config.toml"
    written = result_in(path.parent)["config"]
    loaded = load_config(path).model_dump()
    for section, values in written.items():
        assert values == (
            {k: loaded[section][k] for k in values} if section != "seed" else loaded[section]
        )


def test_run_of_format_1_is_drawn_replayed_and_resumed(stored):
    assert onebit("report", stored).returncode == 0
    assert "The counts are the same" in onebit("replay", stored).stdout
    done = onebit("run", stored / "config.toml", "--out", stored, "--set=wire.slot_rate_hz=1e6")
    assert (done.returncode, "Resuming at block" in done.stdout) == (0, True)
    settings = SMALL | {"precoder__method": "mf", "link__slots_per_block": 10}
    assert errors_in(stored) == expected_errors(settings)


@pytest.mark.parametrize("command", [["report"], ["replay"], ["run", "--out"]])
def test_a_newer_result_is_refused(stored, command):
    (stored / "result.json").write_text(json.dumps(result_in(stored) | {"format": 2}))
    done = onebit(*command, stored)
    assert (done.returncode, "Upgrade onebit-testbed" in done.stderr) == (2, True)
