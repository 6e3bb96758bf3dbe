"""`measure.stop_below_ber`: leaving out the higher SNRs of a curve that is already low enough."""

from collections.abc import Sequence

from sims.sweep.record import Measured

_SNR, _THRESHOLD = "link.snr_db", "measure.stop_below_ber"


def curves_that_stop(points: Sequence[Measured]) -> list[list[int]]:
    """The indices of the points of each curve that has a threshold, by rising SNR."""
    curves: dict[str, list[int]] = {}
    for index in sorted(range(len(points)), key=lambda index: points[index].setting(_SNR)):
        if points[index].setting(_THRESHOLD):
            others = sorted(item for item in points[index].settings.items() if item[0] != _SNR)
            curves.setdefault(repr(others), []).append(index)
    return list(curves.values())


def mark_skipped(curve: Sequence[Measured]) -> None:
    """Skip all that follows the first finished point below the threshold.

    A skipped point may have blocks already, and how many depends on timing. It keeps them, but
    shows no figures, so the tables do not depend on timing.
    """
    below = False
    for point in curve:
        point.skipped = below
        if point.stopped and not below:
            below = (point.tally.estimate().ber or 0.0) < point.setting(_THRESHOLD)
