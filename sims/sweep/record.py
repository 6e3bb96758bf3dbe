"""What a sweep has measured so far, and `sweep.json`, from which it resumes or is drawn again."""

import json
from collections.abc import Container
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Self, get_args

import numpy as np

from sdr.files import read_stored, write_atomically
from sdr.settings import dotted
from sims.experiment import Experiment
from sims.metrics.stopping import interval_note
from sims.metrics.tally import Estimate, Tally
from sims.provenance import own_version, stored_form
from sims.sweep.plan import Point
from sims.sweep.settings import MeasureSettings

CHECKPOINT = "sweep.json"
FORMAT = 2
Status = Literal["running", "complete", "interrupted", "failed"]
OPTION = "precoder.options."


@dataclass
class Measured:
    """One point's settings and counts."""

    values: dict[str, Any]
    settings: dict[str, Any]
    """The dotted keys that differ from their defaults."""
    tally: Tally
    stopped: Literal["precision", "block-cap"] | None = None
    fallbacks: int = 0
    skipped: bool = False
    """Whether its curve is below `measure.stop_below_ber` at a lower SNR."""
    extras: dict[str, list[float]] = field(default_factory=dict)
    """The sums over its blocks of `scoring.Scored.extras`."""

    @classmethod
    def empty(cls, point: Point, options: Container[str]) -> Self:
        """A point with no counts. Of `precoder.options`, it keeps the `options` of its method."""
        settings = _all_settings(point.experiment, point.measure)
        # Leaving defaults out lets a later version, with more keys, resume this sweep.
        changed = {
            key: stored_form(value)
            for key, value in settings.items()
            if value != _DEFAULTS.get(key)
            and (not key.startswith(OPTION) or key.removeprefix(OPTION) in options)
        }
        changed["format"] = settings["format"]  # its default moves with each new format
        return cls(point.values, changed, Tally(point.experiment.link.users))

    @property
    def done(self) -> bool:
        """Whether it needs no more blocks."""
        return self.skipped or self.stopped is not None

    @property
    def shown(self) -> Tally:
        """The counts for tables and plots. A skipped point shows none."""
        return Tally(self.tally.users) if self.skipped else self.tally

    def add_extras(self, extras: dict[str, list[float]]) -> None:
        """Add one block's other figures."""
        self.extras = {
            name: np.add(self.extras.get(name, 0.0), values).tolist()
            for name, values in extras.items()
        }

    def estimate(self, user: int | None = None) -> Estimate:
        """The BER to show, with a note if the data cannot support its interval."""
        estimate, sizes = (
            self.shown.estimate(user),
            (self.setting("link.antennas"), self.tally.users),
        )
        return replace(
            estimate, note=interval_note(estimate, self.setting("channel.model"), *sizes)
        )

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

    @property
    def origin(self) -> str:
        """What was simulated, as a sentence."""
        phrases = self.simulated[:12] + ["more"] * (len(self.simulated) > 12)
        listed = "; ".join([*phrases, "DACs and noise"])
        return f"Simulated: {listed}. Nothing went through a radio."


def _all_settings(experiment: Experiment, measure: MeasureSettings) -> dict[str, Any]:
    table = experiment.model_dump(mode="json", include=set(Experiment.model_fields))
    return dict(dotted({**table, "measure": measure.model_dump(mode="json")}))


_DEFAULTS = _all_settings(Experiment(), MeasureSettings())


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
                bool(point.get("skipped")),
                {name: [*map(float, sums)] for name, sums in dict(point.get("extras", {})).items()},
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
