import subprocess
import sys

import pytest
from support import onebit

from testbed.system.terminal import printable


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "link.antenas=8"], "did you mean 'antennas'"),
        (["--set", "link.snr_db=loud"], "link.snr_db: must be a number"),
        (["--set", "link.users=65"], "more users (65) than antennas (64)"),
        (["--set", "precoder.method=maxmin"], "did you mean 'max-min'"),
        (["--set", "precoder.method=zf-ideal"], "cannot cross the link"),
        (["--set", "precoder.method=absent.py:f"], "cannot read the precoder file"),
        (["--set", "link.blocks"], "--set takes KEY=VALUE"),
        (["--set", "\x1b[31m[bold]=1"], r"\x1b[31m[bold]"),
        (["loopbak"], "did you mean 'loopback'"),
        (
            [
                "--set=link.antennas=16384",
                "--set=link.slots_per_block=1e6",
                "--set=precoder.method=zf",
            ],
            "GB of memory",
        ),
    ],
)
def test_bad_input_gets_one_message_and_starts_nothing(tmp_path, arguments, message):
    done = onebit("run", *arguments, cwd=tmp_path)
    assert done.returncode == 2
    assert message in done.stderr
    assert done.stderr.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_a_folder_with_other_files_is_left_alone(tmp_path):
    (tmp_path / "config.toml").write_text("mine")
    done = onebit("run", "--out", tmp_path)
    assert (done.returncode, "never overwritten" in done.stderr) == (2, True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_help_imports_nothing_heavy():
    script = "import sys, testbed.cli; print({'numpy', 'pydantic', 'zmq'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_control_characters_are_spelt_out():
    assert printable("é\x07\x9b\r\n") == "é\\x07\\x9b\\r\n"
