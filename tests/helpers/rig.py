"""Real onebit processes for tests of the link, and counts to hold them to."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from forks import MAY_FORK
from support import ONEBIT, sets

from testbed.config import load_config

ROLES = ("precoder", "driver", "receiver")
EXAMPLE = f"{Path(__file__).parents[2] / 'examples' / 'my_precoder.py'}:first_tap_zf"
UNDRAWN = [
    sys.executable,
    "-c",
    f"{MAY_FORK}import sys, types, testbed.cli\n"
    "sys.modules['testbed.reports.html_report'] = types.SimpleNamespace(draw=lambda folder: [])\n"
    "testbed.cli.main()",
]
# A link that costs little CPU and makes plenty of errors.
SMALL = {
    "precoder__method": EXAMPLE,
    "link__antennas": 8,
    "link__users": 2,
    "link__slots_per_block": 50,
    "link__blocks": 20,
}
BRIEF = SMALL | {"wire__slot_rate_hz": 400}  # 2.5 s
ENDLESS = SMALL | {"link__blocks": 100_000, "wire__slot_rate_hz": 1000}


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


def result_in(folder):
    return json.loads((folder / "result.json").read_text())


def errors_in(folder):
    return [user["bit_errors"] for user in result_in(folder)["users"]]


def under_way(folder, blocks=1):
    """Wait until the run in `folder` has saved some whole blocks."""
    path = folder / "result.json"
    return until(lambda: path.exists() and result_in(folder)["blocks"]["done"] >= blocks)


def config_of(settings):
    return load_config(None, sets(**settings)[1::2])


def expected_errors(settings, slots=None):
    """Each user's errors in the first `slots` slots, from the model's formulas in one process."""
    config = config_of(settings)
    link, simulator = config.link, config.simulator()
    wrong = []
    for block in range(link.blocks if slots is None else -(-slots // link.slots_per_block)):
        taps, symbols = simulator.known_taps(block), config.payload(block)
        stream = config.design(taps, symbols)[0] / np.sqrt(2 * link.antennas)
        heard = simulator.noise(block) * 10 ** (-link.snr_db / 20)
        for lag, tap in enumerate(taps):
            heard[lag:] += stream[: len(stream) - lag] @ tap.T
        points = np.exp(1j * np.pi * (2 * np.arange(link.order) + 1) / link.order)
        decided = np.abs(heard[..., None] - points).argmin(axis=-1)
        flipped = np.bitwise_count((decided ^ decided >> 1) ^ (symbols ^ symbols >> 1))
        flipped[: link.warmup_slots] = 0
        wrong.append(flipped)
    return np.concatenate(wrong)[:slots].sum(axis=0).tolist()


def assert_partial_counts_are_right(folder, settings):
    result = result_in(folder)
    assert result["slots"]["received"] > 0
    assert errors_in(folder) == expected_errors(settings, result["slots"]["received"])


def free_address():
    """An address on this machine whose four ports are free, below the ephemeral range."""
    for port in np.random.default_rng().integers(10_000, 30_000, 100).tolist():
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            for offset in range(4):
                stack.enter_context(socket.socket()).bind(("127.0.0.1", port + offset))
            return f"tcp://127.0.0.1:{port}"
    raise AssertionError("no free ports")


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Command:
    """A onebit command in the background, in a process group of its own.

    Drawing takes longer than a small run, so a run draws its plots only if `draws` is set.
    """

    def __init__(self, name, out, *arguments, prefix=(), options=None, draws=False, **settings):
        program = UNDRAWN if name in ("run", "receiver") and not draws else ONEBIT
        self._log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        words = [*prefix, *program, name, *map(str, arguments), *sets(**settings)]
        self.process = subprocess.Popen(
            [*words, *(["--out", str(out)] if out else [])],
            start_new_session=True,
            **{"stdin": subprocess.DEVNULL, "stdout": self._log, "stderr": self._log}
            | (options or {}),
        )

    def roles(self):
        """The supervisor's three children, by role."""

        def found():
            named = {}
            for child in psutil.Process(self.process.pid).children():
                with contextlib.suppress(psutil.NoSuchProcess):  # `git` soon ends
                    named |= {role: child for role in ROLES if role in child.cmdline()}
            return len(named) == 3 and named

        return until(found)

    @property
    def output(self):
        # The command shares this file's position, so reading must not move it.
        return os.pread(self._log.fileno(), 1 << 22, 0).decode(errors="replace")

    def ends(self, code, saying="", seconds=120):
        assert self.process.wait(seconds) == code, self.output
        assert "Traceback" not in self.output
        assert saying in self.output
        return self
