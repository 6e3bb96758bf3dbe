"""What a release offers, read from the running code.

Run on a release's own commit, `python tests/release/surface.py NAME` stores that in
tests/stored/NAME, with sample folders. The tests hold every later version to those files.
"""

import inspect
import json
import os
import pkgutil
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import typer.main

import testbed
from testbed.cli import app
from testbed.config import load_config

NAMES = [
    *("precoder:SlotPrecoder", "precoder:SlotPrecoder.feed", "precoder:SlotPrecoder.finish"),
    *("precoder:demodulate", "precoder:method_names", "precoder:modulate", "precoder:precode"),
    *("precoder:safety_margin", "sdr:load_channel", "sdr.seeds:block_rng"),
    *("testbed:SweepResult", "testbed:run", "testbed:sweep"),
]
SIZES = {"link.antennas": 16, "link.users": 2, "link.slots_per_block": 24, "link.snr_db": 3}
METHODS = "passive max-min max-sum-min block horizon qcm squid zf mf zf-ideal relaxed-limit"
MODELS = ["rician", "tdl-c", "tdl-d", "epa"]
FILES = {
    "taps": {"axes": "draw,user,antenna,tap"},
    "response": {"axes": "draw,user,antenna,subcarrier"},
    "gains": {"axes": "draw,user,antenna,path", "delays": "delays"},
}


def arguments(name):
    """The name, kind and default of each argument."""
    parameters = inspect.signature(pkgutil.resolve_name(name)).parameters.values()
    return [[p.name, p.kind.name, repr(p.default)] for p in parameters]


def commands():
    """Each command's flags, and its arguments in order."""
    group = typer.main.get_command(app)
    return {
        name: [flag if flag[0] == "-" else "ARGUMENT" for p in command.params for flag in p.opts]
        for name, command in {"": group, **group.commands}.items()
    }


def defaults():
    """Every config key with its default."""
    table = type(load_config())().model_dump(mode="json")
    return {
        f"{section}.{key}" if key else section: value
        for section, values in table.items()
        for key, value in (values.items() if isinstance(values, dict) else [("", values)])
    }


def _write_channels(path):
    rng = np.random.default_rng(0)
    gains = (rng.normal(size=(3, 2, 8, 3, 2)) @ [1, 1j]) * [0.3, 1, 0.5]
    delays = rng.uniform(0, 3e-7, (3, 2, 3))
    response = gains @ np.exp(-2j * np.pi * delays[..., None] * 1e7 * np.arange(-8, 8) / 16)
    np.savez(path, taps=gains, gains=gains, delays=delays, response=response.astype("c8"))


def _onebit(command, out, config, settings, *more, stop_when=None):
    sets = [f"--set={key}={value}" for key, value in settings.items()]
    words = [sys.executable, "-m", "testbed", command, config, *sets, *more, "--out", out]
    process = subprocess.Popen(words)
    while stop_when and not stop_when(Path(out)):
        time.sleep(0.01)
    if stop_when:
        process.terminate()
    assert process.wait() == (130 if stop_when else 0)


def _some_blocks(out):
    path = out / "result.json"
    return path.exists() and json.loads(path.read_text())["blocks"]["done"] > 2


def _some_points(out):
    path = out / "sweep.json"
    return path.exists() and any(p["stopped"] for p in json.loads(path.read_text())["points"])


def _write_folders():
    run, paced = SIZES | {"link.blocks": 12}, {"wire.slot_rate_hz": 100}
    _onebit("run", "run", "tdl-c", run, "--record")
    _onebit("run", "interrupted-run", "tdl-c", run | paced, "--record", stop_when=_some_blocks)
    for variable, keys in FILES.items():
        file = {"model": "file", "path": "channels.npz", "variable": variable, **keys}
        run = {f"channel.{key}": value for key, value in file.items()}
        run |= {"link.slots_per_block": 24, "link.blocks": 12}
        _onebit("run", f"run-on-{variable}", "loopback", run)
    _onebit("run", "interrupted-run-on-gains", "loopback", run | paced, stop_when=_some_blocks)
    sweep = SIZES | {"link.blocks": 4, "measure.errors": "counted"}
    sweep |= {"sweep.precoder.method": f"[{METHODS.replace(' ', ',')}]"}
    _onebit("sweep", "sweep", "loopback", sweep | {"sweep.channel.model": ["rayleigh", *MODELS]})
    sweep = SIZES | {"link.blocks": 300, "measure.precision": 0.1, "precoder.method": "mf"}
    sweep |= {"sweep.link.snr_db": [-5, 20]}
    _onebit("sweep", "early-stopped-sweep", "tdl-c", sweep)
    sweep |= {"link.slots_per_block": 400, "measure.precision": 0.02}
    _onebit("sweep", "interrupted-sweep", "tdl-c", sweep, "--workers=1", stop_when=_some_points)


def main(name):
    folder = Path(__file__).parents[1].resolve() / "stored" / name
    folder.mkdir()
    os.chdir(folder)
    _write_channels("channels.npz")
    _write_folders()
    whole = testbed.sweep("interrupted-sweep/config.toml", out="scratch").rows
    shutil.rmtree("scratch")
    from testbed.transport.messages import shared_settings

    surface = {
        "names": {name: arguments(name) for name in NAMES},
        "commands": commands(),
        "keys": defaults(),
        "handshake": shared_settings(load_config()),
        "interrupted sweep, finished": whole,
    }
    Path("surface.json").write_text(json.dumps(surface, indent=1) + "\n")
    for path in list(folder.glob("*/*.*")):
        if path.suffix in (".png", ".pdf", ".html") or path.name == "users.csv":
            path.unlink()
        elif path.suffix in (".toml", ".json"):  # so that the folders open anywhere
            path.write_text(re.sub(re.escape(str(folder)), "..", path.read_text()))


if __name__ == "__main__":
    main(sys.argv[1])
