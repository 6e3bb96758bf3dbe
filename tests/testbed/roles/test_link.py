"""The real three-process link, when nothing goes wrong."""

import contextlib
import os
import pty
import sys
import time

import psutil
import pytest
from reference_ber import REFERENCE
from rig import (
    BRIEF,
    ROLES,
    SMALL,
    alive,
    errors_in,
    expected_errors,
    free_address,
    result_in,
    under_way,
    until,
)
from support import onebit, sets

import testbed
from testbed.config import load_config


def three_roles(start, out, order=ROLES, gap_s=0.0, **settings):
    commands = []
    for role in order:
        commands.append(start(role, out, **settings))
        time.sleep(gap_s)
    for command in commands:
        command.ends(0, "Status: complete")


def test_default_run_gives_the_counts_and_every_file(tmp_path, real_start):
    done = onebit("run", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (out,) = (tmp_path / "runs").iterdir()
    result = result_in(out)
    assert (result["format"], result["status"], result["reason"]) == (1, "complete", None)
    assert [result["slots"][key] for key in ("sent", "received", "lost")] == [51200, 51200, 0]
    assert errors_in(out) == expected_errors({})
    for user in result["users"]:
        assert user["bits"] == 153600
        assert user["ci95"][0] < user["ber"] == user["bit_errors"] / 153600 < user["ci95"][1]
        assert f"{user['ber']:.3e}" in done.stdout
    assert result["slots_per_second"] > 0
    assert result["radio"]["real"] == []
    assert "Nothing went through a radio" in done.stdout
    assert "\x1b" not in done.stdout
    assert {"constellation.png", "ber.png", "report.html"} <= set(os.listdir(out))
    assert load_config(out / "config.toml").flat() == load_config().flat()


@pytest.mark.parametrize("method", REFERENCE)
@pytest.mark.parametrize("snr_db", [0, 5, 10])
def test_ber_agrees_with_the_reference(out, no_plots, method, snr_db):
    blocks = 100 if REFERENCE[method][snr_db][0] > 1e-3 else 200
    overrides = {"precoder.method": method, "link.snr_db": snr_db, "link.blocks": blocks}
    overrides["wire.batch"] = 64  # quicker, and the next test shows that it changes no count
    total = testbed.run(overrides=overrides, out=out)["total"]
    reference, reference_error = REFERENCE[method][snr_db]
    error = (total["ci95"][1] - total["ci95"][0]) / 4
    assert error < 0.15 * reference
    assert abs(total["ber"] - reference) < 3.5 * (error**2 + reference_error**2) ** 0.5


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("testbed.reports.html_report.draw", lambda folder: [])


@pytest.mark.parametrize(
    ("method", "batch"),
    [("max-min", 1), ("max-min", 7), ("max-min", 4096), ("horizon", 1), ("block", 3), ("qcm", 1)],
)
def test_counts_do_not_depend_on_the_batch(out, no_plots, method, batch):
    settings = SMALL | {"precoder__method": method, "link__warmup_slots": 2, "link__antennas": 7}
    result = testbed.run(overrides=sets(**settings, wire__batch=batch)[1::2], out=out)
    assert errors_in(out) == expected_errors(settings)
    assert result["users"][0]["bits"] == 20 * 48 * 3


def test_counts_equal_a_counted_sweep_on_a_channel_with_everything_on(tmp_path, no_plots):
    overrides = {"link.blocks": 6, "link.snr_db": 0, "precoder.method": "max-sum-min"}
    result = testbed.run("tdl-c", overrides, out=tmp_path / "run")
    swept = testbed.sweep(
        tmp_path / "run" / "config.toml",
        {"measure.errors": "counted"},
        out=tmp_path / "sweep",
        workers=1,
    )
    assert result["total"]["ber"] == pytest.approx(swept.rows[0]["ber"], rel=1e-12)


@pytest.mark.parametrize("first", range(3))
def test_roles_start_in_any_order_and_late(start, out, first):
    order = ROLES[first:] + ROLES[:first]
    three_roles(start, out, order, gap_s=1.5, **SMALL)
    assert errors_in(out) == expected_errors(SMALL)


def test_roles_meet_over_tcp(start, out):
    three_roles(start, out, **SMALL, draws=True, wire__address=free_address())
    assert (out / "report.html").exists()
    assert errors_in(out) == expected_errors(SMALL)


def test_slow_receiver_holds_the_others_back(start, out):
    settings = SMALL | {"link__blocks": 600, "link__slots_per_block": 100}
    run = start("run", out, **settings)
    receiver = run.roles()["receiver"]
    under_way(out)
    receiver.suspend()
    time.sleep(2)
    receiver.resume()
    run.ends(0)
    assert errors_in(out) == expected_errors(settings)


def test_terminal_gets_a_live_table(start, out):
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "LINES": "40"}
    run = start("run", out, options={"stdout": terminal, "env": environment}, **BRIEF)
    os.close(terminal)
    shown = b""
    with contextlib.suppress(OSError):  # how Linux says that all writers have left
        while more := os.read(screen, 65536):
            shown += more
    os.close(screen)
    run.ends(0)
    assert shown.count(b"95% interval") > 2
    assert b"slots/s" in shown


def test_first_run_says_that_it_compiles_and_the_second_does_not(start, tmp_path):
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}}
    settings = SMALL | {"precoder__method": "qcm"}
    start("run", tmp_path / "a", options=options, **settings).ends(0, "Compiling")
    assert (
        "Compiling" not in start("run", tmp_path / "b", options=options, **settings).ends(0).output
    )


def test_pacing_holds_the_rate_and_names_the_stage_that_cannot(tmp_path, no_plots):
    slow = tmp_path / "slow.py"
    slow.write_text(
        "import time, numpy\n"
        "def design(channel, symbols):\n"
        "    time.sleep(0.1)\n"
        "    return numpy.full((len(symbols), channel.shape[2]), 1 + 1j)\n"
    )
    settings = SMALL | {"link__blocks": 8, "precoder__method": f"{slow}:design"}
    held = testbed.run(overrides=sets(**settings, wire__slot_rate_hz=200)[1::2], out=tmp_path / "a")
    assert held["slots_per_second"] < 300  # unpaced it would be near 500
    rushed = testbed.run(
        overrides=sets(**settings, wire__slot_rate_hz=1e4)[1::2], out=tmp_path / "b"
    )
    timing = rushed["timing"]
    assert timing["late_slots"] == 350  # all but the first block
    assert timing["limiting_stage"] == "precoder"
    times = timing["stages"]["precoder"]
    assert 0.97e5 < times["median_us"] <= times["p99_us"] <= times["worst_us"]
    assert times["max_slots_per_second"] < 500


def test_live_plot_without_a_screen_goes_to_a_file(start, out):
    screen = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ)
    options = {"env": os.environ | {"MPLBACKEND": "agg"}} if screen else {}
    run = start("run", out, "--plot", options=options, **BRIEF | {"link__blocks": 100_000})
    until(lambda: (out / "live.png").exists(), 150)
    processes = psutil.Process(run.process.pid).children()
    run.process.terminate()
    run.ends(130, "live.png")
    assert len(processes) == 4
    assert not any(map(alive, processes))


def test_max_min_warns_of_a_weak_last_tap(out, no_plots):
    overrides = {
        "precoder.method": "max-min",
        "link.blocks": 2,
        "channel.tap_powers_db": [0, -9, -18],
        "channel.known_taps": "all",
    }
    (warning,) = testbed.run(overrides=overrides, out=out)["warnings"]
    assert "max-min" in warning


def test_python_call_refuses_bad_input_before_any_folder_is_made(out):
    with pytest.raises(ValueError, match="more users"):
        testbed.run(overrides={"link.users": 65}, out=out)
    assert not out.exists()
