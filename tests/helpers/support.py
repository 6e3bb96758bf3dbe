"""What tests of several packages share."""

import os
import subprocess
import sys

import pytest

ONEBIT = [sys.executable, "-m", "testbed"]


def require(present, remedy):
    """Skip for lack of a system package on a user's machine; fail in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(remedy)


def sets(**settings):
    """`--set` arguments, with `link__blocks=3` for `link.blocks=3`."""
    pairs = (f"{key.replace('__', '.')}={value}" for key, value in settings.items())
    return [word for pair in pairs for word in ("--set", pair)]


def onebit(*arguments, **options):
    """Run the real command to its end. No outcome may show a traceback."""
    command = [*ONEBIT, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, **options)
    assert "Traceback" not in done.stdout + done.stderr, done.stderr
    return done
