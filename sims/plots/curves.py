"""BER curves with their intervals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from precoder.registry import short_names
from sims.metrics.tally import Estimate
from sims.plots.style import ber_axis, literal, method_label, method_styles, new_figure
from sims.sweep.record import OPTION, Checkpoint, Measured
from sims.sweep.tables import METHOD, SNR, grouped

FLOOR = 1e-8
"""Exact curves fall for ever; the axis stops here unless a whole plot lies lower."""
MAX_PLOTS = 12
_DASHES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))
# Shapes that differ even when they are small and grey. A triangle that points down marks a bound.
_PRINT_MARKERS = ("o", "s", "^", "D", "x", "*", "+", "<", "P", ">", "X")
_BOUND = "no error seen: upper bound"
_AXIS_LABELS = {
    SNR: "SNR (dB)",
    METHOD: "Method",
    "channel.taps": "Channel taps L",
    "link.antennas": "Antennas N",
    "link.users": "Users K",
    "link.order": "Modulation order M",
}


@dataclass(frozen=True)
class Curve:
    """One line. Lines of one method differ by `variant`: 0 is solid, 1 dashed, and so on."""

    method: str
    label: str
    x: Sequence[float]
    estimates: Sequence[Estimate]
    variant: int = 0
    literal: bool = True
    """Whether the label is plain text. One that a user set for a figure may hold math."""


def _styles(curves: Sequence[Curve], joined: bool, for_print: bool) -> list[dict[str, Any]]:
    by_method, styles = method_styles(curve.method for curve in curves), []
    crowded = any(curve.variant >= len(_DASHES) for curve in curves)
    for number, curve in enumerate(curves):
        style = dict(by_method[curve.method])
        shade = 1 - 0.12 * (curve.variant % len(_DASHES))
        style["color"] = tuple(shade * part for part in to_rgb(style["color"]))
        style["linestyle"] = _DASHES[curve.variant % len(_DASHES)] if joined else "none"
        if for_print or crowded:
            style["marker"] = _PRINT_MARKERS[number % len(_PRINT_MARKERS)]
        hollow = (number if for_print else curve.variant) % 2
        style["markerfacecolor"] = "white" if hollow else style["color"]
        size = 0.8 if for_print else 1.0
        style["markersize"] = size * (8 if style["marker"] == "*" else 5)
        styles.append(style | {"linewidth": 1.3 * size, "markeredgewidth": size})
    return styles


def draw_curves(
    axes: Axes, curves: Sequence[Curve], joined: bool = True, for_print: bool = False
) -> list[Line2D]:
    """Draw curves on a BER axis, and return the handles for a legend.

    A point that was not run leaves a gap. One where no error was counted is an open triangle at
    its upper bound, on a dotted line that stands for the interval down to zero.
    """
    handles, bounded = [], False
    bottom, top = _ber_limits([estimate for curve in curves for estimate in curve.estimates])
    if axes.has_data() and axes.get_yscale() == "log":  # what is already there stays in view
        bottom, top = min(bottom, axes.get_ylim()[0]), max(top, axes.get_ylim()[1])
    for curve, style in zip(curves, _styles(curves, joined, for_print), strict=True):
        order = np.argsort(curve.x)
        x, estimates = np.asarray(curve.x, float)[order], [curve.estimates[i] for i in order]
        ber, low, high = np.array([(e.ber or np.nan, e.low, e.high) for e in estimates]).T
        label = literal(curve.label, 44) if curve.literal else curve.label
        label = " " * label.startswith("_") + label  # Matplotlib hides labels that start with _
        every = max(len(x) // (15 if for_print else 40), 1)
        handles += axes.plot(x, ber, markevery=every, label=label, zorder=3, **style)
        arms = np.where(ber >= bottom, np.maximum([ber - low, high - ber], 0), np.nan)
        bars = {"elinewidth": 0.5, "capsize": 0} if for_print else {"elinewidth": 0.8, "capsize": 2}
        axes.errorbar(x, ber, arms, fmt="none", ecolor=style["color"], **bars)  # type: ignore[arg-type]
        clean = np.array([_is_bound(estimate) for estimate in estimates])
        axes.plot(x[clean], high[clean], "v", color=style["color"], markerfacecolor="none")
        axes.vlines(x[clean], bottom, high[clean], style["color"], ":", linewidth=0.6)
        bounded |= bool(clean.any())
    if bounded:
        handles += axes.plot([], [], ls="none", marker="v", color="0.3", mfc="none", label=_BOUND)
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


def value_texts(key: str, values: Iterable[object]) -> list[str]:
    """`value_text` for a column of values. Files of one name keep enough of their folders."""
    values = list(values)
    if key not in (METHOD, "channel.path"):
        return [value_text(key, value) for value in values]
    short = short_names(map(str, values))
    return [short[str(value)] for value in values]


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


class Layout:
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
        self._variant_keys = [key for key in varied if key not in (self.x, METHOD)]
        self.variants = grouped(record.points, self._variant_keys)
        self.ticks = self.values.get(self.x) or [record.points[0].setting(self.x)]
        self._methods = short_names(str(point.setting(METHOD)) for point in record.points)

    def text(self, key: str, value: object) -> str:
        """The value as a label that tells it from the key's other values."""
        if key == METHOD and value in self._methods:
            return self._methods[str(value)]
        values = self.values.get(key, [value])
        return value_texts(key, values)[values.index(value)]

    def variant_name(self, point: Measured, of_its_method: bool = False) -> str:
        """The point's variant; if asked, without the options that its method does not have."""
        return ", ".join(
            f"{key.rpartition('.')[2]} = {self.text(key, point.values[key])}"
            for key in self._variant_keys
            if not (of_its_method and key.startswith(OPTION)) or key in point.settings
        )

    def lines(self, variants: list[list[Measured]]) -> list[tuple[Curve, list[Measured]]]:
        """The curves of these variants on one plot, each with its points."""
        groups: dict[tuple[str, str], list[Measured]] = {}
        for points in (group for members in variants for group in grouped(members, self.by_method)):
            name = self.variant_name(points[0], of_its_method=True) if len(variants) > 1 else ""
            groups.setdefault((str(points[0].setting(METHOD)), name), points)
        methods = list(dict.fromkeys(method for method, _ in groups))
        groups = dict(sorted(groups.items(), key=lambda group: methods.index(group[0][0])))
        lines = []
        for number, ((method, name), points) in enumerate(groups.items()):
            label = self.text(METHOD, method) + f", {name}" * bool(name)
            beside = 0.0 if self.numeric or self.x == METHOD else (number + 0.5) / len(groups) - 0.5
            x = [self._position(point) + 0.6 * beside for point in points]
            variant = [other for owner, other in groups if owner == method].index(name)
            estimates = [point.estimate() for point in points]
            lines.append((Curve(method, label, x, estimates, variant), points))
        return lines

    def _position(self, point: Measured) -> float:
        value = point.values.get(self.x, self.ticks[0])
        return float(value) if self.numeric else self.ticks.index(value)

    def mark_x_axis(self, axes: Axes) -> None:
        """Give the horizontal axis its label, scale and ticks."""
        ticks = self.ticks
        axes.set_xlabel(literal(_AXIS_LABELS.get(self.x, self.x)))
        if not self.numeric:
            labels = [literal(self.text(self.x, tick), 24) for tick in ticks]
            slanted = sum(map(len, labels)) > 45
            axes.set_xticks(range(len(ticks)), labels)
            axes.tick_params("x", labelrotation=90 if len(ticks) > 12 else 30 * slanted)
            axes.set_xlim(-0.5, len(ticks) - 0.5)
            return
        # Points that were not run still have their place on the axis.
        axes.update_datalim([(tick, 1) for tick in ticks], updatey=False)
        if not self.x.endswith("_db") and min(ticks) > 0 and max(ticks) >= 16 * min(ticks):
            axes.set_xscale("log")
            axes.set_xticks([], minor=True)
        whole = all(isinstance(tick, int) for tick in ticks)
        even = len({*np.diff(sorted(ticks)).round(9)}) == 1
        if len(ticks) <= 11 and (whole or even or axes.get_xscale() == "log"):
            axes.set_xticks(ticks, [f"{tick:g}".replace("-", "\u2212") for tick in ticks])
        elif whole and axes.get_xscale() != "log":
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.autoscale_view(scaley=False)


def sweep_figures(record: Checkpoint) -> list[Figure]:
    """BER against the SNR, or else against the first key that varies, with a line for each method
    and each value of the other keys. Too many lines are shared out over up to MAX_PLOTS figures."""
    layout = Layout(record)
    variants = layout.variants
    methods = len(layout.values[METHOD]) if layout.by_method else 1
    together = len(_DASHES) if methods == 1 else 1
    if len(variants) <= 3 and methods * len(variants) <= 12:
        together = len(variants)
    starts = range(0, len(variants), together)[:MAX_PLOTS]
    return [_figure(variants[start : start + together], layout) for start in starts]


def _figure(variants: list[list[Measured]], layout: Layout) -> Figure:
    curves = [curve for curve, _ in layout.lines(variants)]
    figure = new_figure(5.8 + min(max(len(curve.label) for curve in curves), 44) / 14, 4.4)
    axes = figure.subplots()
    handles = draw_curves(axes, curves, joined=layout.numeric)
    figure.legend(handles=handles, loc="outside right upper", frameon=False, fontsize="small")
    layout.mark_x_axis(axes)
    if len(variants) == 1 and (name := layout.variant_name(variants[0][0])):
        axes.set_title(literal(name), fontsize="medium")
    return figure
