"""A role under the supervisor: `python -m testbed.roles ROLE NEWS_FD [FUNCTION_FD]`.

The job is the first line of standard input. Anything after it is an order to stop, and its end
means that the supervisor is gone. News goes back as lines of JSON. A method that was given
from Python comes through a pipe of its own.
"""

import contextlib
import json
import os
import sys
from pathlib import Path
from typing import cast

from precoder.plugins import files, functions
from testbed.config import Config
from testbed.roles.base import Job
from testbed.roles.registry import make_role
from testbed.system.errors import describe
from testbed.transport.messages import EXIT_CODES, Outcome, Role


class _Pipe:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def _send(self, **news: object) -> None:
        with contextlib.suppress(OSError):
            os.write(self._descriptor, json.dumps(news).encode() + b"\n")

    def note(self, text: str) -> None:
        self._send(note=text)

    def ended(self, outcome: Outcome) -> None:
        self._send(outcome=outcome.model_dump())


def main() -> int:
    role, observer = cast(Role, sys.argv[1]), _Pipe(int(sys.argv[2]))
    try:
        with open(0, "rb", buffering=0, closefd=False) as orders:  # unbuffered: one line, no more
            given = json.loads(orders.readline())
        given |= {"config": Config.model_validate(given["config"]), "folder": Path(given["folder"])}
        files.pin()
        for pipe in sys.argv[3:]:
            with open(int(pipe), "rb") as packed:
                functions.receive(given["config"].precoder.method, packed.read())
        outcome = make_role(role, Job(**given), observer).run(orders=0)
    except Exception as error:
        outcome = Outcome(status="failed", reason=f"{role}: {describe(error)}")
        observer.ended(outcome)
    return EXIT_CODES[outcome.status]


if __name__ == "__main__":
    sys.exit(main())
