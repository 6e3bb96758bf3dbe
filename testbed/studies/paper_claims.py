"""The paper's five claims, each as a test on measured intervals.

A comparison holds or fails only where the 95% intervals do not overlap. The methods meet the same
channel realisations, so their errors rise and fall together, and this rule is cautious.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from precoder import safety_margin
from precoder.arrays import Bits, Complex, Ints
from sims.metrics.required_snr import snr_for
from sims.metrics.tally import Estimate, Tally

Verdict = Literal["holds", "does not hold", "undecided at this precision"]
Curves = Mapping[str, Mapping[float, Estimate]]
"""By method, then by SNR in dB or by the number of taps."""

ACTIVE = ("max-min", "max-sum-min")
LOW_SNRS_DB = {"0 to 5 dB": (0.0, 2.5, 5.0), "below 0 dB": (-5.0, -2.5)}
"""The claim does not say how low, and the verdict depends on it, so both ranges are judged."""
HIGH_SNRS_DB = (17.5, 20.0, 22.5, 25.0)
TARGET_BER = 1e-3
WELL_AHEAD_DB = 1.0
USUAL_TAPS = 3
STATEMENTS = (
    "Both active methods are well ahead of passive.",
    "max-sum-min is best at low SNR, even ahead of block.",
    "max-min is ahead of max-sum-min at high SNR.",
    "max-sum-min moves most noiseless points far out and leaves a few near the origin.",
    "At 20 dB the lead of the active methods over passive grows with L.",
)


class Span(NamedTuple):
    """An interval, or a constant."""

    low: float
    high: float


@dataclass(frozen=True)
class Finding:
    """A verdict and the numbers behind it."""

    verdict: Verdict
    numbers: list[str]


def below(first: Span | Estimate, second: Span | Estimate) -> Verdict:
    """Whether `first` is less than `second`.

    >>> below(Span(1, 2), Span(3, 4)), below(Span(3, 4), Span(1, 2)), below(Span(1, 3), Span(2, 4))
    ('holds', 'does not hold', 'undecided at this precision')
    """
    if first.high < second.low:
        return "holds"
    return "does not hold" if first.low > second.high else "undecided at this precision"


def all_of(verdicts: Iterable[Verdict]) -> Verdict:
    """One failure refutes a claim, and one open part leaves it open."""
    found = set(verdicts)
    if "does not hold" in found:
        return "does not hold"
    return "holds" if found == {"holds"} else "undecided at this precision"


def _text(estimate: Estimate, form: str = ".2e") -> str:
    return f"{estimate.ber:{form}} ({estimate.low:{form}} to {estimate.high:{form}})"


def _needed(curves: Curves, method: str, target: float) -> tuple[Span, str]:
    """The SNR in dB that a method needs for a BER, and a line that says so."""
    needed = snr_for(target, list(curves[method]), list(curves[method].values()))
    span = Span(
        -np.inf if needed.low_db is None else needed.low_db,
        np.inf if needed.high_db is None else needed.high_db,
    )
    found = needed.note if needed.snr_db is None else f"{needed.snr_db:.2f} dB"
    return span, f"{method}, BER {target:.0e}: {found} ({span.low:.2f} to {span.high:.2f})"


def active_ahead(curves: Curves) -> Finding:
    """Claim 1: each active method reaches TARGET_BER with WELL_AHEAD_DB less SNR than passive."""
    spans, numbers = zip(
        *(_needed(curves, m, TARGET_BER) for m in ("passive", *ACTIVE)), strict=True
    )
    bar = Span(*(snr_db - WELL_AHEAD_DB for snr_db in spans[0]))
    return Finding(all_of(below(span, bar) for span in spans[1:]), list(numbers))


def ahead_of_all(curves: Curves, method: str, snrs_db: Sequence[float]) -> Finding:
    """Claim 2: `method` has a lower BER than every other in `curves`, at each of these SNRs."""
    verdicts, numbers = [], []
    for snr_db in snrs_db:
        others = {name: curve[snr_db] for name, curve in curves.items()}
        ours = others.pop(method)
        verdicts += [below(ours, other) for other in others.values()]
        best = min(others, key=lambda name: others[name].ber or 0)
        numbers.append(f"{snr_db:g} dB: {method} {_text(ours)}, {best} {_text(others[best])}")
    return Finding(all_of(verdicts), numbers)


def max_min_ahead_at_high_snr(curves: Curves) -> Finding:
    """Claim 3: max-min has the lower BER of the two at each of HIGH_SNRS_DB."""
    found = ahead_of_all({method: curves[method] for method in ACTIVE}, "max-min", HIGH_SNRS_DB)
    return Finding(found.verdict, found.numbers + [_needed(curves, m, 1e-4)[1] for m in ACTIVE])


def far_out_but_a_few(clean: Mapping[str, Complex], symbols: Ints, order: int) -> Finding:
    """Claim 4, from each method's noiseless samples and their symbols, [block, slot, user].

    Far out is a safety margin above max-min's median: more than half must be. Near the origin is
    within a third of max-min's median radius: under 5% must be, yet more than of max-min's.
    """

    def share(chosen: Bits) -> Estimate:
        tally = Tally(users=1)
        for block in chosen:
            tally.add(np.array([block.sum()]), block.size)
        return tally.estimate()

    margins = {method: safety_margin(clean[method], symbols, order) for method in ACTIVE}
    far = share(margins["max-sum-min"] > np.median(margins["max-min"]))
    radius = np.median(np.abs(clean["max-min"])) / 3
    near = {method: share(np.abs(clean[method]) < radius) for method in ACTIVE}
    verdicts = [
        below(Span(0.5, 0.5), far),
        below(near["max-sum-min"], Span(0.05, 0.05)),
        below(near["max-min"], near["max-sum-min"]),
    ]
    numbers = [f"max-sum-min, far out: {_text(far, '.1%')}"]
    numbers += [f"{method}, near the origin: {_text(e, '.3%')}" for method, e in near.items()]
    return Finding(all_of(verdicts), numbers)


def lead_grows_with_taps(curves: Curves) -> Finding:
    """Claim 5, where the lead is passive's BER over the method's. It must be greater at the most
    taps than at USUAL_TAPS, and must not be seen to fall at any step."""
    taps: Sequence[float] = sorted(count for count in curves["passive"] if count > 1)
    verdicts, numbers = [], []
    for method in ACTIVE:
        leads, texts = {}, []
        for count in taps:
            passive, active = curves["passive"][count], curves[method][count]
            most = passive.high / active.low if active.low else np.inf
            lead = leads[count] = Span(passive.low / active.high, most)
            ratio = (passive.ber or 0) / active.ber if active.ber else np.inf
            texts.append(f"L = {count:g}: {ratio:.3g} ({lead.low:.2g} to {lead.high:.3g})")
        verdicts.append(below(leads[USUAL_TAPS], leads[taps[-1]]))
        steps = (below(*pair) for pair in itertools.pairwise(leads.values()))
        verdicts += [step for step in steps if step == "does not hold"]
        numbers += [f"passive / {method}, {text}" for text in texts]
    return Finding(all_of(verdicts), numbers)
