"""Roles that die, freeze or disagree. docs/faults.md has a row for each test."""

import os
import re
import signal
import socket
import time
from pathlib import Path

import psutil
import pytest
from rig import (
    BRIEF,
    ENDLESS,
    ROLES,
    SMALL,
    alive,
    assert_partial_counts_are_right,
    errors_in,
    expected_errors,
    free_address,
    result_in,
    under_way,
    until,
)

from testbed.transport.sockets import meeting_place

each_role = pytest.mark.parametrize("role", ROLES)
IMPATIENT = {"wire__silence_timeout_s": 3}


def assert_ended(out, roles, status, reason, seconds):
    until(lambda: not any(map(alive, roles.values())), seconds)
    until(lambda: reason in result_in(out)["reason"], 30)
    assert result_in(out)["status"] == status
    assert_partial_counts_are_right(out, ENDLESS)
    until(lambda: not meeting_place(out).exists(), 30)


@pytest.fixture
def going(start, out):
    """A supervised run in mid-flight, and its roles."""

    def launch(**settings):
        run = start("run", out, **ENDLESS | settings)
        under_way(out)
        return run, run.roles()

    return launch


def test_ctrl_c(going, out):
    run, roles = going(draws=True)
    os.killpg(run.process.pid, signal.SIGINT)
    assert_ended(out, roles, "interrupted", "Ctrl-C", 5)
    run.ends(130, "To resume")
    assert (out / "report.html").exists()


def test_sigterm(going, out):
    run, roles = going()
    run.process.terminate()
    assert_ended(out, roles, "interrupted", "SIGTERM", 5)
    run.ends(130)


def test_ctrl_c_while_the_roles_start(start, out, real_start):
    run = start("run", out, **ENDLESS)
    roles = run.roles()
    os.killpg(run.process.pid, signal.SIGINT)
    run.ends(130, "Ctrl-C")
    assert not any(map(alive, roles.values()))


@each_role
def test_role_killed(going, out, role):
    run, roles = going()
    roles[role].kill()
    assert_ended(out, roles, "failed", f"the {role} ", 5)
    run.ends(1, f"the {role} ")


@each_role
def test_role_killed_without_a_supervisor(start, out, role):
    commands = {name: start(name, out, **ENDLESS) for name in ROLES}
    under_way(out)
    commands.pop(role).process.kill()
    for command in commands.values():
        until(lambda command=command: f"the {role} is gone" in command.output, 5)
    for command in commands.values():
        command.ends(1)
    assert result_in(out)["status"] == ("interrupted" if role == "receiver" else "failed")
    assert_partial_counts_are_right(out, ENDLESS)


@each_role
def test_role_frozen(going, out, role):
    run, roles = going(**({} if role == "driver" else IMPATIENT))
    roles[role].suspend()
    assert_ended(out, roles, "failed", f"the {role} has been silent", 15)
    run.ends(1, "frozen")


def test_whole_run_suspended(start, out):
    run = start("run", out, **BRIEF | IMPATIENT)
    under_way(out)
    os.killpg(run.process.pid, signal.SIGSTOP)
    time.sleep(4)
    os.killpg(run.process.pid, signal.SIGCONT)
    run.ends(0)
    assert errors_in(out) == expected_errors(SMALL)


def test_supervisor_killed(going, out):
    run, roles = going()
    run.process.kill()
    assert_ended(out, roles, "failed", "supervisor", 5)


@each_role
def test_role_never_starts(start, out, role):
    others = [start(n, out, **SMALL, wire__start_timeout_s=5) for n in ROLES if n != role]
    for command in others:
        command.ends(1, f"no {role} answered")


@each_role
def test_role_started_twice(start, out, role):
    run = start("run", out, **ENDLESS)
    under_way(out)
    code, cause = {
        "precoder": (1, "a precoder has already joined"),
        "driver": (1, "a driver is already running"),
        "receiver": (2, "another onebit process is writing"),
    }[role]
    start(role, out, **ENDLESS).ends(code, cause)
    under_way(out, result_in(out)["blocks"]["done"] + 10)
    run.process.terminate()
    run.ends(130)
    assert_partial_counts_are_right(out, ENDLESS)


@each_role
def test_role_with_different_settings(start, out, role):
    commands = [start(name, out, **SMALL, seed=7 if name == role else 1) for name in ROLES]
    for command in commands:
        command.ends(1, "the roles have different settings: seed is")
    assert result_in(out)["status"] == "failed"


def test_port_in_use(start, out):
    address = free_address()
    with socket.create_server(("127.0.0.1", int(address.rpartition(":")[2]) + 2)):
        start("run", out, **SMALL, wire__address=address).ends(1, "Address already in use")
    assert result_in(out)["status"] == "failed"


def test_two_runs_at_once(start, tmp_path):
    runs = [start("run", None, options={"cwd": tmp_path}, **BRIEF, seed=seed) for seed in (1, 2)]
    for run in runs:
        run.ends(0)
    counts = {result_in(out)["config"]["seed"]: errors_in(out) for out in tmp_path.glob("runs/*")}
    assert counts == {seed: expected_errors(SMALL | {"seed": seed}) for seed in (1, 2)}


def test_closed_output_pipe(start, out):
    reader, writer = os.pipe()
    run = start("run", out, options={"stdout": writer, "stderr": writer}, draws=True, **BRIEF)
    os.close(writer)
    os.read(reader, 1)
    os.close(reader)
    run.ends(0)
    assert errors_in(out) == expected_errors(SMALL)
    assert (out / "report.html").exists()


def write_precoder(folder, body):
    (folder / "own.py").write_text(f"import os, time\ndef design(channel, symbols):\n    {body}\n")
    return SMALL | {"precoder__method": f"{folder / 'own.py'}:design"}


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("return 1 / 0", "ZeroDivisionError: division by zero (line 4)"),
        ("return symbols @ channel[0]", "is not one-bit"),
        ("os.abort()", "the precoder was killed by SIGABRT"),
        ("time.sleep(1000)", "it hangs"),
    ],
)
def test_own_precoder_misbehaves(start, tmp_path, out, body, cause):
    wait = f"while not os.path.exists({str(tmp_path / 'go')!r}): time.sleep(0.01)\n    "
    run = start("run", out, **write_precoder(tmp_path, wait + body), wire__stall_timeout_s=4)
    roles = run.roles()
    (tmp_path / "go").touch()
    run.ends(1, cause)
    assert result_in(out)["status"] == "failed"
    assert not any(map(alive, roles.values()))


def test_everything_killed_then_resumed(start, out):
    settings = BRIEF | {"link__blocks": 60}
    run = start("run", out, "--record", **settings)
    under_way(out, 3)
    processes = psutil.Process(run.process.pid).children()
    os.killpg(run.process.pid, signal.SIGKILL)
    until(lambda: not any(map(alive, processes)))
    assert result_in(out)["status"] == "interrupted"
    assert_partial_counts_are_right(out, settings)

    kept = (out / "result.json").read_bytes()
    start("run", out, **settings, link__snr_db=6).ends(2, "link.snr_db is 5.0 there but 6.0 now")
    assert (out / "result.json").read_bytes() == kept

    start("run", out, **SMALL | {"link__blocks": 60}).ends(0, "Resuming at block")
    assert errors_in(out) == expected_errors(settings)
    assert result_in(out)["slots"]["received"] == 3000
    start("replay", None, out).ends(0, "The counts are the same")

    kept = (out / "result.json").read_bytes()
    start("run", out, **settings).ends(2, "holds a finished run")
    assert (out / "result.json").read_bytes() == kept


def test_resume_refuses_a_changed_precoder_file(start, tmp_path, out):
    settings = write_precoder(tmp_path, "return 1 / 0")
    start("run", out, **settings).ends(1)
    write_precoder(tmp_path, "return 2 / 0")
    start("run", out, **settings).ends(2, "own.py has changed")


# Words from each row of docs/faults.md, and its tests.
IN_THE_MANUAL = {
    "starts late": "roles_start_in_any_order_and_late slow_receiver_holds_the_others_back",
    "suspended": "whole_run_suspended",
    "started twice": "role_started_twice peer_without_a_key",
    "Two runs": "two_runs_at_once",
    "home folder": "read_only_install_and_home",
    "output pipe": "closed_output_pipe",
    "Malformed": "malformed_repeated_and_foreign_messages",
    "cut briefly": "cable_cut_briefly",
    "SIGTERM": "ctrl_c ctrl_c_while_the_roles_start sigterm",
    "Every process": "everything_killed_then_resumed",
    "is killed": "role_killed role_killed_without_a_supervisor supervisor_killed",
    "freezes": "role_frozen cable_cut_for_good",
    "never starts": "role_never_starts",
    "differ": "role_with_different_settings other_protocol_version",
    "Your precoder": "own_precoder_misbehaves",
    "port is in use": "port_in_use",
    "out of order": "slot_out_of_place",
    "last messages": "last_messages_lost",
    "disk fills": "full_disk",
    "output folder": "read_only_output_folder",
}


def test_each_fault_in_the_manual_has_its_test():
    tests = Path(__file__).parents[2]
    page = (tests.parent / "docs" / "faults.md").read_text()
    faults = set(re.findall(r"^\| (.+?) \|", page, re.MULTILINE)) - {"Fault", "---"}
    assert len(faults) > 20
    assert [fault for fault in faults if not any(words in fault for words in IN_THE_MANUAL)] == []
    source = "".join(path.read_text() for path in tests.rglob("test_*.py"))
    named = set(" ".join(IN_THE_MANUAL.values()).split())
    assert named <= set(re.findall(r"def test_(\w+)", source))
