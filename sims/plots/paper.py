"""Results on a figure of the user's own, and a sweep as a figure for a paper."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from precoder.names import hint
from sdr.files import write_atomically
from sims.metrics.tally import Estimate
from sims.plots.curves import Curve, Layout, draw_curves
from sims.plots.style import footnote, method_label, new_figure
from sims.sweep.record import Checkpoint, Measured
from sims.sweep.tables import METHOD, rows_of, write_csv

_PRINT = {
    "font.family": "STIXGeneral",  # like Times, and it comes with Matplotlib
    "mathtext.fontset": "stix",
    "text.usetex": False,
    "font.size": 8,
    "axes.linewidth": 0.6,
    "savefig.bbox": "standard",  # "tight" would change the width
}
_Lines = list[tuple[Curve, list[Measured]]]


def _named(lines: _Lines, layout: Layout, labels: Mapping[str, str]) -> _Lines:
    """The lines with the user's labels, each given for a whole curve or for its method."""
    known: dict[str, None] = {}
    named = []
    for curve, points in lines:
        method = layout.text(METHOD, curve.method)
        known |= dict.fromkeys([method, curve.label])
        if curve.label in labels:
            curve = replace(curve, label=labels[curve.label], literal=False)
        elif method in labels:
            rest = curve.label.removeprefix(method).replace("$", r"\$")
            curve = replace(curve, label=labels[method] + rest, literal=False)
        named.append((curve, points))
    for name in labels.keys() - known.keys():
        raise ValueError(f"no method or curve is called {name!r}; {hint(name, known)}")
    return named


def _draw(
    record: Checkpoint,
    axes: Axes,
    labels: Mapping[str, str],
    xlabel: str | None,
    ylabel: str | None,
    for_print: bool = False,
) -> _Lines:
    layout = Layout(record)
    lines = _named(layout.lines(layout.variants), layout, labels)
    curves = [curve for curve, _ in lines]
    draw_curves(axes, curves, layout.numeric, for_print)
    layout.mark_x_axis(axes)
    axes.set_xlabel(axes.get_xlabel() if xlabel is None else xlabel)
    axes.set_ylabel(axes.get_ylabel() if ylabel is None else ylabel)
    return lines


def _small_print(record: Checkpoint) -> str:
    return f"Incomplete ({record.status}). " * (record.status != "complete") + record.origin


def _finish(axes: Axes, is_ours: bool, small_print: str) -> Figure:
    figure = cast(Figure, axes.get_figure(root=True))
    if is_ours:
        figure.legend(loc="outside right upper", frameon=False, fontsize="small")
        return footnote(figure, small_print)
    axes.legend(fontsize="small")
    return figure


def plot_sweep(
    record: Checkpoint,
    axes: Axes | None,
    labels: Mapping[str, str],
    xlabel: str | None,
    ylabel: str | None,
) -> Figure:
    """All of a sweep's curves on `axes`, or on a new figure."""
    target = axes or new_figure(7.2, 4.2).subplots()
    _draw(record, target, labels, xlabel, ylabel)
    return _finish(target, axes is None, _small_print(record))


def plot_users(users: Sequence[Estimate], method: str, origin: str, axes: Axes | None) -> Figure:
    """The BER of each user of a run on `axes`, or on a new figure."""
    target = axes or new_figure(6.4, 3.6).subplots()
    draw_curves(target, [Curve(method, method_label(method), range(len(users)), users)], False)
    target.set(xlabel="User", xlim=(-0.5, len(users) - 0.5))
    target.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return _finish(target, axes is None, origin)


def _add_legend(figure: Figure, axes: Axes) -> None:
    """Put the legend in a corner that no curve crosses, or else above the axes."""
    for corner in ("lower left", "upper right", "lower right", "upper left"):
        legend = axes.legend(loc=corner, fontsize=7, handlelength=2.6, labelspacing=0.25)
        figure.draw_without_rendering()
        box = legend.get_window_extent()
        paths = (line.get_transform().transform_path(line.get_path()) for line in axes.lines)
        near = box.padded(0.04 * figure.dpi)  # markers reach beyond their line
        is_free = not any(len(path) and path.intersects_bbox(near, False) for path in paths)
        if is_free and box.width < axes.bbox.width and box.height < axes.bbox.height:
            return
    legend.remove()
    columns = max(int(figure.bbox.width / (box.width + 0.15 * figure.dpi)), 1)
    figure.set_figheight(figure.get_figheight() + 0.15 * -(-len(legend.get_texts()) // columns))
    figure.legend(loc="outside upper center", ncols=columns, fontsize=7, frameon=False)


def _check_paths(path: Path, data: Path) -> None:
    if path.suffix.lower() != ".pdf":
        raise ValueError(f"the figure's file must end in .pdf, not {path.name!r}")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")
    if data.exists():
        with data.open(errors="replace") as file:
            if next(csv.reader(file), [""])[:1] != ["curve"]:
                raise ValueError(f"the figure's data would overwrite {data}. Choose another name")


def save_paper_figure(
    record: Checkpoint,
    path: Path,
    labels: Mapping[str, str],
    xlabel: str | None,
    ylabel: str | None,
    width_inches: float,
    min_ber: float | None,
) -> Figure:
    """Write a PDF of exactly this width, and the plotted numbers as a CSV file beside it.

    The PDF's subject says what was simulated, as there is no room for it on the page.
    """
    _check_paths(path, data := path.with_suffix(".csv"))
    if not 1.5 <= width_inches <= 20:
        raise ValueError(f"the width must be from 1.5 to 20 inches, not {width_inches}")
    with matplotlib.rc_context(_PRINT):  # type: ignore[arg-type]
        figure = new_figure(width_inches, min(0.75 * width_inches, 3.6))
        axes = figure.subplots()
        lines = _draw(record, axes, labels, xlabel, ylabel, for_print=True)
        if min_ber is not None:
            if not 0 < min_ber < (top := axes.get_ylim()[1]):
                raise ValueError(f"the least BER must be between 0 and {top:.2g}, not {min_ber}")
            axes.set_ylim(bottom=min_ber)
        if record.status != "complete":
            axes.set_title(f"Incomplete ({record.status})", fontsize="small")
        _add_legend(figure, axes)
        metadata = {"CreationDate": None, "Subject": _small_print(record)}
        figure.savefig(content := io.BytesIO(), format="pdf", metadata=metadata)
    write_atomically(path, content.getvalue())
    names = (curve.label for curve, points in lines for _ in points)
    rows = rows_of([point for _, points in lines for point in points])
    write_csv(data, ({"curve": name, **row} for name, row in zip(names, rows, strict=True)))
    return figure
