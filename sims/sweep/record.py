"""What a sweep has measured so far, and `sweep.json`, from which it resumes or is drawn again."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, get_args

from sdr.files import read_stored, write_atomically
from sdr.settings import dotted
from sims.experiment import Experiment
from sims.metrics.tally import Tally
from sims.sweep.plan import Plan, Point
from sims.sweep.settings import MeasureSettings
from sims.sweep.task import own_version

CHECKPOINT = "sweep.json"
FORMAT = 2
Status = Literal["running", "complete", "interrupted", "failed"]


@dataclass
class Measured:
    """One point's settings and counts."""

    values: dict[str, Any]
    settings: dict[str, Any]
    """The dotted keys that differ from their defaults."""
    tally: Tally
    stopped: Literal["precision", "block-cap"] | None = None
    fallbacks: int = 0

    def setting(self, key: str) -> Any:
        """The value of a dotted config key at this point."""
        return self.settings.get(key, _DEFAULTS.get(key))

    def all_settings(self) -> dict[str, Any]:
        """Every dotted config key at this point."""
        return {**_DEFAULTS, **self.settings}


@dataclass
class Checkpoint:
    """A sweep's state. Each point holds blocks 0, 1, 2, ... with no gap."""

    points: list[Measured]
    status: Status = "running"
    reason: str | None = None
    digests: dict[str, str] = field(default_factory=dict)
    simulated: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    version: str = field(default_factory=own_version)

    @property
    def keys(self) -> list[str]:
        """The swept keys."""
        return list(self.points[0].values)


def _all_settings(experiment: Experiment, measure: MeasureSettings) -> dict[str, Any]:
    table = experiment.model_dump(mode="json", include=set(Experiment.model_fields))
    return dict(dotted({**table, "measure": measure.model_dump(mode="json")}))


_DEFAULTS = _all_settings(Experiment(), MeasureSettings())


def _unmeasured(point: Point) -> Measured:
    # Leaving defaults out lets a later version, with more keys, resume this sweep.
    settings = _all_settings(point.experiment, point.measure)
    changed = {key: value for key, value in settings.items() if value != _DEFAULTS.get(key)}
    changed["format"] = settings["format"]  # its default moves with each new format
    return Measured(point.values, changed, Tally(point.experiment.link.users))


def open_checkpoint(plan: Plan, folder: Path | None) -> Checkpoint:
    """An empty record for `plan`, or the one that the same sweep left in `folder`."""
    points = [_unmeasured(point) for point in plan.points]
    record = Checkpoint(points, "running", None, plan.digests, plan.simulated, list(plan.warnings))
    if folder and (folder / CHECKPOINT).exists():
        stored = load_checkpoint(folder)
        if difference := _difference(stored, record, plan):
            raise ValueError(
                f"{folder} holds a different sweep: {difference}. Resume it with its own "
                "config.toml and files, or choose another --out"
            )
        record.points = stored.points
        record.warnings = list(dict.fromkeys(record.warnings + stored.warnings))
        if stored.version != record.version:
            record.warnings.append(f"some blocks were measured by onebit-testbed {stored.version}")
    return record


def _difference(stored: Checkpoint, wanted: Checkpoint, plan: Plan) -> str | None:
    if stored.keys != wanted.keys:
        return f"it sweeps {stored.keys}, not {wanted.keys}"
    if len(stored.points) != len(wanted.points):
        return f"it has {len(stored.points)} points, not {len(wanted.points)}"
    for old, new in zip(stored.points, wanted.points, strict=True):
        for key in {**old.settings, **new.settings}:
            if old.setting(key) != new.setting(key):
                return f"its {key} is {old.setting(key)!r}, not {new.setting(key)!r}"
        if old.values != new.values or old.tally.users != new.tally.users:
            return f"it has the point {old.values}, not {new.values}"
    for one_pass in plan.passes:
        points = [stored.points[index] for index in one_pass.points]
        if len({point.tally.blocks for point in points if not point.stopped}) > 1:
            return "its points were grouped into other precoding passes"
        for path in one_pass.files:
            if stored.digests.get(path) != plan.digests[path] and points[0].tally.blocks:
                return f"{path} has changed since"
    return None


def save_checkpoint(record: Checkpoint, folder: Path) -> None:
    """Write the checkpoint in one step."""
    points = [{**vars(point), "tally": point.tally.state()} for point in record.points]
    stored = {"format": FORMAT, **vars(record), "points": points}
    write_atomically(folder / CHECKPOINT, json.dumps(stored) + "\n")


def load_checkpoint(folder: Path) -> Checkpoint:
    """Read the checkpoint. Nothing that it names is opened or run."""
    path = folder / CHECKPOINT
    stored = read_stored(path, FORMAT)
    try:
        points = [
            Measured(
                dict(point["values"]),
                dict(point["settings"]) | ({"format": 1} if stored["format"] == 1 else {}),
                Tally.from_state(point["tally"]),
                point["stopped"],
                int(point["fallbacks"]),
            )
            for point in stored["points"]
        ]
        if len({tuple(point.values) for point in points}) != 1:
            raise ValueError("its points do not share their keys")
        if stored["status"] not in get_args(Status):
            raise ValueError("its status is unknown")
        return Checkpoint(
            points,
            stored["status"],
            stored["reason"],
            dict(stored["digests"]),
            list(map(str, stored["simulated"])),
            list(map(str, stored["warnings"])),
            str(stored["version"]),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Restore it from a copy") from error
