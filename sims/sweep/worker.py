"""A worker process: `python -m sims.sweep.worker MARKS_FD`.

A request on standard input is a line of JSON, `[task, size]`, followed by `size` bytes of a packed
function. Each answer is a line on standard output. The worker writes `.` to MARKS_FD as it begins
each block, and `c` as it begins to compile.
"""

import contextlib
import ctypes
import json
import os
import queue
import signal
import sys
import threading
from typing import Any

_PR_SET_PDEATHSIG = 1
_IDLE_S = 60.0  # nobody tells a Dask worker that a sweep is over


def main() -> None:
    """Serve tasks until the input ends, which it does however the sweep's process dies."""
    if sys.platform == "linux":  # this also ends a worker that is stuck inside C code
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    marks = int(sys.argv.pop())
    # A user's precoder may print or read; neither must touch the conversation.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    jobs: queue.SimpleQueue[tuple[Any, bytes]] = queue.SimpleQueue()

    def listen() -> None:
        try:
            for line in requests:
                task, size = json.loads(line)
                jobs.put((task, requests.read(size)))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    # These imports are slow, so they come only now that the end of the input will be noticed.
    from precoder.kernels.notice import on_compile
    from precoder.plugins import files, functions
    from sims.sweep.task import run_task

    def mark(sign: bytes) -> None:
        os.write(marks, sign)

    files.pin()
    with contextlib.suppress(OSError, queue.Empty), on_compile(lambda _: mark(b"c")):
        while True:
            task, function = jobs.get(timeout=_IDLE_S)
            if function:
                functions.receive(task["method"], function)
            answer = run_task(task, on_block=lambda: mark(b"."))
            answers.write(json.dumps(answer).encode() + b"\n")
            answers.flush()
    os._exit(0)


if __name__ == "__main__":
    main()
