"""Checking a sweep's points before any work, and grouping those that send the same signal."""

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from precoder import plugins
from precoder.limits import check_memory
from sims.experiment import Experiment, check_option_names
from sims.sweep.settings import MeasureSettings

MAX_POINTS = 10_000
MAX_POINT_USERS = 200_000
_WORKER_BYTES = 200e6  # an idle worker, with its libraries


@dataclass(frozen=True)
class Point:
    """One row of a sweep. `values` name it: every point of a sweep has the same keys."""

    values: dict[str, Any]
    experiment: Experiment
    measure: MeasureSettings


@dataclass
class Pass:
    """Points that differ only in their noise or in how they are measured."""

    experiment: Experiment
    files: list[str]
    points: list[int] = field(default_factory=list)


@dataclass
class Plan:
    """A sweep that is ready to run."""

    points: list[Point] = field(default_factory=list)
    passes: list[Pass] = field(default_factory=list)
    digests: dict[str, str] = field(default_factory=dict)
    """The SHA-256 of each channel and precoder file, by path."""
    stamps: dict[str, list[int]] = field(default_factory=dict)
    simulated: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    worker_bytes: float = _WORKER_BYTES


def file_stamp(path: str) -> list[int]:
    """A cheap sign that a file has not changed: its size and its times."""
    status = os.stat(path)
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def file_digest(path: str) -> str:
    """The SHA-256 of a file, read in pieces."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def describe_values(values: Mapping[str, Any]) -> str:
    """A point's name in a message."""
    return ", ".join(f"{key} = {value}" for key, value in values.items())


def check_count(points: int) -> None:
    """Refuse a sweep with too many points."""
    if points > MAX_POINTS:
        raise ValueError(
            f"{points:,} sweep points is beyond the limit of {MAX_POINTS:,}; "
            "use fewer values, or several sweeps"
        )


def make_plan(points: Sequence[Point]) -> Plan:
    """Try every point's channel and method. Raises ValueError, naming the first bad point."""
    check_count(len(points))
    plan = Plan()
    passes: dict[object, Pass] = {}
    for index, point in enumerate(points):
        try:
            experiment = point.experiment.sized()
            signal = experiment.signal_key()
            if signal not in passes:
                passes[signal] = _checked_pass(experiment, plan)
        except ValueError as error:
            where = f"at {describe_values(point.values)}: " if point.values else ""
            raise ValueError(f"{where}{error}") from error
        passes[signal].points.append(index)
        plan.points.append(Point(point.values, experiment, point.measure))
    if (total := sum(point.experiment.link.users for point in plan.points)) > MAX_POINT_USERS:
        raise ValueError(
            f"the points have {total:,} users between them, beyond the limit of "
            f"{MAX_POINT_USERS:,}; use fewer values, or several sweeps"
        )
    check_option_names(point.experiment for point in plan.points)
    plan.passes = list(passes.values())
    plan.simulated = list(dict.fromkeys(plan.simulated))
    plan.warnings = _once_each(plan.warnings)
    return plan


def _once_each(warnings: list[str]) -> list[str]:
    """The first of each group of warnings that differ only in their figures.

    >>> _once_each(["a tap is 9 dB down", "no channel", "a tap is 12 dB down", "no channel"])
    ['a tap is 9 dB down (the figure differs between points)', 'no channel']
    """
    groups: dict[str, list[str]] = {}
    for warning in dict.fromkeys(warnings):
        groups.setdefault(re.sub(r"\d+", "", warning), []).append(warning)
    return [
        first + (" (the figure differs between points)" if others else "")
        for first, *others in groups.values()
    ]


def _checked_pass(experiment: Experiment, plan: Plan) -> Pass:
    simulator, name = experiment.simulator(), experiment.precoder.method
    taps = simulator.known_taps(0)
    if advice := experiment.check_method(taps):
        plan.warnings.append(advice)
    plan.warnings += experiment.warnings(simulator)
    plan.simulated += experiment.describe(simulator)

    needed = _WORKER_BYTES + experiment.block_bytes(len(taps))
    check_memory(needed, "a sweep's worker", "Use fewer antennas or slots a block")
    plan.worker_bytes = max(plan.worker_bytes, needed)

    own = plugins.split(name)
    channel_file = experiment.channel.path if experiment.channel.model == "file" else None
    files = [path for path in (channel_file, own[0] if own else None) if path]
    for path in files:
        if path not in plan.digests:
            plan.stamps[path], plan.digests[path] = file_stamp(path), file_digest(path)
    return Pass(experiment, files)
