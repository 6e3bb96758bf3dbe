"""What was done to a channel file, in words, and what is doubtful about it."""

import math

import numpy as np

from precoder.arrays import Bits
from precoder.names import count_of
from sdr.channels.alignment.dataset import ChannelDataset
from sdr.channels.alignment.subcarriers import runs

_MOST_RUNS_NAMED = 6
_MANY_UNUSED = 0.25
_LITTLE_KEPT = 0.9
_MUCH_NOISE = 0.2
_ALIKE = 0.9


def _ranges(marked: Bits) -> str:
    """The marked places, as `channel.unused_subcarriers` takes them.

    >>> _ranges(np.array([True, True, False, True]))
    '0-1,3'
    """
    words = [f"{a}-{b - 1}" if b - a > 1 else str(a) for a, b in runs(marked)]
    return ",".join(words[:_MOST_RUNS_NAMED]) + (",..." if len(words) > _MOST_RUNS_NAMED else "")


def _percent(share: float) -> str:
    """Rounded down, so that 100% means all."""
    return f"{math.floor(share * 1000 + 1e-6) / 10:g}%"


def _timing(dataset: ChannelDataset) -> str | None:
    reader, delays = dataset.reader, dataset.survey.delays
    if reader.as_saved:
        return "taps as saved, because channel.timing names one"
    if reader.draws.kind == "path":
        return f"each user's time of flight removed, main tap at {dataset.survey.before}"
    if np.all(delays == dataset.survey.before):
        return None
    low, high = (f"{round(float(delay), 2) + 0.0:g}" for delay in (delays.min(), delays.max()))
    span = low if low == high else f"{low} to {high}"
    return f"each user's main tap moved from delay {span} to tap {dataset.survey.before}"


def _trimmed(dataset: ChannelDataset) -> str | None:
    draws, survey = dataset.reader.draws, dataset.survey
    taps, what = len(survey.profile), "faint taps trimmed"
    partial = survey.examined < draws.count - len(survey.blocked)
    if survey.span > taps:
        what = f"paths up to {survey.span:,.0f} symbols late trimmed"
    elif survey.kept.min() > 1 - 1e-9 and draws.length <= taps and not partial:
        return None
    sample = f" in a sample of {count_of(survey.examined, 'draw')}" * partial
    return f"{what}, and the worst user{sample} keeps {_percent(survey.kept.min())} of its power"


def describe(dataset: ChannelDataset) -> list[str]:
    """A phrase for each thing that was grouped, filled, aligned, trimmed or skipped."""
    reader, survey = dataset.reader, dataset.survey
    draws, notes = reader.draws, []
    if dataset.group > 1:
        notes.append(f"single-user draws grouped in {dataset.group}s, far apart in the file")
    if reader.unused is not None and reader.unused.any():
        filled = count_of(int(reader.unused.sum()), "unused subcarrier")
        notes.append(f"{filled} filled: {_ranges(reader.unused)}")
    if timing := _timing(dataset):
        notes.append(timing)
    if survey.noise.max() >= 5e-4:
        notes.append(f"a noise floor of up to {survey.noise.max():.1%} of a user's power removed")
    if trimmed := _trimmed(dataset):
        notes.append(trimmed)
    if len(survey.blocked):
        skipped = f"{len(survey.blocked):,} of {count_of(survey.scanned, 'draw')}"
        notes.append(f"{skipped} skipped, because a user has no signal")
        if survey.scanned < draws.count:
            notes[-1] += ", and any other such draw replaced by the next"
    return notes


def _likeness(dataset: ChannelDataset, index: int) -> float:
    """The greatest correlation between two users of a realisation."""
    taps = dataset.taps(index)
    users = np.moveaxis(taps, 1, 0).reshape(taps.shape[1], -1)
    users = users / np.linalg.norm(users, axis=1, keepdims=True)
    return float(np.abs(np.triu(users @ users.conj().T, 1)).max())


def doubts(dataset: ChannelDataset) -> list[str]:
    """Reasons to think that the file does not give the channel that its user means."""
    reader, survey = dataset.reader, dataset.survey
    name, warnings = reader.draws.path.name, []
    if reader.real:
        warnings.append(
            f"{name} has real values, so the channel has no phase. Magnitudes or decibels are not "
            "enough for precoding. If the imaginary part is saved apart, name it in "
            "channel.imaginary, or name an iq axis"
        )
    if reader.unused is not None and reader.unused.any():
        rising = np.fft.fftshift(reader.in_fft_order(reader.unused, 0))
        middle = len(rising) // 2
        if rising[middle - 2 : middle + 3].all() and not rising[1]:
            other = "bin" if reader.draws.kind == "subcarrier" else "subcarrier"
            warnings.append(
                f"{name} has a guard band at zero frequency. Its frequency axis is probably in "
                f"the other order: name it {other} in channel.axes"
            )
        if rising.mean() > _MANY_UNUSED:
            warnings.append(
                f"{rising.mean():.0%} of the subcarriers of {name} are unused. The channel there "
                "is an estimate, which matters unless the link is OFDM on the used ones. To make "
                "the used band the symbol rate, save only that band"
            )
    if survey.kept.min() < _LITTLE_KEPT:
        warnings.append(
            f"a user of {name} keeps only {_percent(survey.kept.min())} of its power in "
            f"{count_of(len(survey.profile), 'tap')}. Use a narrower band or a lower "
            "channel.symbol_rate_hz, or check channel.axes"
        )
    if survey.noise.max() > _MUCH_NOISE:
        warnings.append(
            f"{survey.noise.max():.0%} of a user's power in {name} was taken for a noise floor "
            "and removed. Taps weaker than the floor are lost with it"
        )
    indices = np.unique(np.linspace(0, dataset.count - 1, 5).astype(int))
    if (likeness := np.median([_likeness(dataset, int(index)) for index in indices])) > _ALIKE:
        warnings.append(
            f"users of {name} have nearly the same channel (correlation {likeness:.2f}), as "
            "neighbouring positions do. No precoder separates them well; use fewer users, or "
            "positions further apart"
        )
    return warnings
