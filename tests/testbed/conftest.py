import contextlib
import os
import signal

import pytest
from rig import Command


@pytest.fixture
def out(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def start():
    """Starts commands, and kills whatever is left of them after the test."""
    started = []

    def launch(*arguments, **settings):
        started.append(Command(*arguments, **settings))
        return started[-1]

    yield launch
    for command in started:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(command.process.pid, signal.SIGKILL)
        command.process.wait()
