"""Full and read-only disks: real ones, mounted where only the test's processes see them."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from rig import ENDLESS, SMALL, errors_in, expected_errors, under_way
from support import require

import precoder

UNSHARE = ["unshare", "--mount", *([] if os.geteuid() == 0 else ["--map-root-user"])]


@pytest.fixture(autouse=True)
def can_mount(tmp_path):
    works = (
        shutil.which("unshare")
        and not subprocess.run(
            [*UNSHARE, "mount", "-t", "tmpfs", "tmpfs", tmp_path], capture_output=True
        ).returncode
    )
    require(works, "needs Linux mount namespaces: run as root, or allow user namespaces")


def after(script):
    return [*UNSHARE, "sh", "-ec", f'{script}; exec "$@"', "sh"]


def read_only(folder):
    return "mount --bind {0} {0}; mount -o remount,bind,ro {0}".format(shlex.quote(str(folder)))


@pytest.mark.parametrize("flags", [[], ["--record"]])
def test_full_disk(start, tmp_path, flags):
    small_disk = after(f"mount -t tmpfs -o size=2m tmpfs {shlex.quote(str(tmp_path))}")
    run = start("run", tmp_path / "run", *flags, prefix=small_disk, **ENDLESS)
    disk = Path(f"/proc/{run.process.pid}/root{tmp_path}")
    under_way(disk / "run")
    handle = os.open(disk / "run", os.O_RDONLY)  # keeps the disk readable after the run
    with (disk / "filler").open("wb", buffering=0) as filler:
        while run.process.poll() is None:
            try:
                filler.write(bytes(4096))
            except OSError:
                time.sleep(0.001)
    run.ends(1, "No space left on device")
    with open(os.open("result.json", os.O_RDONLY, dir_fd=handle)) as file:
        result = json.load(file)
    os.close(handle)
    assert result["status"] != "complete"
    counts = [user["bit_errors"] for user in result["users"]]
    assert counts == expected_errors(ENDLESS, result["slots"]["received"])


def test_read_only_output_folder(start, tmp_path):
    start("run", tmp_path, prefix=after(read_only(tmp_path))).ends(2, "Choose another --out")


def test_read_only_install_and_home(start, tmp_path, out):
    (home := tmp_path / "home").mkdir()
    folders = [Path(precoder.__file__).parent, sys.prefix, home]
    hidden = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR")
    environment = {k: v for k, v in os.environ.items() if k not in hidden} | {"HOME": str(home)}
    settings = SMALL | {"precoder__method": "qcm"}
    prefix = after("; ".join(map(read_only, folders)))
    run = start("run", out, prefix=prefix, options={"env": environment}, draws=True, **settings)
    run.ends(0, "Compiling")
    assert errors_in(out) == expected_errors(settings)
