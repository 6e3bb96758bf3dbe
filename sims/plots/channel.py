"""A channel's tap powers and conditioning, and the transmit spectrum."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from precoder.arrays import Floats
from sims.metrics.channel_survey import Survey
from sims.metrics.spectrum import Spectrum
from sims.plots.style import literal, method_label, method_style, new_figure

_BLUE, _GREY = "#0072B2", "0.7"
_RANGE_DB = 40


def decibels(power: Floats | float) -> Floats:
    """10 log10(power), and -3000 for none."""
    return np.asarray(10 * np.log10(np.maximum(power, 1e-300)))


def _draw_taps(axes: Axes, survey: Survey) -> None:
    taps, levels = np.arange(len(survey.powers)), decibels(survey.powers.mean(axis=1))
    floor = max(levels.min() - 5, levels.max() - _RANGE_DB)
    kinds = [(taps >= 0, _BLUE, "mean over users")]
    if survey.timing is not None:
        known = (taps >= survey.timing) & (taps < survey.timing + survey.known_count)
        kinds = [(known, _BLUE, "known to the precoder"), (~known, _GREY, "not known")]
    for chosen, colour, label in kinds:
        if chosen.any():
            tops = np.where(chosen, np.maximum(levels, floor), floor)
            edges = np.arange(len(taps) + 1) - 0.5
            axes.stairs(tops, edges, baseline=floor, fill=True, color=colour, label=label)
    users = survey.powers.shape[1]
    points = decibels(survey.powers).ravel()
    axes.plot(np.repeat(taps, users), points, "k_", markersize=4, label="each user")
    axes.set(xlabel="Tap", ylabel="Mean power (dB)")
    axes.set_ylim(floor, points.max() + 0.35 * (points.max() - floor))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(frameon=False, fontsize="small", loc="upper right")


def channel_figure(survey: Survey, title: str) -> Figure:
    """The tap powers beside the distribution of the condition number."""
    figure = new_figure(8.0, 3.6)
    left, right = figure.subplots(1, 2)
    _draw_taps(left, survey)
    right.ecdf(survey.conditions_db, color=_BLUE)
    right.set(xlabel="Condition number of H(f) (dB)", ylabel="Share of blocks and frequencies")
    right.grid(color="0.85", linewidth=0.6)
    figure.suptitle(literal(title, 100), fontsize="medium")
    return figure


def spectrum_figure(spectrum: Spectrum, method: str) -> Figure:
    """The power spectral density over the band and two more on each side."""
    figure = new_figure(6.0, 3.4)
    axes = figure.subplots()
    frequencies = np.linspace(-2.5, 2.5, 1281)
    levels = decibels(spectrum.density(frequencies))
    axes.axvspan(-0.5, 0.5, color="0.92")
    axes.plot(frequencies, levels, color=method_style(method)["color"])
    axes.set(xlabel="Frequency (symbol rates)", ylabel="Power density (dB)", xlim=(-2.5, 2.5))
    axes.set_ylim(levels.max() - _RANGE_DB, levels.max() + 3)
    axes.grid(color="0.85", linewidth=0.6)
    title = (
        f"{method_label(method)}, simulated, unfiltered: {spectrum.out_of_band:.1%} out of band, "
        f"ACLR {spectrum.aclr_db:.1f} dB"
    )
    axes.set_title(literal(title, 80), fontsize="medium")
    return figure
