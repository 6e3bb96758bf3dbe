"""The SNR that a BER curve needs to reach a target, with its interval."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from precoder.arrays import Floats
from sims.metrics.tally import Estimate


@dataclass(frozen=True)
class Needed:
    """An SNR in dB and its 95% interval. What the curve does not show is None; `note` says why."""

    snr_db: float | None
    low_db: float | None
    high_db: float | None
    note: str = ""


def snr_for(target: float, snrs_db: Sequence[float], curve: Sequence[Estimate]) -> Needed:
    """Where the BER first falls to `target`, and where the ends of its intervals do.

    Curves are interpolated in 20 log10 Qinv(BER), which Gaussian noise alone makes a straight line
    against dB. The interval also spans what the curve may do between the points, so a coarse grid
    widens it. Nothing is extrapolated.

    >>> bers = [7.865e-2, 1.250e-2, 1.909e-4]  # BPSK, which needs 6.79 dB for 1e-3
    >>> curve = [Estimate(1, ber, ber, ber, ber) for ber in bers]
    >>> round(snr_for(1e-3, [0, 4, 8], curve).snr_db, 2)
    6.79
    """
    points = sorted(
        (x, e.ber, e.low, e.high) for x, e in zip(snrs_db, curve, strict=True) if e.bits
    )
    if not points:
        return Needed(None, None, None, "not run")
    snr, ber, low, high = np.array(points, np.float64).T
    middle, lows, highs = (_crossings(target, snr, values) for values in (ber, low, high))
    low_db, high_db = min(lows, default=None), max(highs, default=None)
    if low.min() > target:
        low_db = float(snr[-1])
    if high[0] <= target:
        high_db = float(snr[0])
    if ber[0] <= target:
        return Needed(None, None, high_db, f"already reached at {snr[0]:g} dB")
    if not middle:
        return Needed(None, low_db, None, f"not reached by {snr[-1]:g} dB")
    after = int(np.argmax(ber <= target))
    if ber[after] == 0:
        return Needed(None, low_db, high_db, f"no error seen at {snr[after]:g} dB")
    note = "the BER rises again at a higher SNR" if low[after:].max() > target else ""
    if low_db is None or high_db is None:
        note = note or "the interval is open: add blocks or SNRs"
    for x, estimate in zip(snrs_db, curve, strict=True):
        if estimate.note and x in snr[after - 1 : after + 1]:
            note = note or f"at {x:g} dB, {estimate.note}"
    return Needed(
        middle[0],
        None if low_db is None else min(low_db, *middle),
        None if high_db is None else max(high_db, *middle),
        note,
    )


def _crossings(target: float, snr: Floats, ber: Floats) -> list[float]:
    """The first fall to `target`: the best guess, then others that bracket the truth."""
    from scipy.interpolate import PchipInterpolator

    after = int(np.argmax(ber <= target))
    if after == 0:
        return []
    pair = slice(after - 1, after + 1)
    if ber[after] == 0:
        return [float(x) for x in snr[pair]]
    # The falling stretch of the curve around the crossing.
    first = after - 1 - int(after >= 2 and ber[after - 2] > ber[after - 1])
    last = after + int(after + 1 < len(ber) and 0 < ber[after + 1] < ber[after])
    x, y = snr[first : last + 1], _straightened(ber[first : last + 1])
    level, ends = _straightened(np.array([target]))[0], snr[pair]
    fine = np.linspace(ends[0], ends[1], 201)
    smooth = np.interp(level, PchipInterpolator(x, y)(fine), fine)
    # Where the straight line through each pair of neighbours meets the target.
    lines = list(x[:-1] + (level - y[:-1]) * np.diff(x) / np.maximum(np.diff(y), 1e-12))
    chord = lines.pop(after - 1 - first)
    # A curve that bends one way lies between its chord and the nearer of the lines beside it.
    if len(lines) == 2 and (lines[0] > chord) == (lines[1] > chord):
        lines = [min(lines, key=lambda line: abs(line - chord))]
    return [float(np.clip(found, ends[0], ends[1])) for found in (smooth, chord, *(lines or ends))]


def _straightened(ber: Floats) -> Floats:
    return np.asarray(20 * np.log10(-ndtri(np.minimum(ber, 0.499))))
