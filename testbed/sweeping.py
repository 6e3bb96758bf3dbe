"""A config's `[sweep]` table, run to a folder of tables, plots and a report."""

import contextlib
import itertools
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from precoder.constellations.registry import split_modulation
from precoder.names import count_of
from precoder.plugins import functions
from precoder.registry import short_names, spell
from sdr.files import write_atomically
from sims.provenance import stored_form
from sims.sweep.cluster import address_of
from sims.sweep.engine import choose_pool, run_sweep
from sims.sweep.plan import Point, check_count, describe_values, make_plan
from sims.sweep.record import CHECKPOINT, Checkpoint, save_checkpoint
from sims.sweep.resuming import open_checkpoint
from sims.sweep.tables import METHOD
from testbed.config import Config, check_order_agrees, load_config, stored_key
from testbed.config.arrays import arrays_as_files, keep_arrays
from testbed.config.wire import WireSettings
from testbed.loading import SweepResult
from testbed.reports.sweep_view import progress_view
from testbed.system.folders import output_folder
from testbed.system.terminal import info, warn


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
    methods = short_names(spell(str(name)) for name in config.sweep.get(METHOD, []))
    for combination in itertools.product(*config.sweep.values()):
        given = dict(zip(config.sweep, combination, strict=True))
        try:
            check_order_agrees(given)
            settings = base.with_values(given)
        except ValueError as error:
            raise ValueError(f"at {describe_values(given)}: {error}") from error
        flat = settings.flat()
        values = {key: stored_form(flat[stored_key(key)]) for key in given}
        values = {key: list(v) if isinstance(v, tuple) else v for key, v in values.items()}
        if "link.modulation" in given and split_modulation(given["link.modulation"])[1]:
            values["link.modulation"] = str(settings.link.constellation)
        if functions.split(values.get(METHOD, "")):
            values[METHOD] = methods[values[METHOD]]
        if (name := repr(values)) in points:
            raise ValueError(f"[sweep] gives {describe_values(values)} twice; list each value once")
        points[name] = Point(values, settings, settings.measure)
    return list(points.values())


def _store_config(config: Config, path: Path) -> None:
    """Write the config, unless the file says the same already: a user may have edited it."""
    with contextlib.suppress(ValueError):
        if path.exists() and load_config(path).resuming(path.parent).to_toml() == config.to_toml():
            return
    write_atomically(path, config.to_toml())


def measure(
    points: Sequence[Point],
    out: Path | None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    config: Config | None = None,
    finish: Callable[[Path], object] = lambda folder: None,
) -> tuple[Checkpoint, Path]:
    """Check the points, then measure them in `out` with a progress bar, resuming what it holds.

    The folder gets the checkpoint, the tables and `config`. `finish` may add plots: it is called
    at the end, even if some of the points failed.
    """
    plan = make_plan(points)
    wire = getattr(points[0].experiment, "wire", WireSettings())
    plan.time_limit_s = wire.stall_timeout_s
    open_pool = choose_pool(plan, workers, scheduler, wire.start_timeout_s)
    with output_folder(out, "sweep", CHECKPOINT) as folder:
        record = open_checkpoint(plan, folder)
        for warning in record.warnings:
            warn(f"warning: {warning}")
        resumed = any(point.tally.blocks for point in record.points)
        done = sum(point.done for point in record.points)
        passes = f"{len(plan.passes):,} precoding pass{'es' * (len(plan.passes) > 1)}"
        finished = f"; {done:,} finished already" if done else ""
        info(
            f"{'Resuming' if resumed else 'Sweeping'} {count_of(len(points), 'simulated point')} "
            f"({passes}) in {folder}{finished}"
        )
        # The checkpoint comes first, so that a folder with anything in it can be resumed.
        save_checkpoint(record, folder)
        keep_arrays((point.experiment.channel.path for point in points), folder)
        if config:
            _store_config(config, folder / "config.toml")
        try:
            with progress_view() as watch:
                run_sweep(plan, record, open_pool, folder, watch)
        except KeyboardInterrupt:
            warn(f"Interrupted. What was measured is in {folder}; the same --out resumes it.")
            raise
        except Exception:
            if any(point.tally.blocks for point in record.points):
                warn(f"Failed. What was saved is in {folder}; the same --out resumes it.")
                with contextlib.suppress(OSError):  # the disk may be the very fault
                    finish(folder)
            raise
        finish(folder)
    return record, folder


def sweep(
    config: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | Iterable[str] = (),
    *,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
) -> SweepResult:
    """Measure the BER at every point of a config's `[sweep]` table, as `onebit sweep` does.

    Args:
        config: A TOML file or a preset's name; the `sweep` preset by default.
        overrides: `KEY=VALUE` strings, or a mapping such as `{"sweep.link.snr_db": "0:2:20"}`.
            A method may be a function, and `channel.data` takes an array.
        out: The folder for the results; a new one under `runs/` by default. One that holds the
            same sweep, or a part of it, is resumed, and only what is new is measured.
        workers: Local processes; one for each core by default.
        scheduler: A trusted Dask cluster to use instead of local processes: its scheduler's
            address, its `Client`, or the cluster object.

    Raises:
        ValueError: The input is bad.
        RuntimeError: The workers failed. As after Ctrl-C, what was measured is kept.
    """
    from testbed.reports.html_report import draw

    target = None if out is None else Path(out)
    with arrays_as_files(overrides) as given:
        settings = load_config("sweep" if config is None else config, given).resuming(target)
        if not settings.sweep:
            warn("warning: the config has no [sweep] table, so this sweep has one point")
        record, folder = measure(
            grid(settings),
            target,
            workers=workers,
            scheduler=None if scheduler is None else address_of(scheduler),
            config=settings,
            finish=draw,
        )
    return SweepResult._of(record, folder)
