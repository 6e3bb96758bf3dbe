"""A config's `[sweep]` table, run to a folder of tables, plots and a report."""

import itertools
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sdr.files import write_atomically
from sims.sweep.engine import choose_pool, run_sweep
from sims.sweep.plan import Point, check_count, describe_values, make_plan
from sims.sweep.record import CHECKPOINT, Checkpoint, open_checkpoint, save_checkpoint
from sims.sweep.tables import point_rows, target_rows, user_rows
from testbed.config import Config, load_config, stored_key
from testbed.reports.sweep_view import progress_view
from testbed.system.folders import output_folder
from testbed.system.terminal import info, warn


@dataclass(frozen=True)
class SweepResult:
    """A finished sweep. Each table is a list of dicts, as in its CSV file; None is an empty cell.

    Attributes:
        folder: Where the tables, plots and report are.
        rows: `sweep.csv`: the swept keys, then `ber`, `ci_low`, `ci_high`, `blocks` and more.
        users: `users.csv`: the same for each user.
        targets: `targets.csv`: the SNR that each curve needs for `measure.target_ber`.
    """

    folder: Path
    rows: list[dict[str, Any]]
    users: list[dict[str, Any]] = field(repr=False)
    targets: list[dict[str, Any]]


def grid(config: Config) -> list[Point]:
    """Every combination of the values in `[sweep]`; the last key varies fastest."""
    for key in config.sweep:
        if key.startswith(("radio.", "wire.")):
            raise ValueError(
                f"{key} cannot be swept: a sweep simulates the link, with no radio and no wire. "
                "Take it out of [sweep], and use `onebit run` for each value"
            )
    if config.radio.backend != "loopback":
        raise ValueError(
            f"a sweep is simulated, so it cannot use the {config.radio.backend} radio. "
            "Set radio.backend=loopback, or use `onebit run` for each point"
        )
    check_count(math.prod(map(len, config.sweep.values())))
    base = config.model_copy(update={"sweep": {}})
    points: dict[str, Point] = {}
    for combination in itertools.product(*config.sweep.values()):
        given = dict(zip(config.sweep, combination, strict=True))
        try:
            settings = base.with_values(given)
        except ValueError as error:
            raise ValueError(f"at {describe_values(given)}: {error}") from error
        flat = settings.flat()
        values = {
            key: list(v) if isinstance(v := flat[stored_key(key)], tuple) else v for key in given
        }
        if (name := repr(values)) in points:
            raise ValueError(f"[sweep] gives {describe_values(values)} twice; list each value once")
        points[name] = Point(values, settings, settings.measure)
    return list(points.values())


def measure(
    points: Sequence[Point],
    out: Path | None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    config: Config | None = None,
) -> tuple[Checkpoint, Path]:
    """Check the points, then measure them in `out` with a progress bar, resuming what it holds.

    The folder gets the checkpoint, the tables and `config`, but no plots.
    """
    plan = make_plan(points)
    open_pool = choose_pool(plan, workers, scheduler)
    with output_folder(out, "sweep", CHECKPOINT) as folder:
        record = open_checkpoint(plan, folder)
        for warning in record.warnings:
            warn(f"warning: {warning}")
        resumed = any(point.tally.blocks for point in record.points)
        info(
            f"{'Resuming' if resumed else 'Sweeping'} {len(plan.points):,} simulated points "
            f"({len(plan.passes):,} precoding passes) in {folder}"
        )
        save_checkpoint(
            record, folder
        )  # first, so that a folder with anything in it can be resumed
        if config and not (folder / "config.toml").exists():
            write_atomically(folder / "config.toml", config.to_toml())
        try:
            with progress_view() as watch:
                run_sweep(plan, record, open_pool, folder, watch)
        except KeyboardInterrupt:
            warn(f"Interrupted. What was measured is in {folder}; the same --out resumes it.")
            raise
        except Exception:
            if any(point.tally.blocks for point in record.points):
                warn(f"Failed. What was saved is in {folder}; the same --out resumes it.")
            raise
    return record, folder


def sweep(
    config: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | Iterable[str] = (),
    *,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> SweepResult:
    """Measure the BER at every point of a config's `[sweep]` table, as `onebit sweep` does.

    Args:
        config: A TOML file or a preset's name; the `sweep` preset by default.
        overrides: `KEY=VALUE` strings, or a mapping such as `{"sweep.link.snr_db": [0, 5]}`.
        out: The folder for the results; a new one under `runs/` by default. One that holds the
            same sweep is resumed.
        workers: Local processes; one for each core by default.
        scheduler: The address of a trusted Dask scheduler, to use instead of local processes.

    Raises:
        ValueError: The input is bad.
        RuntimeError: The workers failed. As after Ctrl-C, what was measured is kept.
    """
    from testbed.reports.html_report import draw

    settings = load_config("sweep" if config is None else config, overrides)
    settings = settings.resuming(None if out is None else Path(out))
    if not settings.sweep:
        warn("warning: the config has no [sweep] table, so this sweep has one point")
    record, folder = measure(
        grid(settings),
        None if out is None else Path(out),
        workers=workers,
        scheduler=scheduler,
        config=settings,
    )
    draw(folder)
    return SweepResult(folder, point_rows(record), list(user_rows(record)), target_rows(record))
