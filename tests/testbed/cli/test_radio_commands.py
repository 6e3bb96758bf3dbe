"""`onebit run`, `doctor` and `emulate-pluto` with an emulated Pluto, as users start them."""

import json
import os
import signal
import sys

import pytest
from emulated import emulator, is_silent, needs_libiio, uris_of
from rig import (
    SMALL,
    alive,
    errors_in,
    expected_errors,
    result_in,
    under_way,
    until,
)
from support import ONEBIT, onebit, sets

from testbed.cli import doctor
from testbed.cli.emulator import read_scene

ENDLESS = SMALL | {"link__blocks": 100_000}


def test_the_emulated_run_matches_the_simulator_and_says_what_it_was(out):
    needs_libiio()
    run = [
        "run",
        "pluto",
        "--out",
        out,
        *sets(radio__uri="{uri}", radio__rx_uri="{rx_uri}", **SMALL),
    ]
    done = onebit("emulate-pluto", "--radios", 2, "--ppm", 50, "--", *ONEBIT, *run)
    assert done.returncode == 0, done.stderr
    assert "Emulated Pluto, no hardware, virtual-array mode" in done.stdout
    assert sum(errors_in(out)) == pytest.approx(sum(expected_errors(SMALL)), rel=0.1)
    radio = result_in(out)["radio"]
    assert (radio["emulated"], radio["real"], radio["bursts"]["sent"]) == (True, [], 20)


def test_direct_closes_the_loop_and_the_end_silences_the_radio(start, out):
    with emulator(phase_deg=45) as bench:
        start("run", out, "pluto-direct", link__blocks=5, **uris_of(bench)).ends(0, "direct mode")
        assert is_silent(bench)
    assert (result_in(out)["users"][0]["bits"], errors_in(out)) == (5 * 2048, [0])


def test_unplugging_ends_the_run_with_the_counts_so_far(start, out):
    with emulator() as bench:
        run = start("run", out, "pluto", **ENDLESS, **uris_of(bench))
        under_way(out, blocks=10)
        roles = run.roles().values()
        bench.unplug()
        run.ends(1, "Was it unplugged?", seconds=15)
    result = result_in(out)
    assert (result["status"], "was lost" in result["reason"]) == ("failed", True)
    expected = expected_errors(ENDLESS, result["slots"]["received"])
    assert sum(errors_in(out)) == pytest.approx(sum(expected), rel=0.1)
    assert not any(map(alive, roles))


@pytest.mark.parametrize(
    ("victim", "number", "code"),
    [
        ("group", signal.SIGINT, 130),
        ("supervisor", signal.SIGTERM, 130),
        ("supervisor", signal.SIGKILL, -signal.SIGKILL),
        ("precoder", signal.SIGKILL, 1),
    ],
)
def test_every_way_out_silences_the_radio(start, out, victim, number, code):
    with emulator() as bench:
        run = start("run", out, "pluto", **ENDLESS, **uris_of(bench))
        under_way(out)
        roles, leader = run.roles(), run.process.pid
        assert bench.radios[0].chip.tx.gains_db == [-20]
        pids = {"group": -leader, "supervisor": leader, "precoder": roles["precoder"].pid}
        os.kill(pids[victim], number)
        run.ends(code, seconds=15)
        until(lambda: not any(map(alive, roles.values())), seconds=15)
        assert is_silent(bench)


def test_a_radio_may_open_slowly_and_is_silenced_after_its_driver_is_killed(start, out):
    with emulator(calibration_s=2.0) as bench:  # five calibrations, past wire.silence_timeout_s
        run = start("run", out, "pluto", **ENDLESS, **uris_of(bench))
        under_way(out)
        assert bench.radios[0].chip.tx.gains_db == [-20]
        run.roles()["driver"].kill()
        run.ends(1, "driver", seconds=15)
        assert is_silent(bench)


def test_emulated_counts_never_join_those_of_a_real_radio(start, out):
    with emulator() as bench:
        run = start("run", out, "pluto", **ENDLESS, **uris_of(bench))
        under_way(out)
        run.process.terminate()
        run.ends(130)
        earlier = result_in(out)
        earlier["radio"]["emulated"] = False
        (out / "result.json").write_text(json.dumps(earlier))
        start("run", out, "pluto", **ENDLESS, **uris_of(bench)).ends(1, "cannot mix")
        assert is_silent(bench)
    assert [result_in(out)[key] for key in ("users", "radio")] == [
        earlier["users"],
        earlier["radio"],
    ]


def test_without_libiio_the_run_says_what_to_install_and_simulates_nothing(tmp_path, out):
    (tmp_path / "sitecustomize.py").write_text(
        "import ctypes.util\nctypes.util.find_library = lambda name: None\n"
    )
    with emulator() as bench:
        words = sets(**SMALL, **uris_of(bench))
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        done = onebit("run", "pluto", "--out", out, *words, env=environment)
    assert done.returncode == 1
    assert "apt-get install libiio0" in done.stderr
    assert "BER" not in done.stdout


def test_emulate_pluto_passes_on_the_exit_code():
    script = "import sys; print(sys.argv[1]); sys.exit(7)"
    done = onebit("emulate-pluto", "--", sys.executable, "-c", script, "<{uri}>")
    assert (done.returncode, done.stdout[:14]) == (7, "<ip:127.0.0.1:")


def test_emulate_pluto_passes_on_ctrl_c(start):
    script = "import time\ntry: print('ready', flush=True); time.sleep(60)\nexcept: exit(130)"
    command = start("emulate-pluto", None, "--", sys.executable, "-c", script)
    until(lambda: "ready" in command.output)
    command.process.send_signal(signal.SIGINT)
    command.ends(130, seconds=15)


@pytest.mark.parametrize(
    ("echoes", "options", "cause"),
    [
        (["500"], {}, "NS:DB"),
        (["500:-6:0:1"], {}, "NS:DB"),
        (["-1:-6"], {}, "NS:DB"),
        ([], {"loss_db": float("nan")}, "--loss-db"),
        ([], {"channels": 3}, "--channels"),
        ([], {"ppm": 5.0}, "--radios 2"),
    ],
)
def test_a_bad_scene_is_refused_by_its_option(echoes, options, cause):
    with pytest.raises(ValueError, match=cause):
        read_scene(echoes, **options)


def examined(capsys, bench, cable):
    healthy = doctor.examine("pluto", sets(**uris_of(bench))[1::2], cable)
    return healthy, capsys.readouterr().out


def test_doctor_changes_nothing_unless_asked_to_test_the_cable(capsys):
    with emulator() as bench:
        healthy, text = examined(capsys, bench, cable=False)
        assert healthy
        assert "Emulated" in text
        assert (bench.radios[0].pushes, bench.radios[0].chip.tx.gains_db) == (0, [-10])
        healthy, text = examined(capsys, bench, cable=True)
        assert healthy
        assert "emulated, EVM 0." in text
        assert is_silent(bench)


def test_doctor_gives_remedies_for_a_missing_attenuator_and_a_missing_radio(capsys):
    with emulator(loss_db=0) as bench:
        healthy, text = examined(capsys, bench, cable=True)
        assert not healthy
        assert "Fit a 30 dB attenuator" in text
    healthy, text = examined(capsys, bench, cable=False)
    assert not healthy
    assert "Connection refused" in text


@pytest.mark.parametrize(
    ("name", "version", "remedy"),
    [("sdr", "0.0.30", "pip uninstall sdr"), ("numpy", "1.20", "numpy 1.20 is not >=")],
)
def test_doctor_spots_a_clash_and_an_old_package(
    capsys, monkeypatch, tmp_path, name, version, remedy
):
    folder = tmp_path / f"{name}-{version}.dist-info"
    folder.mkdir()
    (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
    (folder / "top_level.txt").write_text(f"{name}\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert not doctor.examine("loopback", [], cable=False)
    assert remedy in capsys.readouterr().out
