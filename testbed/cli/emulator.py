"""`onebit emulate-pluto`: serving the emulator, alone or for as long as a command runs."""

import os
import select
import signal
import subprocess
import sysconfig
import time
from collections.abc import Sequence
from typing import Any

from pydantic import ValidationError

from sdr.radios.pluto.emulator.scene import Echo, Scene
from sdr.radios.pluto.emulator.server import Emulator
from testbed.roles.signals import stop_signals
from testbed.system.terminal import info, warn


def _echo(text: str) -> Echo:
    try:
        delay_ns, gain_db, phase_deg = map(float, (text + ":0" * (text.count(":") == 1)).split(":"))
        return Echo(delay_ns=delay_ns, gain_db=gain_db, phase_deg=phase_deg)
    except ValueError:
        raise ValueError(
            "--echo takes NS:DB[:DEG], as in 500:-6:90, with a delay from 0 to 100000 ns "
            f"and a gain from -100 to 20 dB, not {text!r}"
        ) from None


def read_scene(echoes: Sequence[str], **options: Any) -> Scene:
    """The scene that the command's options describe."""
    try:
        return Scene(echoes=tuple(map(_echo, echoes)), **options)
    except ValidationError as error:
        fault = error.errors()[0]
        if not fault["loc"]:
            raise ValueError(str(fault["ctx"]["error"])) from None
        option = str(fault["loc"][0]).replace("_", "-").replace("echoes", "echo")
        raise ValueError(f"--{option}: {fault['msg'].lower()}") from None


def _terminal_signals_us() -> bool:
    """Whether Ctrl-C goes to our whole process group, and so to the command as well."""
    try:
        with open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False


def _run(command: Sequence[str]) -> int:
    """Run `command` to its end. We outlive it on a signal, so that it can silence the radio."""
    # So that `onebit` is found in a virtual environment that has not been activated.
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", os.defpath)])
    with stop_signals() as signals:
        try:
            child = subprocess.Popen(command, env={**os.environ, "PATH": path})
        except OSError as error:
            raise ValueError(f"cannot run {command[0]!r}: {error.strerror}") from None
        while (code := child.poll()) is None:
            if select.select([signals], [], [], 0.05)[0]:
                received = os.read(signals, 1)[0]
                if received != signal.SIGINT or not _terminal_signals_us():
                    child.send_signal(received)
    return code if code >= 0 else 128 - code


def emulate(scene: Scene, port: int, command: Sequence[str]) -> int:
    """Serve until Ctrl-C, or until `command` ends. Gives the exit code."""
    if command and any("{rx_uri}" in word for word in command) != (scene.radios == 2):
        raise ValueError("--radios 2 and --set radio.rx_uri={rx_uri} go together; give both")
    with Emulator(scene, port) as emulator:
        uri, rx_uri = emulator.uris[0], emulator.uris[-1]
        keys = f"radio.uri={uri}" + (f" radio.rx_uri={rx_uri}" if scene.radios == 2 else "")
        if command:
            warn(f"Emulated Pluto (no hardware): {keys}")
            return _run([w.replace("{uri}", uri).replace("{rx_uri}", rx_uri) for w in command])
        info(f"Emulated Pluto (no hardware): {keys}")
        info("Press Ctrl-C to stop.")
        while True:
            time.sleep(3600)
