"""The part of a sweep that runs inside a Dask worker.

Each thread of the worker passes its tasks on to a process of its own. So threads do not share
Python's lock, a hung precoder can be killed, and each sweep loads the user's code afresh.
"""

import functools
import json
import threading
from pathlib import Path

from sims.sweep.pool import Answer, Task
from sims.sweep.process import WorkerProcess

_this_thread = threading.local()


def hold(content: bytes) -> bytes:
    """A task that only keeps data on the cluster. Unlike scattered data, it outlives a worker."""
    return content


def sweep_blocks(
    sweep: str, ticket: int, request: str, function: bytes | None, array: bytes | None
) -> Answer:
    """Do one task of the sweep named `sweep`, with its function and its channel array, if any."""
    from distributed import get_worker

    worker, task = get_worker(), json.loads(request)
    if getattr(_this_thread, "sweep", None) != sweep:
        if hasattr(_this_thread, "process"):
            _this_thread.process.retire()
        _this_thread.sweep, _this_thread.process = sweep, WorkerProcess()
    if array is not None:
        task = _with_own_copy(task, array, Path(worker.local_directory))
    key = worker.get_current_task()

    def wanted() -> bool:  # Dask cannot stop a running task; it only marks it
        return getattr(worker.state.tasks.get(key), "state", "cancelled") != "cancelled"

    @functools.cache
    def report(block: int) -> None:
        worker.log_event(sweep, [ticket, block])

    process: WorkerProcess = _this_thread.process
    return process.run(task, {task["method"]: function or b""}, wanted, report)


def _with_own_copy(task: Task, array: bytes, folder: Path) -> Task:
    """`task`, reading its channel array from `folder`. The file's name holds its digest."""
    experiment = json.loads(task["experiment"])
    original = experiment["channel"]["path"]
    if not (copy := folder / Path(original).name).exists():
        draft = copy.with_suffix(f".{threading.get_ident()}")
        draft.write_bytes(array)
        draft.replace(copy)
    experiment["channel"]["path"] = str(copy)
    files = [file for file in task["files"] if file[0] != original]
    return {**task, "experiment": json.dumps(experiment), "files": files}
