"""Building the test device, a SoapySDR module in C++ that emulates an antenna array."""

import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path

from sdr.radios.base import RadioError
from sdr.radios.soapy import library

DRIVER = "onebit_test"
_SOURCE = Path(__file__).with_name("emulator.cpp")
_OPTIONS = ("-std=c++17", "-O2", "-ftree-vectorize", "-shared", "-fPIC", "-pthread")
_INSTALL = "On Debian or Ubuntu: sudo apt-get install --no-install-recommends g++ libsoapysdr-dev"


def build_module() -> Path:
    """The compiled module. It is kept in the user's cache, and built again only if it changes."""
    identity = f"{library.version()} {platform.machine()} {_OPTIONS}".encode()
    digest = hashlib.sha256(identity + _SOURCE.read_bytes()).hexdigest()[:16]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    module = cache / "onebit-testbed" / f"soapy-{digest}" / f"{DRIVER}.so"
    if module.exists():
        return module
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    try:
        module.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=module.parent) as folder:
            draft = Path(folder, "draft")
            command = [*compiler, *_OPTIONS, str(_SOURCE), "-o", str(draft), "-lSoapySDR"]
            done = subprocess.run(command, capture_output=True, text=True, timeout=300)
            if not done.returncode:
                draft.replace(module)
                return module
        cause = next((line for line in done.stderr.splitlines() if "error" in line), done.stderr)
    except (OSError, subprocess.TimeoutExpired) as error:
        cause = str(error)
    raise RadioError(f"cannot build the SoapySDR test device: {cause}.\n{_INSTALL}")
