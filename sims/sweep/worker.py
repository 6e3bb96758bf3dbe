"""A local worker process: a task a line on standard input, an answer a line on standard output."""

import ctypes
import json
import os
import queue
import signal
import sys
import threading

_PR_SET_PDEATHSIG = 1


def main() -> None:
    """Serve tasks until the input ends, which it does however the sweep's process dies."""
    if sys.platform == "linux":  # this also ends a worker that is stuck inside C code
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # A user's precoder may print or read; neither must touch the conversation.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        for line in requests:
            lines.put(line)
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    from sims.sweep.task import run_task  # slow, so only now that the end will be noticed

    while True:
        answer = run_task(json.loads(lines.get()))
        try:
            answers.write(json.dumps(answer).encode() + b"\n")
            answers.flush()
        except OSError:
            os._exit(0)


if __name__ == "__main__":
    main()
