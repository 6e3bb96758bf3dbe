"""Checking a sweep's points before any work, and grouping those that send the same signal."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

from precoder.limits import check_memory
from precoder.plugins import files, functions
from precoder.registry import find_method
from sims.experiment import Experiment, check_option_names
from sims.metrics.stopping import StoppingRule
from sims.provenance import file_digest, file_stamp, method_digests, stored_form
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

    @functools.cached_property
    def rule(self) -> StoppingRule:
        """When it has enough blocks. The experiment must be sized, as a plan's are."""
        return StoppingRule.of(self.experiment, self.measure.precision, self.measure.min_blocks)


@dataclass
class Pass:
    """Points that differ only in their noise or in how they are measured."""

    experiment: Experiment
    files: list[tuple[str, str, list[int]]]
    """The path, digest and stamp of the channel's files and of the precoder's."""
    method_digests: dict[str, str]
    points: list[int] = field(default_factory=list)

    @property
    def digests(self) -> dict[str, str]:
        """The digests of all the user's files and code, by the names that a checkpoint stores."""
        method = self.experiment.precoder.method
        own = files.split(method)
        return {stored_form(path): digest for path, digest, _ in self.files} | {
            method if functions.split(method) else f"{name} (used by {method})": digest
            for name, digest in self.method_digests.items()
            if not own or name != PurePath(own[0]).name
        }


@dataclass
class Plan:
    """A sweep that is ready to run."""

    points: list[Point] = field(default_factory=list)
    passes: list[Pass] = field(default_factory=list)
    functions: dict[str, bytes] = field(default_factory=dict)
    """The functions given from Python, packed for the workers."""
    simulated: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    worker_bytes: float = _WORKER_BYTES
    time_limit_s: float = 600.0
    """The longest that one block may take."""

    @property
    def digests(self) -> dict[str, str]:
        return {name: digest for one in self.passes for name, digest in one.digests.items()}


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
    read_file, read_code = functools.cache(_read_file), functools.cache(method_digests)
    for index, point in enumerate(points):
        try:
            experiment = point.experiment.sized()
            uses_warmup = find_method(experiment.precoder.method).uses_warmup
            signal = (experiment if uses_warmup else experiment.with_warmup(0)).signal_key()
            if signal not in passes:
                _check_pass(experiment, plan)
                code = read_code(experiment.precoder.method)
                passes[signal] = Pass(experiment, [*map(read_file, _paths(experiment))], code)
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


def _check_pass(experiment: Experiment, plan: Plan) -> None:
    simulator, name = experiment.simulator(), experiment.precoder.method
    taps = simulator.known_taps(0)
    if advice := experiment.check_method(taps):
        plan.warnings.append(advice)
    plan.warnings += experiment.warnings(simulator)
    plan.simulated += experiment.describe(simulator)

    needed = _WORKER_BYTES + experiment.block_bytes(len(taps))
    check_memory(needed, "a sweep's worker", "Use fewer antennas or slots a block")
    plan.worker_bytes = max(plan.worker_bytes, needed)
    if functions.split(name) and name not in plan.functions:
        plan.functions[name] = functions.pack(name)


def _paths(experiment: Experiment) -> list[str]:
    own = files.split(experiment.precoder.method)
    channel_files = experiment.channel.files if experiment.channel.model == "file" else []
    return [*channel_files, *(own or ())[:1]]


def _read_file(path: str) -> tuple[str, str, list[int]]:
    stamp = file_stamp(path)  # first, so that an edit during the reading is noticed
    return path, file_digest(path), stamp
