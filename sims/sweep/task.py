"""A worker's job: precode a run of blocks, and score each at every noise level."""

import functools
import time
from collections.abc import Callable

from threadpoolctl import ThreadpoolController

from precoder.registry import find_method
from sdr.simulation.simulator import Simulator
from sims.experiment import Experiment
from sims.metrics.scoring import measure_block
from sims.provenance import file_digest, file_stamp, method_digests, own_source_digest, own_version
from sims.sweep.pool import Answer, Task, blank_answer


def run_task(task: Task, on_block: Callable[[], object] = lambda: None) -> Answer:
    """Do a task. A failure is part of the answer, so that the blocks before it still count."""
    answer, began = blank_answer(), time.perf_counter()
    try:
        _check_worker(task)
        code, files = tuple(task["method_digests"].items()), (f[1] for f in task["files"])
        experiment, simulator = _prepare(task["experiment"], code, *files)
        answer["setup_seconds"] = time.perf_counter() - began
        for block in range(task["first"], task["first"] + task["count"]):
            on_block()
            errors, fallbacks, extras = measure_block(
                experiment, simulator, block, task["scores"], task["warmups"]
            )
            answer["errors"].append(errors)
            answer["fallbacks"].append(fallbacks)
            answer["extras"].append(extras)
    except Exception as error:
        told = isinstance(error, ValueError | RuntimeError | OSError)
        answer["failure"] = str(error) if told else f"{type(error).__name__}: {error}"
        answer["bad_input"] = isinstance(error, ValueError)
    answer["seconds"] = time.perf_counter() - began - answer["setup_seconds"]
    try:
        _check_worker(task)  # a file that was edited meanwhile may have touched any of the blocks
    except (RuntimeError, OSError) as error:
        return blank_answer(str(error))
    return answer


def _check_worker(task: Task) -> None:
    if task["source_digest"] != own_source_digest():
        raise RuntimeError(
            f"a worker has onebit-testbed {own_version()}, and this sweep has {task['version']}. "
            "Install the same version on every host. In a notebook, restart the kernel"
        )
    for path, digest, stamp in task["files"]:
        try:
            found = file_stamp(path)
        except OSError as error:
            raise RuntimeError(
                f"a worker cannot read {path}: {error.strerror}. Every worker needs it at that path"
            ) from error
        if found != list(stamp) and _digest_once(path, *found) != digest:
            raise RuntimeError(
                f"{path} is not what it was when the sweep began. Put it back, on every worker"
            )


@functools.lru_cache(maxsize=256)
def _digest_once(path: str, *stamp: int) -> str:
    return file_digest(path)


@functools.lru_cache(maxsize=16)
def _prepare(
    settings: str, code: tuple[tuple[str, str], ...], *digests: str
) -> tuple[Experiment, Simulator]:
    """Load the method, and check its code. The `digests` of the files only key the cache."""
    experiment = Experiment.model_validate_json(settings)
    find_method(method := experiment.precoder.method)  # loads the libraries that are limited below
    found = method_digests(method)
    for name, digest in code:
        if found.get(name, digest) != digest:
            raise RuntimeError(
                f"{name}, which {method} uses, is not what it was when the sweep began. "
                "Put it back, on every worker"
            )
    ThreadpoolController().limit(limits=1)
    return experiment, experiment.simulator()
