"""Running the link: all three roles under the supervisor, or one alone."""

import contextlib
import os
import shlex
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from precoder.plugins import files, functions
from sims.provenance import is_kept_array
from testbed.config import Config, load_config
from testbed.config.arrays import arrays_as_files, keep_arrays
from testbed.loading import RunResult
from testbed.reports import summary
from testbed.reports.plot_window import Window
from testbed.reports.run_view import View, show_result
from testbed.results import CONFIG, RECORDING, Result, amend, open_run
from testbed.roles.base import Job
from testbed.roles.registry import check_for, make_role
from testbed.roles.supervisor import supervise
from testbed.system.errors import describe
from testbed.system.folders import held, make_folder
from testbed.system.terminal import info, warn
from testbed.transport.messages import EXIT_CODES, ROLES, Outcome, Role

_START_TOGETHER_S = 10.0
_START_BY_SCRIPT_S = 12.0
_START_BY_HAND_S = 120.0


@contextlib.contextmanager
def _run_folder(
    config: Config, out: Path | None, record: bool, view: View
) -> Iterator[tuple[Path, int, bool]]:
    """The run's folder, the hold on it, and whether the run resumes."""
    folder = make_folder(out, "run")
    with held(folder) as hold:
        resume_at = open_run(folder, config, record)
        view.note(summary.headline(config))
        if resume_at is not None:
            view.note(f"Resuming at block {resume_at:,} of {config.link.blocks:,}.")
        yield folder, hold, resume_at is not None


@contextlib.contextmanager
def finished_run(
    config: Config, out: Path | None, view: View, *, record: bool = False, plot: bool = False
) -> Iterator[tuple[Path, Result]]:
    """Check `config` and run the three roles. Gives the folder, still held, and the result."""
    config = check_for(ROLES, config.resuming(out))
    method = config.precoder.method
    function = functions.pack(method) if functions.split(method) else b""
    with contextlib.ExitStack() as stack:
        folder, hold, resumed = stack.enter_context(_run_folder(config, out, record, view))
        if is_kept_array(path := config.channel.path):
            keep_arrays([path], folder)
            config = config.with_values(
                {"channel.path": str(folder.resolve() / Path(str(path)).name)}
            )
        record = record or (folder / RECORDING).is_dir()
        patience_s = config.wire.start_timeout_s or _START_TOGETHER_S
        job = Job(config, folder, patience_s, resumed, record, live_points=plot)
        window = stack.enter_context(closing(Window(folder, view.note))) if plot else None
        with view.following(folder):
            outcome = supervise(job, hold, view.note, function)
        yield folder, amend(folder, outcome)
        if window and _by_hand() and outcome.status == "complete":
            window.linger()


def _by_hand() -> bool:
    return sys.stdin is not None and sys.stdin.isatty()


def run_role(role: Role, config: Config, out: Path | None, record: bool = False) -> int:
    """Run one role alone, and give the exit code."""
    files.pin()
    config, view = check_for([role], config.resuming(out)), View()
    patience_s = config.wire.start_timeout_s or (
        _START_BY_HAND_S if _by_hand() else _START_BY_SCRIPT_S
    )
    waiting = f"The {role} waits up to {patience_s:g} s for the other roles."
    if role == "receiver":
        with _run_folder(config, out, False, view) as (folder, _, resumed):
            view.note(waiting)
            with view.following(folder):
                job = Job(config, folder, patience_s, resumed, meet_by_folder=out is not None)
                outcome = make_role(role, job, view).run()
            return conclude(folder, amend(folder, outcome))
    if record and out is None:
        raise ValueError("--record needs --out, the folder for the recording")
    view.note(waiting)
    job = Job(config, out, patience_s, record=record)
    return _sign_off(make_role(role, job, view).run())


def _sign_off(outcome: Outcome) -> int:
    if outcome.status == "complete":
        info("Status: complete.")
    else:
        warn(f"Status: {outcome.status}: {outcome.reason}")
    return EXIT_CODES[outcome.status]


def _draw(folder: Path, result: Result) -> list[Path]:
    if not result["total"]["bits"]:
        return []
    from testbed.reports.html_report import draw

    return draw(folder)


def conclude(folder: Path, result: Result) -> int:
    """Show a finished run, draw its plots and report, and give the exit code."""
    show_result(result)
    code = _sign_off(Outcome(status=result["status"], reason=result["reason"]))
    place = shlex.quote(str(folder))
    try:
        if drawn := _draw(folder, result):
            info(f"Results in {folder}: result.json, {CONFIG}, {', '.join(p.name for p in drawn)}")
    except OSError as error:
        warn(f"error: {describe(error)}. The counts are saved; `onebit report {place}` draws them")
        return code or 1
    if 0 < result["blocks"]["done"] < result["blocks"]["planned"]:
        info(f"To resume, give the same command with --out {place}")
    return code


def run(
    config: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | Iterable[str] = (),
    *,
    out: str | os.PathLike[str] | None = None,
    record: bool = False,
) -> RunResult:
    """Run the three-process link, as `onebit run` does. Only a notebook shows its progress.

    Args:
        config: A TOML file or a preset's name; the loopback preset by default.
        overrides: Dotted keys and their values, such as `{"link.snr_db": 10}`. The method may be
            a function, and `channel.data` takes an array.
        out: The folder for the results; a new one under `runs/` by default.
        record: Whether to store the streams and samples as SigMF.

    Returns:
        A dict with the contents of `result.json`, and under `folder` the path that holds it.

    Raises:
        ValueError: For bad input, before any process starts.
        RuntimeError: If the run failed. What it measured is in its folder.
    """
    target = None if out is None else Path(out)
    with arrays_as_files(overrides) as given:
        loaded = load_config(config, given)
        with finished_run(loaded, target, View(quiet=True), record=record) as (folder, result):
            _draw(folder, result)
    if result["status"] == "interrupted":
        raise KeyboardInterrupt(f"{result['reason']}; the counts so far are in {folder}")
    if result["status"] == "failed":
        raise RuntimeError(f"{result['reason']} (the counts so far are in {folder})")
    return RunResult(result, folder=folder)
