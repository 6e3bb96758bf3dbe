"""Plots and `report.html` for a stored run or sweep.

Only the folder's own files are read. Whatever its config names is shown as text, and never opened.
"""

import itertools
import json
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from precoder.arrays import Ints, Samples
from precoder.constellations.registry import find_constellation
from precoder.names import count_of
from sdr.settings import dotted
from sims.metrics.tally import Estimate
from sims.plots.curves import MAX_PLOTS, sweep_figures, value_text
from sims.plots.link import constellation_figure, subcarrier_figure, user_ber_figure
from sims.plots.style import footnote, method_label, save
from sims.sweep.record import CHECKPOINT, Checkpoint, load_checkpoint
from sims.sweep.tables import METHOD, SNR, grouped, point_rows, target_rows, user_rows
from testbed.reports.page import Page, Section, write_page
from testbed.reports.summary import count_table, signal_line, timing_table
from testbed.reports.sweep_view import points_table, targets_table
from testbed.reports.tables import interval_notes
from testbed.results import POINTS, RESULT, Result, read_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_USER_ROWS = 2000
_MAX_CURVES = 10
_MAX_CONSTELLATION_BYTES = 1 << 28
_INTERVALS = "Intervals are 95%, with the block as the independent unit."


def draw(folder: Path) -> list[Path]:
    """Draw the plots and the page of the run or sweep in `folder`; give the files written."""
    if (stored := folder / RESULT).exists():
        build = _run_page
    elif (stored := folder / CHECKPOINT).exists():
        build = _sweep_page
    else:
        raise ValueError(
            f"{folder} holds no result.json or {CHECKPOINT}. Give the folder of a run or a sweep"
        )
    try:
        page, plots = build(folder)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"{stored} is damaged ({error!r}). Restore it from a copy") from error
    return [*plots, write_page(page, folder)]


def _facts(header: str, facts: Mapping[str, Any]) -> list[list[str]]:
    def text(value: object) -> str:
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    return [[header, "value"], *([k, text(v)] for k, v in dotted(facts) if v is not None)]


def _subcarrier_curves(record: Checkpoint) -> list[tuple[str, str, Sequence[float]]]:
    keys = [key for key in record.keys if key != SNR]
    points = [point for point in record.points if "subcarrier_error" in point.extras]
    curves: list[tuple[str, str, Sequence[float]]] = []
    for group in grouped(points, keys)[:_MAX_CURVES]:
        point = max(group, key=lambda point: point.setting(SNR))
        method = str(point.setting(METHOD))
        others = [value_text(key, point.values[key]) for key in keys if key != METHOD]
        errors = [error / point.tally.blocks for error in point.extras["subcarrier_error"]]
        curves.append((method, ", ".join([method_label(method), *others]), errors))
    return curves


def _sweep_page(folder: Path) -> tuple[Page, list[Path]]:
    record = load_checkpoint(folder)
    rows, status, reason = point_rows(record), record.status, record.reason
    if status == "running":
        reason = "the sweep was killed, or is still at work. The same --out resumes it."
    title = f"Sweep of {', '.join(record.keys) or 'one point'}"
    page = Page(title, status.replace("running", "unfinished"), reason, record.origin)
    page.warnings += record.warnings
    if fallbacks := max(point.fallbacks for point in record.points):
        page.warnings.append(f"up to {fallbacks:,} programs a point went to HiGHS; see sweep.csv")

    plots: list[Path] = []
    for number, figure in enumerate(sweep_figures(record), 1):
        footnote(figure, page.small_print)
        plots += (saved := save(figure, folder / ("ber" if number == 1 else f"ber-{number}")))
        text = f"At most {MAX_PLOTS} plots are drawn." if number == MAX_PLOTS else ""
        heading = "Bit error rate" + f", plot {number}" * (number > 1)
        page.sections.append(Section(heading, text, saved[0]))
    if curves := _subcarrier_curves(record):
        figure = subcarrier_figure(curves, "Error at the users on each subcarrier, without noise")
        plots += (saved := save(footnote(figure, page.small_print), folder / "subcarriers"))
        text = f"For each method and setting, at its highest SNR; at most {_MAX_CURVES} are drawn."
        page.sections.append(Section("Error on each subcarrier", text, saved[0]))
    if targets := target_rows(record):
        text = "Interpolated between the swept SNRs. A ? is an end that the sweep does not show."
        page.sections.append(Section("SNR for the target BER", text, table=targets_table(targets)))
    page.sections.append(
        Section("Points", " ".join([_INTERVALS, *interval_notes(rows)]), table=points_table(rows))
    )

    users = [{**row, "stopped": ""} for row in itertools.islice(user_rows(record), _MAX_USER_ROWS)]
    text = "users.csv has the remaining rows." if len(users) == _MAX_USER_ROWS else ""
    table = [line[:-1] for line in points_table(users)]
    page.sections.append(Section("Each user", text, table=table, folded=True))
    settings = record.points[0].all_settings()
    settings |= dict.fromkeys(
        (k for k in settings if any(p.setting(k) != settings[k] for p in record.points)), "varies"
    )
    settings["onebit-testbed"] = record.version
    page.sections.append(Section("Settings", table=_facts("key", settings), folded=True))
    return page, plots


def _estimate(row: Mapping[str, Any]) -> Estimate:
    low, high = row["ci95"] or (0.0, 1.0)
    return Estimate(row["bits"], row["bit_errors"], row["ber"], low, high)


def _blank_page(result: Result) -> Page:
    method, link = result["config"]["precoder"]["method"], result["config"]["link"]
    silent = "The driver never reported, so nothing went through a radio."
    origin = f"{result['radio'].get('summary', silent)} {signal_line(result)}".strip()
    sizes = f"{count_of(link['antennas'], 'antenna')}, {count_of(link['users'], 'user')}"
    title = f"Run of {method_label(method)}: {sizes}"
    return Page(title, result["status"], result["reason"], origin, list(result["warnings"]))


def stored_constellation(folder: Path, result: Result) -> "Figure":
    """The latest samples of the run in `folder`. Raises ValueError if it has none."""
    method, link = result["config"]["precoder"]["method"], result["config"]["link"]
    if not (folder / POINTS).exists():
        raise ValueError(f"{folder} has no {POINTS}, since no sample was counted")
    constellation = find_constellation(link.get("modulation", "psk"), link["order"])
    figure = constellation_figure(*_read_samples(folder / POINTS), constellation, method)
    return footnote(figure, _blank_page(result).small_print)


def _run_page(folder: Path) -> tuple[Page, list[Path]]:
    result = read_result(folder)
    config, page = result["config"], _blank_page(result)
    method = config["precoder"]["method"]
    radio = {key: value for key, value in result["radio"].items() if key != "summary"}
    if lost := result["slots"]["lost"]:
        worst = result["total"]["ber_if_lost_wrong"]
        page.warnings.append(
            f"{lost:,} slots were lost. Worst-case BER, counting lost bits as errors: {worst}"
        )
    users, total = [_estimate(row) for row in result["users"]], _estimate(result["total"])
    figure = footnote(user_ber_figure(users, total, method), page.small_print)
    plots = save(figure, folder / "ber", ["png"])
    text = " ".join([_INTERVALS, *interval_notes([*result["users"], result["total"]])])
    page.sections.append(Section("Bit error rate", text, plots[0], count_table(result)))
    try:
        if (folder / POINTS).exists():
            plots += save(stored_constellation(folder, result), folder / "constellation", ["png"])
            page.sections.append(Section("Constellation", image=plots[-1]))
    except ValueError as error:
        page.warnings.append(f"no constellation plot: {error}")

    if errors := result.get("signal", {}).get("subcarrier_error"):
        curve = method, method_label(method), errors
        figure = subcarrier_figure([curve], "Error at the users on each subcarrier, with noise")
        plots += save(footnote(figure, page.small_print), folder / "subcarriers", ["png"])
        page.sections.append(Section("Error on each subcarrier", image=plots[-1]))
    rate = result["slots_per_second"]
    facts = {key: result[key] for key in ("slots", "blocks", "fallbacks", "ignored_messages")}
    facts["slots"] = {key: facts["slots"][key] for key in ("planned", "sent", "received", "lost")}
    facts["slots a second"] = rate and f"{rate:,.0f}"
    for key in ("simulated", "real"):
        radio[key] = ", ".join(radio.get(key, ())) or "nothing"
    page.sections += [
        Section("Link", table=_facts("count", facts)),
        Section("Radio", table=_facts("fact", radio)),
        _timing(result["timing"]),
        Section("Settings", table=_facts("key", config), folded=True),
        Section("Versions", table=_facts("package", result["versions"]), folded=True),
    ]
    return page, plots


def _timing(timing: dict[str, Any]) -> Section:
    text = "Not paced."
    if rate_hz := timing["slot_rate_hz"]:
        text = f"Paced at {rate_hz:,g} slots a second; {timing['late_slots']:,} slots were late."
    if timing["limiting_stage"]:
        text += f" Limiting stage: {timing['limiting_stage']}."
    return Section("Timing", text, table=timing_table(timing) if timing["stages"] else ())


def _read_samples(path: Path) -> tuple[Samples, Ints]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_CONSTELLATION_BYTES:
                raise ValueError("it is too large")
        with np.load(path, allow_pickle=False) as arrays:
            samples, symbols = arrays["samples"], arrays["symbols"]
        if samples.ndim != 2 or samples.shape != symbols.shape or not samples.size:
            raise ValueError("its arrays are not [slot, user]")
        return samples.astype(np.complex64), symbols.astype(np.int64)
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path.name} is damaged ({error})") from error
