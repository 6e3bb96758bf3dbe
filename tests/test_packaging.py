"""The product as it is installed and called from outside the checkout."""

import os
import shlex
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_runs_a_preset_without_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
    (work := tmp_path / "work").mkdir()
    (work / "sdr.py").write_text("raise SystemExit('a file of the user was taken for ours')")
    paths = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    script = "import testbed.cli as cli; print(cli.__file__); cli.main()"
    arguments = ["run", "loopback", "--set", "precoder.method=mf", "--set", "link.blocks=3"]
    done = subprocess.run(
        [sys.executable, "-S", "-P", "-c", script, *arguments],
        cwd=work,
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(str(site))
    assert len(list(work.glob("runs/*/report.html"))) == 1


def test_make_passes_its_variables_on_as_single_words():
    awkward = "mes 'essais'; $(x) é.toml"
    command = ["make", "-n", "loopback", f"CONFIG={awkward}", "METHOD=max-min", "SNR=-5", "ARGS="]
    environment = {key: v for key, v in os.environ.items() if not key.startswith("MAKE")}
    lines = subprocess.check_output(command, cwd=ROOT, text=True, env=environment).splitlines()
    expected = ["run", awkward, "--set", "precoder.method=max-min", "--set", "link.snr_db=-5"]
    assert shlex.split(lines[-1])[1:] == expected
