"""`onebit study`: how the methods rank as one setting after another gets worse."""

from collections.abc import Sequence
from pathlib import Path

from rich import box

from precoder.registry import short_names
from sdr.files import write_atomically
from sims.plots.curves import Curve, draw_curves
from sims.plots.style import footnote, literal, new_figure, save
from sims.sweep.plan import make_plan
from sims.sweep.record import CHECKPOINT, Checkpoint, Measured
from sims.sweep.tables import METHOD, grouped
from testbed.config import Config
from testbed.reports.html_report import draw
from testbed.reports.tables import ber_cells, table_text
from testbed.sweeping import grid, measure
from testbed.system.folders import output_folder
from testbed.system.terminal import info

_AXIS_LABELS = {
    "channel.pilot_snr_db": "Pilot SNR (dB)",
    "channel.age_slots": "Age of the CSI (slots)",
}


def _names(points: Sequence[Measured]) -> list[str]:
    methods = [str(point.values[METHOD]) for point in points]
    return list(map(short_names(methods).__getitem__, methods))


def ranking(points: Sequence[Measured]) -> str:
    """The methods from best to worst, with `~` between neighbours whose intervals overlap."""
    scored = list(zip((p.estimate() for p in points), _names(points), strict=True))
    ranked = sorted((r for r in scored if r[0].ber is not None), key=lambda r: r[0].ber or 0.0)
    words = []
    for index, (estimate, name) in enumerate(ranked):
        if index:
            words.append("~" if estimate.low <= ranked[index - 1][0].high else "<")
        words.append(name)
    return " ".join(words)


def _ber_text(point: Measured) -> str:
    estimate = point.estimate()
    return ber_cells(estimate.ber, estimate.low, estimate.high)[0] or "not run"


def _table(key: str, record: Checkpoint) -> str:
    rows = grouped(record.points, [key])
    names = _names(rows[0])
    lines = [[key, *names, "lowest BER first"]]
    lines += [[f"{row[0].values[key]:g}", *map(_ber_text, row), ranking(row)] for row in rows]
    return table_text([[cell.replace("|", r"\|") for cell in line] for line in lines], box.MARKDOWN)


def _plot(records: dict[str, Checkpoint], stem: Path, caption: str) -> None:
    figure = new_figure(1.4 + 3.8 * len(records), 3.8)
    panels = figure.subplots(1, len(records), squeeze=False)[0]
    for axes, (key, record) in zip(panels, records.items(), strict=True):
        groups = grouped(record.points, [METHOD])
        curves = [
            Curve(
                str(points[0].values[METHOD]),
                name,
                [float(point.values[key]) for point in points],
                [point.estimate() for point in points],
            )
            for points, name in zip(groups, _names([group[0] for group in groups]), strict=True)
        ]
        handles = draw_curves(axes, curves)
        axes.set_xlabel(literal(_AXIS_LABELS.get(key, key)))
        if curves[0].x[0] > curves[0].x[-1]:  # left to right as listed: from better to worse
            axes.invert_xaxis()
    figure.legend(handles=handles, loc="outside right upper", frameon=False, fontsize="small")
    save(footnote(figure, caption), stem)


def run_study(config: Config, out: Path | None, workers: int | None) -> None:
    """Sweep the methods against each other key of `[sweep]` in turn, the rest as in `config`."""
    config = config.resuming(out)
    methods = config.sweep.get(METHOD, [config.precoder.method])
    varied = {key: values for key, values in config.sweep.items() if key != METHOD}
    if not varied or any(type(v) not in (int, float) for values in varied.values() for v in values):
        raise ValueError(
            f"a study needs keys in [sweep] besides {METHOD}, each with a list of numbers. "
            "Start from the preset `study`, or use `onebit sweep`"
        )
    parts = {
        key: config.model_copy(update={"sweep": {METHOD: methods, key: values}})
        for key, values in varied.items()
    }
    for part in parts.values():  # bad input is found before anything runs
        make_plan(grid(part))
    with output_folder(out, "study", f"{next(iter(parts))}/{CHECKPOINT}") as folder:
        records = {}
        for key, part in parts.items():
            records[key], _ = measure(grid(part), folder / key, workers=workers, config=part)
            draw(folder / key)
        base = config.with_values({METHOD: "zf"}).sized()  # its CSI is every tap
        caption = (
            f"BER at an SNR of {base.link.snr_db:g} dB, with each key varied alone. "
            f"Simulated: {', '.join(base.describe(base.simulator()))}. "
            "Nothing went through a radio."
        )
        text = "\n\n".join(
            [
                caption,
                *(_table(key, record) for key, record in records.items()),
                "`~` joins neighbours whose 95% intervals overlap.",
            ]
        )
        write_atomically(folder / "study.md", text + "\n")
        _plot(records, folder / "study", caption)
    info(f"\n{text}\n\nResults in {folder}: study.md, study.png, and a sweep for each key")
