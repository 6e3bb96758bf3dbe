import hashlib
import json
import shutil
import subprocess
from pathlib import Path

import pytest

import testbed
from sims.provenance import changed_input, input_digests, own_version, version_at


def test_the_version_follows_git_and_the_code(tmp_path):
    if not shutil.which("git"):
        pytest.skip("needs git")

    def git(*words):
        who = ["-c", "user.name=a", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=false"]
        return subprocess.check_output(["git", *who, *words], cwd=tmp_path, text=True).strip()

    (tmp_path / "sims").mkdir()
    git("init", "-q")
    versions = []
    for text in ("a = 1", "a = 2"):
        (tmp_path / "sims" / "a.py").write_text(text)
        versions.append(version_at(tmp_path))
        git("add", ".")
        git("commit", "-qm", text)
        assert version_at(tmp_path) == f"0.1.0+g{git('rev-parse', 'HEAD')[:7]}"
    assert versions[0].startswith("0.1.0+src.")
    assert versions[1].startswith(f"0.1.0+g{git('rev-parse', 'HEAD~')[:7]}.src.")

    # A wheel that is installed inside someone's repository keeps the version of its build.
    (info := tmp_path / "site" / "onebit_testbed-0.1.0+g1234567.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Name: onebit-testbed\nVersion: 0.1.0+g1234567\n")
    assert version_at(tmp_path / "site") == "0.1.0+g1234567"


def test_without_git_the_version_follows_the_code(tmp_path, monkeypatch):
    (tmp_path / "sims").mkdir()
    (tmp_path / "sims" / "a.py").write_text("a = 1")
    before = version_at(tmp_path)
    (tmp_path / ".git").mkdir()
    monkeypatch.setenv("PATH", "")
    assert version_at(tmp_path) == before
    (tmp_path / "sims" / "a.py").write_text("a = 2")
    assert version_at(tmp_path) != before


def test_an_edit_in_the_middle_of_a_large_file_is_seen_and_old_digests_still_match(tmp_path):
    path, size = tmp_path / "h.npy", (1 << 24) + 10
    with path.open("wb") as file:
        file.truncate(size)
    stored = input_digests([str(path)], "mf")
    released = {"h.npy": hashlib.sha256(b"%d" % size + bytes(1 << 24)).hexdigest()}
    assert changed_input(stored, [str(path)], "mf") is None
    assert changed_input(released, [str(path)], "mf") is None
    with path.open("r+b") as file:
        file.seek(size // 2)
        file.write(b"!")
    assert changed_input(stored, [str(path)], "mf") == "h.npy"


def test_a_runs_digests_cover_helpers_without_running_them(tmp_path):
    (tmp_path / "mine.py").write_text(
        "raise SystemExit\nimport numpy, lab.a\nif __name__ == '__main__':\n    import script"
    )
    (tmp_path / "lab").mkdir()
    for name in ("lab/__init__", "lab/a", "lab/unused", "script"):
        (tmp_path / f"{name}.py").touch()
    stored = input_digests([], method := f"{tmp_path}/mine.py:f")
    assert sorted(stored) == ["lab/__init__.py", "lab/a.py", "mine.py"]
    (tmp_path / "lab" / "a.py").write_text("x = 1")
    assert changed_input(stored, [], method) == "lab/a.py"


def test_a_resumed_run_names_both_versions_and_then_holds_the_whole_files_digest(tmp_path):
    stored = Path(__file__).parents[1] / "stored" / "release-1"
    channels = Path(shutil.copy(stored / "channels.npz", tmp_path))
    folder = shutil.copytree(stored / "interrupted-run-on-gains", tmp_path / "run")
    assert json.loads((folder / "result.json").read_text())["versions"]["onebit-testbed"] == "0.1.0"
    result = testbed.run(folder / "config.toml", {"wire.slot_rate_hz": 1e6}, out=folder)
    assert any(f"0.1.0, then {own_version()}" in warning for warning in result["warnings"])
    assert result["files"] == {"channels.npz": hashlib.sha256(channels.read_bytes()).hexdigest()}
