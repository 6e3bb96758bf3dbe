"""The tables of docs/anneal.md: the SNR that each method needs with QAM and with OFDM."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from sims.experiment import Experiment
from sims.metrics.scoring import measure_block
from testbed.bench.row import Row

SEED = 2024
"""No setting of any method was tuned on these realisations."""
_DESIGN_OFFSETS_DB = (-4, 1)
"""`squid` and `qcm` keep the better of these design SNRs, counted from the limit's."""
_GRID_OFFSETS_DB = (*np.arange(-3.0, 6.0, 0.5), 6.0, 7.0, 8.0, 10.0, 12.0, 16.0, 20.0)


class Setting(NamedTuple):
    """Equal-power Rayleigh taps and the ideal gain; a single carrier has its lead-in."""

    name: str
    link: Mapping[str, Any]
    taps: int
    ofdm: Mapping[str, int]
    target_ber: float
    blocks: int


_LARGE = {"antennas": 128, "users": 16, "waveform": "ofdm"}
SINGLE = Setting("single carrier", {}, 3, {}, 1e-4, 40)
USUAL = Setting("600 of 1,024", _LARGE, 10, {"fft_size": 1024, "subcarriers": 600}, 1e-3, 4)
SPARSE = Setting("150 of 512", _LARGE, 4, {"fft_size": 512, "subcarriers": 150}, 1e-4, 4)

CASES = (  # the setting, the modulation, the limit's design SNR, and the targets
    (SINGLE, "16-QAM", 9.0, {"anneal": 9.2}),
    (SINGLE, "64-QAM", 15.0, {"anneal": 16.1}),
    (SINGLE, "256-QAM", 21.5, {"anneal": 26.0}),
    (USUAL, "QPSK", 1.0, {"squid": 1.75}),
    (USUAL, "16-QAM", 8.0, {"anneal": 8.4, "squid": 9.1}),
    (USUAL, "64-QAM", 14.0, {"anneal": 15.3}),
    (SPARSE, "256-QAM", 19.0, {"anneal": 20.5}),
)


def needed_snr(
    setting: Setting, modulation: str, limit_db: float, precoder: Mapping[str, Any]
) -> tuple[float, float]:
    """The SNR in dB for the target BER, infinite if it is not reached, and the lowest BER."""
    experiment = Experiment.model_validate(
        {
            "seed": SEED,
            "link": {**setting.link, "modulation": modulation},
            "channel": {"taps": setting.taps},
            "ofdm": setting.ofdm,
            "receiver": {"gain": "ideal"},
            "precoder": precoder,
        }
    ).sized()
    simulator, grid = experiment.simulator(), limit_db + np.array(_GRID_OFFSETS_DB)
    scores = [(float(snr_db), True) for snr_db in grid]
    with threadpool_limits(1):
        errors = [
            measure_block(experiment, simulator, at, scores)[0] for at in range(setting.blocks)
        ]
    bers = np.mean(errors, axis=(0, 2)) / experiment.counted_bits
    after = int(np.argmax(bers <= setting.target_ber))
    if after == 0:
        return math.inf, float(bers.min())
    pair = [after, after - 1]
    snr_db = np.interp(math.log(setting.target_ber), np.log(bers[pair]), grid[pair])
    return float(snr_db), float(bers.min())


def run() -> Iterator[Row]:
    """The BER is exact over the noise. The signal passes through the taps in time."""
    for setting, modulation, limit_db, targets in CASES:
        tried: list[float | None] = [limit_db + offset for offset in _DESIGN_OFFSETS_DB]
        designs: dict[str, list[float | None]] = {
            "anneal": [None],
            "squid": tried,
            "qcm": tried,
            "relaxed-limit": [limit_db],
        }
        for method, snrs_db in designs.items():
            choices = [{"method": method, "design_snr_db": snr_db} for snr_db in snrs_db]
            snr_db, floor = min(needed_snr(setting, modulation, limit_db, c) for c in choices)
            yield Row(
                f"{setting.name}, {modulation}, BER {setting.target_ber:.0e}: {method}",
                snr_db,
                "dB",
                at_most=targets.get(method),
                detail=f"lowest BER {floor:.0e}" if math.isinf(snr_db) else "",
            )
