"""A worker's job: precode a run of blocks, and score each at every noise level.

Tasks and answers are plain JSON values, the same for local workers and for Dask's.
"""

import functools
import time
from importlib import metadata
from typing import Any, Protocol, TypedDict

from threadpoolctl import ThreadpoolController

from precoder.registry import find_method
from sdr.simulation.simulator import Simulator
from sims.experiment import Experiment
from sims.metrics.scoring import score_block
from sims.sweep.plan import file_digest, file_stamp


class Task(TypedDict):
    """Blocks `first` to `first + count - 1` of one experiment."""

    version: str
    experiment: str
    files: list[tuple[str, str, list[int]]]
    """The path, digest and stamp of each file that the experiment reads."""
    scores: list[tuple[float, bool]]
    """Each score's SNR in dB, and whether it is exact or counted."""
    first: int
    count: int


class Answer(TypedDict):
    """The blocks that were finished, in order, and why the next one failed if it did."""

    errors: list[list[list[Any]]]
    """Wrong bits, [block, score, user]."""
    fallbacks: list[int]
    setup_seconds: float
    seconds: float
    failure: str | None
    bad_input: bool


class Pool(Protocol):
    """Workers that run tasks in any order. A task whose worker dies is run again."""

    def size(self) -> int:
        """How many tasks can run at once just now."""

    def submit(self, ticket: int, task: Task) -> None:
        """Queue a task."""

    def collect(self, timeout_s: float) -> list[tuple[int, Answer]]:
        """The answers now ready, by ticket. Raises RuntimeError if no more can come."""

    def close(self) -> None:
        """Drop all tasks and let the workers go."""


@functools.cache
def own_version() -> str:
    """The installed version of this package."""
    return metadata.version("onebit-testbed")


def blank_answer(failure: str | None = None) -> Answer:
    """An answer with no blocks."""
    return Answer(
        errors=[], fallbacks=[], setup_seconds=0.0, seconds=0.0, failure=failure, bad_input=False
    )


def run_task(task: Task) -> Answer:
    """Do a task. A failure is part of the answer, so that the blocks before it still count."""
    answer, began = blank_answer(), time.perf_counter()
    try:
        _check_worker(task)
        experiment, simulator = _prepare(task["experiment"], *(f[1] for f in task["files"]))
        answer["setup_seconds"] = time.perf_counter() - began
        for block in range(task["first"], task["first"] + task["count"]):
            errors, fallbacks = score_block(experiment, simulator, block, task["scores"])
            answer["errors"].append(errors)
            answer["fallbacks"].append(fallbacks)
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
    if task["version"] != own_version():
        raise RuntimeError(
            f"a worker has onebit-testbed {own_version()}, and this sweep has {task['version']}. "
            "Install the same version on every host"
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
def _prepare(settings: str, *digests: str) -> tuple[Experiment, Simulator]:
    """`digests` only key the cache: a cluster's worker outlives a sweep, and its files change."""
    experiment = Experiment.model_validate_json(settings)
    find_method(experiment.precoder.method)  # loads the libraries whose threads are limited next
    ThreadpoolController().limit(limits=1)
    return experiment, experiment.simulator()
