"""A sweep's record as rows, and as CSV files."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from sdr.files import write_atomically
from sims.metrics.required_snr import snr_for
from sims.metrics.tally import Estimate
from sims.sweep.record import Checkpoint, Measured

Row = dict[str, Any]
SNR = "link.snr_db"
METHOD = "precoder.method"


def _figures(point: Measured, estimate: Estimate) -> Row:
    """A point that was not run has None, never zero."""
    figures = {"ber": estimate.ber, "ci_low": estimate.low, "ci_high": estimate.high}
    counts: Row = {"bits": estimate.bits, "bit_errors": estimate.errors}
    if not estimate.bits:
        figures, counts = dict.fromkeys(figures), dict.fromkeys(counts)
    return {**figures, "blocks": point.shown.blocks, **counts}


def _why_stopped(point: Measured) -> str:
    if point.skipped:
        return "skipped"
    return point.stopped or ("unfinished" if point.tally.blocks else "not-run")


def _row(point: Measured, extra_columns: Sequence[str]) -> Row:
    estimate, blocks = point.estimate(), point.shown.blocks
    return {
        **point.values,
        **_figures(point, estimate),
        "stopped": _why_stopped(point),
        "measured": point.setting("measure.errors"),
        "fallbacks": point.fallbacks if blocks else None,
        **{
            name: point.extras[name][0] / blocks if blocks and name in point.extras else None
            for name in extra_columns
        },
        "note": estimate.note,
    }


def rows_of(points: Sequence[Measured]) -> list[Row]:
    """These points as rows of `sweep.csv`."""
    has_ofdm = any(point.setting("link.waveform") == "ofdm" for point in points)
    return [_row(point, ["out_of_band"] if has_ofdm else []) for point in points]


def point_rows(record: Checkpoint) -> list[Row]:
    """The rows of `sweep.csv`."""
    return rows_of(record.points)


def user_rows(record: Checkpoint) -> Iterator[Row]:
    """The rows of `users.csv`."""
    for point in record.points:
        for user in range(point.tally.users):
            estimate = point.estimate(user)
            yield {**point.values, "user": user, **_figures(point, estimate), "note": estimate.note}


def grouped(points: Iterable[Measured], keys: Sequence[str]) -> list[list[Measured]]:
    """The points in groups that share the values of `keys`, in the order first met."""
    groups: dict[str, list[Measured]] = {}
    for point in points:
        groups.setdefault(repr([point.values[key] for key in keys]), []).append(point)
    return list(groups.values())


def target_rows(record: Checkpoint) -> list[Row]:
    """The rows of `targets.csv`: one for each curve of two or more SNRs."""
    others = [key for key in record.keys if key != SNR]
    rows = []
    for curve in grouped(record.points, others):
        if len(curve) > 1:
            target = curve[0].setting("measure.target_ber")
            snrs_db = [point.setting(SNR) for point in curve]
            needed = snr_for(target, snrs_db, [point.estimate() for point in curve])
            rows.append(
                {
                    **{key: curve[0].values[key] for key in others},
                    "target_ber": target,
                    "snr_db": needed.snr_db,
                    "snr_low_db": needed.low_db,
                    "snr_high_db": needed.high_db,
                    "note": needed.note,
                }
            )
    return rows


def _cell(value: object) -> object:
    if isinstance(value, bool | list):
        return json.dumps(value)
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return value


def write_csv(path: Path, rows: Iterable[Row]) -> None:
    """Write rows that share their keys. None is an empty cell, and floats keep every digit."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for number, row in enumerate(rows):
        if not number:
            writer.writerow(map(_cell, row))
        writer.writerow(map(_cell, row.values()))
    write_atomically(path, text.getvalue().encode(errors="backslashreplace"))


def write_points(record: Checkpoint, folder: Path) -> None:
    """Write `sweep.csv`."""
    write_csv(folder / "sweep.csv", point_rows(record))


def write_tables(record: Checkpoint, folder: Path) -> None:
    """Write `sweep.csv`, `users.csv` and, if the SNR is swept, `targets.csv`."""
    write_points(record, folder)
    write_csv(folder / "users.csv", user_rows(record))
    if targets := target_rows(record):
        write_csv(folder / "targets.csv", targets)
