"""The plots of one run: where the samples fell, and each user's BER."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from precoder.arrays import Complex, Ints, Samples
from precoder.constellations.base import Constellation
from sims.metrics.tally import Estimate
from sims.plots.curves import Curve, draw_curves
from sims.plots.style import literal, method_label, method_style, new_figure

MAX_PANELS = 64


def draw_constellation(
    axes: Axes,
    samples: Samples | Complex,
    symbols: Ints,
    constellation: Constellation,
    method: str,
    reach: float,
    centre: complex = 0,
    scale: float = 1.0,
) -> None:
    """Draw samples and the decision boundaries in a square of half-width `reach`.

    The square is multiplied by `scale` and moved to `centre`. A symbol error is a black cross.
    """
    ends = centre + scale * constellation.boundaries(reach)
    edges = list(np.stack([ends.real, ends.imag], axis=-1))
    axes.add_collection(LineCollection(edges, colors="0.45", linewidths=0.5, zorder=3))
    wrong = constellation.decide(samples.astype(np.complex128)) != symbols
    samples = samples * scale
    right_at, wrong_at = samples[~wrong] + centre, samples[wrong] + centre
    dots = {"ms": 2.5, "mew": 0, "alpha": 0.55, "color": method_style(method)["color"]}
    axes.plot(right_at.real, right_at.imag, ".", rasterized=len(right_at) > 20_000, **dots)
    axes.plot(wrong_at.real, wrong_at.imag, "x", ms=3, mew=0.6, color="black")
    axes.set_aspect("equal")


def constellation_figure(
    samples: Samples, symbols: Ints, constellation: Constellation, method: str
) -> Figure:
    """A panel for each of the first MAX_PANELS users, from samples and symbols [slot, user].

    The panels are tiles of one Axes, since 64 Axes would take many seconds to lay out.
    """
    users = min(samples.shape[1], MAX_PANELS)
    columns = users if users <= 4 else max(math.ceil(math.sqrt(users)), 4)
    rows = math.ceil(users / columns)
    side = min(3.6, 11 / columns)
    figure = new_figure(max(side * columns, 5.5), side * rows + 0.6)
    axes = figure.subplots()
    for user in range(users):
        kept = np.flatnonzero(np.isfinite(samples[:, user]))[: 40_000 // users]
        points = samples[kept, user].astype(np.complex128)
        # Path loss and radio gain make users' scales differ.
        radius = np.abs(points.view(np.float64)).max(initial=0) or 1.0
        radius = max(radius, 1.3) if constellation.has_gain else radius
        centre = complex(2.15 * (user % columns), -2.35 * (user // columns))
        sent = symbols[kept, user]
        draw_constellation(axes, points, sent, constellation, method, radius, centre, 1 / radius)
        frame = centre + np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j, 1 + 1j])
        axes.plot(frame.real, frame.imag, color="0.3", linewidth=0.6)
        label = f"user {user} (±{radius:.2g})"
        axes.text(centre.real, centre.imag + 1.05, label, ha="center", size=9 if users < 17 else 7)
    axes.set(xlim=(-1.05, 2.15 * columns - 1.1), ylim=(1.3 - 2.35 * rows, 1.25))
    axes.set_axis_off()
    some = f", first {users} of {samples.shape[1]} users" if users < samples.shape[1] else ""
    title = f"{literal(method_label(method))}: received {constellation} with noise{some}"
    figure.suptitle(
        f"{title}\nLines are decision boundaries; crosses are symbol errors", size="medium"
    )
    return figure


def user_ber_figure(users: Sequence[Estimate], total: Estimate, method: str) -> Figure:
    """Each user's BER with its interval, over a band for all users together."""
    figure = new_figure(min(6 + len(users) / 14, 12), 4.0)
    axes = figure.subplots()
    curve = Curve(method, f"{method_label(method)}, 95% interval", range(len(users)), users)
    handles = draw_curves(axes, [curve], joined=False)
    if total.ber:
        axes.axhspan(total.low, total.high, color="0.5", alpha=0.15, linewidth=0)
        handles.append(axes.axhline(total.ber, color="0.3", ls="--", lw=1, label="all users"))
        bottom, top = axes.get_ylim()
        axes.set_ylim(min(bottom, total.ber / 1.5), top)
    if not total.bits:
        axes.text(0.5, 0.5, "no bits were counted", ha="center", transform=axes.transAxes)
    axes.set(xlabel="User", xlim=(-0.6, len(users) - 0.4))
    axes.xaxis.set_major_locator(MaxNLocator(16, integer=True, min_n_ticks=1))
    figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False, fontsize=8)
    return figure


def subcarrier_figure(curves: Sequence[tuple[str, str, Sequence[float]]], title: str) -> Figure:
    """The error on each subcarrier, from (method, label, errors in rising frequency)."""
    figure = new_figure(7.5, 3.8)
    axes = figure.subplots()
    for number, (method, label, errors) in enumerate(curves):
        repeats = sum(other[0] == method for other in curves[:number])
        axes.plot(
            np.fft.fftshift(np.fft.fftfreq(len(errors))),
            10 * np.log10(np.maximum(errors, 1e-6)),
            color=method_style(method)["color"],
            alpha=0.6**repeats,
            linewidth=0.9,
            label=literal(label, 32),
        )
    axes.set(xlabel="Subcarrier / FFT size", ylabel="Error power / symbol power (dB)")
    axes.set_title(title, fontsize="medium")
    axes.grid(color="0.85", linewidth=0.6)
    figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    return figure
