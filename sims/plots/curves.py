"""BER curves with their intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from sims.metrics.tally import Estimate
from sims.plots.style import ber_axis, literal, method_label, method_style, new_figure
from sims.sweep.record import Checkpoint, Measured
from sims.sweep.tables import METHOD, SNR, grouped

FLOOR = 1e-8
"""Exact curves fall for ever; the axis stops here unless a whole plot lies lower."""
MAX_PLOTS = 12
_DASHES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))
_AXIS_LABELS = {
    SNR: "SNR (dB)",
    METHOD: "Method",
    "channel.taps": "Channel taps L",
    "link.antennas": "Antennas N",
    "link.users": "Users K",
    "link.order": "PSK order D",
}


@dataclass(frozen=True)
class Curve:
    """One line. Lines of one method differ by `variant`: 0 is solid, 1 dashed, and so on."""

    method: str
    label: str
    x: Sequence[float]
    estimates: Sequence[Estimate]
    variant: int = 0


def draw_curves(axes: Axes, curves: Sequence[Curve], joined: bool = True) -> list[Line2D]:
    """Draw curves on a BER axis, and give the handles for a legend.

    A point that was not run leaves a gap. One where no error was counted is an open triangle at
    its upper bound, on a dotted line that stands for the interval down to zero.
    """
    handles, bounded = [], False
    bottom, top = _ber_limits([estimate for curve in curves for estimate in curve.estimates])
    for curve in curves:
        style = method_style(curve.method)
        shade = 1 - 0.12 * (curve.variant % len(_DASHES))
        style["color"] = tuple(shade * part for part in to_rgb(style["color"]))
        style["linestyle"] = _DASHES[curve.variant % len(_DASHES)] if joined else "none"
        style["markerfacecolor"] = "white" if curve.variant % 2 else style["color"]
        style |= {"markersize": 8 if style["marker"] == "*" else 5, "linewidth": 1.3}
        handles.append(Line2D([], [], label=literal(curve.label, 36), **style))

        order = np.argsort(curve.x)
        x, estimates = np.asarray(curve.x, float)[order], [curve.estimates[i] for i in order]
        ber, low, high = np.array([(e.ber or np.nan, e.low, e.high) for e in estimates]).T
        axes.plot(x, ber, markevery=max(len(x) // 40, 1), **style)
        arms = np.where(ber >= bottom, np.maximum([ber - low, high - ber], 0), np.nan)
        axes.errorbar(x, ber, arms, fmt="none", ecolor=style["color"], elinewidth=0.8, capsize=2)
        clean = np.array([_is_bound(estimate) for estimate in estimates])
        axes.plot(x[clean], high[clean], "v", color=style["color"], markerfacecolor="none")
        axes.vlines(x[clean], bottom, high[clean], style["color"], ":", linewidth=0.6)
        bounded |= bool(clean.any())
    if bounded:
        label = "no error seen: upper bound"
        handles.append(Line2D([], [], ls="none", marker="v", color="0.3", mfc="none", label=label))
    axes.set_ylim(bottom, top)
    ber_axis(axes)
    return handles


def _is_bound(estimate: Estimate) -> bool:
    """No error was counted. An exact BER of zero is only too small for a float: off the axis."""
    return estimate.ber == 0 and isinstance(estimate.errors, int)


def _ber_limits(estimates: Sequence[Estimate]) -> tuple[float, float]:
    points = [(e.ber, e.low, e.high) for e in estimates if e.ber]
    points += [(e.high, e.high / 2, e.high) for e in estimates if _is_bound(e)]
    if not points:
        return FLOOR, 1.0
    ber, low, high = np.array(points).T
    floor = FLOOR if ber.max() > 100 * FLOOR else max(ber.max() * 1e-6, 1e-300)
    bottom = max(np.maximum(low, ber / 10).min() / 1.5, floor)
    top = min(1.5 * high[ber >= floor].max(initial=floor), 1.0)
    return min(bottom, top / 10), top


def value_text(key: str, value: object) -> str:
    """A setting's value, short enough for a label."""
    if isinstance(value, str):
        return method_label(value) if key in (METHOD, "channel.path") else value
    if isinstance(value, list):
        return "/".join(value_text(key, item) for item in value)
    return f"{value:g}" if isinstance(value, float) else str(value)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


class _Layout:
    """The part that each swept key plays: the horizontal axis, the colour, or a variant."""

    def __init__(self, record: Checkpoint) -> None:
        self.values = {
            key: [group[0].values[key] for group in grouped(record.points, [key])]
            for key in record.keys
        }
        varied = [key for key, values in self.values.items() if len(values) > 1]
        numeric = [k for k in varied if k != "seed" and all(map(_is_number, self.values[k]))]
        choices = [k for k in numeric if k == SNR] + numeric + [k for k in varied if k != METHOD]
        self.x = (choices or varied or [SNR])[0]
        self.numeric = self.x in numeric
        self.by_method = [METHOD] if METHOD in varied else []
        self.variants = [key for key in varied if key not in (self.x, METHOD)]
        self.ticks = self.values.get(self.x) or [record.points[0].setting(self.x)]

    def text(self, key: str, value: object) -> str:
        """Files of one name in two folders keep their folders."""
        short = [value_text(key, other) for other in self.values.get(key, [])]
        return str(value) if short.count(value_text(key, value)) > 1 else value_text(key, value)

    def variant_name(self, point: Measured) -> str:
        return ", ".join(
            f"{key.rpartition('.')[2]} = {self.text(key, point.values[key])}"
            for key in self.variants
        )

    def position(self, point: Measured) -> float:
        value = point.values.get(self.x, self.ticks[0])
        return float(value) if self.numeric else self.ticks.index(value)


def sweep_figures(record: Checkpoint) -> list[Figure]:
    """BER against the SNR, or else against the first key that varies, with a line for each method
    and each value of the other keys. Too many lines are shared out over up to MAX_PLOTS figures."""
    layout = _Layout(record)
    variants = grouped(record.points, layout.variants)
    methods = len(layout.values[METHOD]) if layout.by_method else 1
    together = len(_DASHES) if methods == 1 else 1
    if len(variants) <= 3 and methods * len(variants) <= 12:
        together = len(variants)
    starts = range(0, len(variants), together)[:MAX_PLOTS]
    return [_figure(variants[start : start + together], layout) for start in starts]


def _figure(variants: list[list[Measured]], layout: _Layout) -> Figure:
    groups = [
        (variant, points)
        for variant, members in enumerate(variants)
        for points in grouped(members, layout.by_method)
    ]
    curves = []
    for number, (variant, points) in enumerate(groups):
        method = str(points[0].setting(METHOD))
        label = layout.text(METHOD, method)
        if len(variants) > 1:
            label += f", {layout.variant_name(points[0])}"
        beside = 0.0 if layout.numeric or layout.x == METHOD else (number + 0.5) / len(groups) - 0.5
        x = [layout.position(point) + 0.6 * beside for point in points]
        curves.append(Curve(method, label, x, [p.tally.estimate() for p in points], variant))

    figure = new_figure(5.8 + min(max(len(curve.label) for curve in curves), 36) / 14, 4.4)
    axes = figure.subplots()
    handles = draw_curves(axes, curves, joined=layout.numeric)
    figure.legend(handles=handles, loc="outside right upper", frameon=False, fontsize="small")
    axes.set_xlabel(literal(_AXIS_LABELS.get(layout.x, layout.x)))
    _mark_x_axis(axes, layout)
    if len(variants) == 1 and layout.variants:
        axes.set_title(literal(layout.variant_name(variants[0][0])), fontsize="medium")
    return figure


def _mark_x_axis(axes: Axes, layout: _Layout) -> None:
    ticks = layout.ticks
    if not layout.numeric:
        labels = [literal(layout.text(layout.x, tick), 24) for tick in ticks]
        slanted = sum(map(len, labels)) > 45
        axes.set_xticks(range(len(ticks)), labels)
        axes.tick_params("x", labelrotation=90 if len(ticks) > 12 else 30 * slanted)
        axes.set_xlim(-0.5, len(ticks) - 0.5)
        return
    # Points that were not run still have their place on the axis.
    axes.update_datalim([(tick, 1) for tick in ticks], updatey=False)
    if not layout.x.endswith("_db") and min(ticks) > 0 and max(ticks) >= 16 * min(ticks):
        axes.set_xscale("log")
        axes.set_xticks([], minor=True)
    whole = all(isinstance(tick, int) for tick in ticks)
    if len(ticks) <= 10 and (whole or axes.get_xscale() == "log"):
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    elif whole and axes.get_xscale() != "log":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.autoscale_view(scaley=False)
