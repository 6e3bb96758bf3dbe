"""`onebit channel`: a config's channel and transmit spectrum, in words and plots."""

import contextlib
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from precoder.names import count_of
from sims.metrics.channel_survey import Survey, spectrum_taps, survey_channel, transmit_spectrum
from sims.plots.channel import channel_figure, decibels, spectrum_figure
from sims.plots.style import method_label, save
from testbed.config import Config
from testbed.system.folders import output_folder
from testbed.system.terminal import info, warn

_PROGRESS_S = 4.0


@contextlib.contextmanager
def _progress(task: str) -> Iterator[None]:
    """Say every few seconds that this task goes on."""
    done, start = threading.Event(), time.monotonic()

    def report() -> None:
        while not done.wait(_PROGRESS_S):
            warn(f"Still {task} ({time.monotonic() - start:.0f} s)")

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield
    finally:
        done.set()
        reporter.join()


def _print_taps(survey: Survey) -> None:
    powers = survey.powers.mean(axis=1)
    info("\n Tap  Power (dB)   Share")
    for tap, power in enumerate(powers):
        lag = None if survey.timing is None else tap - survey.timing
        role = "" if lag is None or not 0 <= lag < survey.known_count else "known"
        role += ", receivers lock here" if lag == 0 else ""
        level = f"{decibels(power):.1f}" if power else "none"
        info(f"{tap:4}  {level:>10}  {power / powers.sum():6.1%}  {role}".rstrip())
    info()


def _print_figures(survey: Survey, symbol_rate_hz: float) -> None:
    users_db = (f"{round(float(db), 1) + 0.0:.1f}" for db in decibels(survey.powers.sum(axis=0)))
    info(f"Each user's power (dB): {', '.join(users_db)}")
    spread = survey.delay_spread_taps
    info(
        f"RMS delay spread of the taps: {spread:.2f} symbols "
        f"({spread / symbol_rate_hz * 1e9:,.0f} ns at {symbol_rate_hz / 1e6:g} MHz)"
    )
    tap = "their own main taps" if survey.timing is None else f"tap {survey.timing}"
    info(
        f"Timing: receivers lock to {tap}; taps known from there: {survey.known_count}. "
        f"The precoder misses {survey.early:.1%} of the power before them "
        f"and {survey.late:.1%} after."
    )
    if survey.csi_error:
        info(f"Error in the known taps: {decibels(survey.csi_error):.1f} dB of their power")
    median, high = np.percentile(survey.conditions_db, [50, 90])
    info(
        f"Condition number of H(f): median {median:.1f} dB, 90th percentile {high:.1f} dB, "
        f"worst {survey.conditions_db.max():.1f} dB"
    )


def show_channel(config: Config, out: Path | None) -> None:
    """Print the channel's figures, and save `channel` and `spectrum` plots in a new folder."""
    with _progress("reading the channel"):
        config = config.sized()
        simulator, method = config.simulator(), config.precoder.method
        advice = config.check_method(simulator.known_taps(0))
        survey = survey_channel(config)
    with output_folder(out, "channel") as folder:
        info("Simulated:")
        for phrase in simulator.describe() + config.describe_signal():
            info("  " + phrase.replace("; ", ";\n    "))
        if config.radio.backend != "loopback":
            info("The radio is not opened, so none of this is measured through it.")
        draws = simulator.model.distinct_draws
        info(
            f"Shape: {count_of(draws, 'draw') + ' of ' if draws else ''}"
            f"{count_of(len(survey.powers), 'tap')}, {count_of(simulator.users, 'user')}, "
            f"{count_of(simulator.antennas, 'antenna')}. "
            f"Means over {count_of(survey.blocks, 'block')}:"
        )
        _print_taps(survey)
        _print_figures(survey, config.channel.symbol_rate_hz)
        for warning in filter(None, [*config.warnings(simulator), advice]):
            warn(f"warning: {warning}")
        with _progress("plotting the channel"):
            title = simulator.model.summary.partition("; ")[0].removesuffix(")")
            save(channel_figure(survey, title + ")" * ("(" in title)), folder / "channel")
        with _progress(f"running {method_label(method)} for the transmit spectrum"):
            spectrum = transmit_spectrum(config)
        most = spectrum_taps(simulator.users)
        told = f", told of the {count_of(most, 'strongest tap')}" * (simulator.known_count > most)
        info(
            f"Transmit spectrum of {method_label(method)}{told}, before any filter: "
            f"{spectrum.out_of_band:.1%} of the power is out of band; "
            f"ACLR {spectrum.aclr_db:.1f} dB"
        )
        save(spectrum_figure(spectrum, method), folder / "spectrum")
    info(f"\nPlots in {folder}: channel and spectrum, as .png and .pdf")
