"""What passes between a sweep and its workers.

Tasks and answers are plain JSON values, the same for local workers and for Dask's.
"""

from abc import ABC, abstractmethod
from typing import Any, TypedDict

COMPILING = -1
"""In place of a slow block's number: the worker is compiling kernels."""


class Task(TypedDict):
    """Blocks `first` to `first + count - 1` of one experiment."""

    version: str
    source_digest: str
    experiment: str
    method: str
    method_digests: dict[str, str]
    files: list[tuple[str, str, list[int]]]
    """The path, digest and stamp of each file that the experiment names."""
    scores: list[tuple[float, bool]]
    """Each score's SNR in dB, and whether it is exact or counted."""
    warmups: list[int]
    """Each score's `link.warmup_slots`."""
    first: int
    count: int
    time_limit_s: float
    """The longest that one block may take."""
    compiles: bool
    """Whether a worker's first block of this method may have to compile our kernels."""


class Answer(TypedDict):
    """The blocks that were finished, in order, and why the next one failed if it did."""

    errors: list[list[list[Any]]]
    """Wrong bits, [block, score, user]."""
    fallbacks: list[int]
    extras: list[dict[str, list[float]]]
    """Each block's other figures, such as the out-of-band power with OFDM."""
    setup_seconds: float
    seconds: float
    failure: str | None
    bad_input: bool
    timed_out: bool


def blank_answer(failure: str | None = None) -> Answer:
    """An answer with no blocks."""
    return Answer(
        errors=[],
        fallbacks=[],
        extras=[],
        setup_seconds=0.0,
        seconds=0.0,
        failure=failure,
        bad_input=False,
        timed_out=False,
    )


class Pool(ABC):
    """Workers that run tasks in any order. A task whose worker dies is run again."""

    depth = 2
    """How many tasks to keep handed out for each worker."""
    task_s = 0.25
    """How long a task should take: long enough to hide its cost, short enough to end evenly."""

    @abstractmethod
    def size(self) -> int:
        """How many tasks can run at once just now."""

    @abstractmethod
    def submit(self, ticket: int, task: Task) -> None:
        """Queue a task."""

    @abstractmethod
    def cancel(self, ticket: int) -> None:
        """Drop a task whose answer is no longer needed. An answer may still come."""

    @abstractmethod
    def collect(self, timeout_s: float) -> list[tuple[int, Answer]]:
        """The answers now ready, by ticket. Raises RuntimeError if no more can come."""

    @abstractmethod
    def close(self) -> None:
        """Drop all tasks and let the workers go."""

    def slow_blocks(self) -> dict[int, int]:
        """For each ticket, the latest block that has kept its worker for a long time."""
        return {}

    def waiting_for(self) -> str | None:
        """What keeps all work from going on, if anything does."""
        return None
