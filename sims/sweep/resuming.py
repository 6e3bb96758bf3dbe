"""Resuming or growing a sweep: which stored counts belong to which of the points now asked for.

A point's counts are those of blocks 0 to n - 1, and it stops by its own figures. So a sweep that
gains points or blocks later ends with the same numbers as one that had them from the start.
"""

from pathlib import Path
from typing import Any

from precoder.plugins import functions
from precoder.registry import find_method
from sims.provenance import two_versions
from sims.sweep.plan import Plan, describe_values
from sims.sweep.record import CHECKPOINT, Checkpoint, Measured, load_checkpoint
from sims.sweep.skipping import curves_that_stop, mark_skipped

_CAP = "link.blocks"
_FREE = (_CAP, "measure.stop_below_ber")  # these decide how far a sweep goes, and no block's count


def open_checkpoint(plan: Plan, folder: Path | None) -> Checkpoint:
    """A checkpoint for `plan`, with all that `folder` holds of it already."""
    points = [
        Measured.empty(point, find_method(point.experiment.precoder.method).options)
        for point in plan.points
    ]
    record = Checkpoint(points, "running", None, plan.digests, plan.simulated, list(plan.warnings))
    if not (folder and (folder / CHECKPOINT).exists()):
        return record
    stored = load_checkpoint(folder)
    if difference := _adopt(stored, record) or _changed_file(stored, record, plan):
        raise ValueError(
            f"{folder} holds a different sweep: {difference}. A sweep can gain points and blocks, "
            "but nothing else may change. Start from its own config.toml, or choose another --out"
        )
    for point, measured in zip(plan.points, points, strict=True):
        measured.stopped = point.rule.reason(measured.tally)
    for curve in curves_that_stop(points):
        mark_skipped([points[index] for index in curve])
    if any(point.tally.blocks for point in points):
        record.warnings += stored.warnings
        if all(point.done for point in points):
            record.version = stored.version
        else:
            record.warnings += two_versions(stored.version)
        record.warnings = list(dict.fromkeys(record.warnings))
    return record


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _identity(point: Measured) -> frozenset[tuple[str, Any]]:
    settings = point.all_settings()
    return frozenset((key, _hashable(v)) for key, v in settings.items() if key not in _FREE)


def _adopt(stored: Checkpoint, record: Checkpoint) -> str | None:
    """Give each point its stored counts. Returns the reason if some counts would be lost."""
    alike: dict[object, list[Measured]] = {}
    for point in record.points:
        alike.setdefault(_identity(point), []).append(point)
    for old in (point for point in stored.points if point.tally.blocks):
        heirs = [
            new
            for new in alike.get(_identity(old), [])
            if new.setting(_CAP) >= old.setting(_CAP) and new.tally.users == old.tally.users
        ]
        if not heirs:
            return _why_missing(old, record)
        for new in heirs:
            if old.tally.blocks > new.tally.blocks:
                new.tally, new.fallbacks, new.extras = old.tally.copy(), old.fallbacks, old.extras
    return None


def _why_missing(old: Measured, record: Checkpoint) -> str:
    def differences(new: Measured) -> list[str]:
        keys = (key for key in {**old.settings, **new.settings} if key not in _FREE)
        return [key for key in keys if old.setting(key) != new.setting(key)]

    def distance(new: Measured) -> tuple[int, bool]:
        return len(differences(new)), new.values != old.values

    nearest = min(record.points, key=distance)
    key = next(iter(differences(nearest)), _CAP)
    was, now = old.setting(key), nearest.setting(key)
    if nearest.values == old.values and (function := functions.split(str(was))):
        return f"the function {function[0]}, or a value that it uses, has changed since"
    if key in old.values and key in nearest.values and nearest.values != old.values:
        return f"it has the point {describe_values(old.values)}, which is now left out"
    return f"its {key} is {was!r}, not {now!r}"


def _changed_file(stored: Checkpoint, record: Checkpoint, plan: Plan) -> str | None:
    for one_pass in plan.passes:
        if any(record.points[index].tally.blocks for index in one_pass.points):
            for name, digest in one_pass.digests.items():
                if stored.digests.get(name, digest) != digest:  # format 1 has none for helpers
                    return f"{name} has changed since"
    return None
