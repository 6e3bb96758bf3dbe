"""What made a result: the version of this project, and digests of the user's files and code.

The package build runs this file to learn the version, so its top level imports only from Python.
"""

import contextlib
import functools
import hashlib
import os
import re
import subprocess
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import TypeVar

RELEASE = "0.1.0"
ROOT = Path(__file__).resolve().parents[1]
_PACKAGES = ("precoder", "sdr", "sims", "testbed")
_Value = TypeVar("_Value")


def source_digest(root: Path) -> str:
    """The SHA-256 of this project's code. A checkout and a wheel built from it have the same."""
    digest = hashlib.sha256()
    for path in sorted(path for name in _PACKAGES for path in (root / name).rglob("*.py")):
        name = path.relative_to(root).as_posix()
        if "/." not in name:  # editors keep hidden copies
            digest.update(os.fsencode(name) + b"\0" + path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def version_at(root: Path) -> str:
    """The version of the code in `root`.

    It is `0.1.0+g5739d52` at a git commit. `src.` and a digest of the code are added if the code
    differs from that commit, or if git cannot tell. A wheel keeps the version of its build.
    """
    if not (root / ".git").exists():
        for built in metadata.distributions(name="onebit-testbed", path=[str(root)]):
            return built.version
    commit, edited = _git_status(root)
    parts = [f"g{commit[:7]}"] if commit else []
    if edited:
        parts.append(f"src.h{source_digest(root)[:8]}")
    return f"{RELEASE}+{'.'.join(parts)}"


def _git_status(root: Path) -> tuple[str | None, bool]:
    """The commit that is checked out in `root`, and whether the code may differ from it."""
    command = ["git", "--no-optional-locks", "status", "--porcelain=v2", "--branch", "-unormal"]
    # A git hook's variables would name another repository.
    environment = {key: v for key, v in os.environ.items() if not key.startswith("GIT_")}
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        if (root / ".git").exists():
            status = subprocess.run(
                [*command, "--no-ahead-behind", "--", *_PACKAGES],
                cwd=root,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=3,
                check=True,
            ).stdout
            if commit := re.search(rb"^# branch\.oid ([0-9a-f]+)", status, re.MULTILINE):
                return commit[1].decode(), bool(re.search(rb"^[^#]", status, re.MULTILINE))
    return None, True


@functools.cache
def own_version() -> str:
    """The version of the code that this process runs."""
    return version_at(ROOT)


@functools.cache
def own_source_digest() -> str:
    """The digest of the code that this process runs."""
    return source_digest(ROOT)


def two_versions(earlier: str) -> list[str]:
    """The warning for a result that another version began; none if this version did."""
    if earlier == own_version():
        return []
    return [f"two versions of onebit-testbed measured this: {earlier}, then {own_version()}"]


def file_stamp(path: str) -> list[int]:
    """A cheap sign that a file has not changed: its size and its times."""
    status = os.stat(path)
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def file_digest(path: str) -> str:
    """The SHA-256 of a whole file, read in pieces."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def method_digests(method: str) -> dict[str, str]:
    """Digests of a user's precoder and of the local modules that it imports. This runs nothing.

    The keys are the same on every host. A built-in method has none: the version covers it.
    """
    from precoder.plugins import functions
    from precoder.registry import code_of

    if function := functions.split(method):
        return {function[0]: function[1]}
    return {name: hashlib.sha256(code).hexdigest() for name, code in code_of(method).items()}


def input_digests(channel_files: Sequence[str], *code: str) -> dict[str, str]:
    """Digests of those of a run's files that this host has, by file name.

    `code` has the method's name, and any other setting that may be `FILE.py:NAME`.
    """
    digests = {}
    for path in channel_files:
        with contextlib.suppress(OSError):
            digests[Path(path).name] = file_digest(path)
    for name in code:
        with contextlib.suppress(ValueError):
            for file, digest in method_digests(name).items():
                digests[f"{file} (of {Path(name).name})" if file in digests else file] = digest
    return digests


def changed_input(
    stored: Mapping[str, str], channel_files: Sequence[str], *code: str
) -> str | None:
    """The name of a file that differs from what `input_digests` once gave, if there is one."""
    named = filter(None, [*channel_files, *(name.rpartition(":")[0] for name in code)])
    paths = {Path(path).name: path for path in named}
    for name, digest in input_digests(channel_files, *code).items():
        differs = stored.get(name, digest) != digest
        if differs and not (name in paths and stored[name] == _digest_of_ends(paths[name])):
            return name
    return None


def _digest_of_ends(path: str) -> str:
    """What release 0.1.0 stored with a run: a digest of a file's size and 8 MiB from each end."""
    with open(path, "rb") as file:
        head, size = file.read(1 << 23), os.fstat(file.fileno()).st_size
        file.seek(max(len(head), size - (1 << 23)))
        return hashlib.sha256(b"%d" % size + head + file.read()).hexdigest()


def kept_array_name(content: bytes, suffix: str) -> str:
    """The name of the file that keeps an array given as `channel.data`."""
    return f"array-{hashlib.sha256(content).hexdigest()[:16]}{suffix}"


def is_kept_array(path: object) -> bool:
    """Whether `path` names such a file. It lies beside the results, wherever they are moved."""
    return isinstance(path, str) and bool(re.search(r"(^|/)array-[0-9a-f]{16}\.np[yz]$", path))


def stored_form(value: _Value) -> _Value | str:
    """A setting as results store it: a kept array goes by its file name alone."""
    return Path(str(value)).name if is_kept_array(value) else value
