"""Sweeps against BERs that HiGHS gave in the paper's setting, on other draws."""

import numpy as np
import pytest
from sweep_rig import swept

from sims.sweep.tables import point_rows

METHODS = ("passive", "max-min", "max-sum-min")
# By SNR in dB: each method's BER and its standard error, from 2,000 blocks of three taps.
AGAINST_SNR = {
    -5: [(2.662e-1, 2.0e-4), (2.170e-1, 1.4e-4), (1.456e-1, 1.0e-4)],
    0: [(1.459e-1, 2.1e-4), (1.031e-1, 1.1e-4), (4.750e-2, 6.4e-5)],
    5: [(4.991e-2, 1.5e-4), (2.775e-2, 6.4e-5), (4.594e-3, 1.4e-5)],
    10: [(6.974e-3, 5.1e-5), (2.045e-3, 1.1e-5), (2.380e-4, 2.5e-6)],
    15: [(4.383e-4, 9.0e-6), (5.495e-5, 8.6e-7), (4.873e-5, 1.4e-6)],
    20: [(4.640e-5, 3.0e-6), (7.303e-6, 4.8e-7), (1.147e-5, 7.7e-7)],
    25: [(1.566e-5, 2.2e-6), (2.459e-6, 3.8e-7), (4.793e-6, 6.0e-7)],
}
# By taps and SNR in dB: each method's BER to two digits, from 400 blocks. Below 1e-6 the
# reference gives only orders of magnitude.
AGAINST_TAPS = {
    (1, 10): [2.0e-6, 2.0e-6, 2.0e-6],
    (2, 10): [8.6e-4, 3.3e-4, 4.6e-5],
    (4, 10): [2.1e-2, 5.4e-3, 5.4e-4],
    (4, 20): [9.4e-4, 6.4e-5, 7.4e-5],
}


@pytest.mark.parametrize("column", range(3), ids=METHODS)
def test_ber_against_snr(column):
    blocks = 300
    settings = {"precoder.method": METHODS[column], "link.blocks": blocks}
    for row in point_rows(swept(settings | {"sweep.link.snr_db": list(AGAINST_SNR)})):
        ber, error = AGAINST_SNR[row["link.snr_db"]][column]
        assert abs(row["ber"] - ber) < 3.5 * error * np.sqrt(1 + 2000 / blocks), row


@pytest.mark.parametrize("column", range(3), ids=METHODS)
@pytest.mark.parametrize("taps", [1, 2, 4])
def test_ber_against_taps(column, taps):
    snrs_db = [snr_db for count, snr_db in AGAINST_TAPS if count == taps]
    settings = {"precoder.method": METHODS[column], "link.blocks": 100, "channel.taps": taps}
    for row in point_rows(swept(settings | {"sweep.link.snr_db": snrs_db})):
        ber = AGAINST_TAPS[taps, row["link.snr_db"]][column]
        # 1.8 arms of our interval are three standard errors of the difference; then rounding.
        rounding = 0.05 * 10 ** np.floor(np.log10(ber))
        low, high = (row["ber"] + 1.8 * (row[end] - row["ber"]) for end in ("ci_low", "ci_high"))
        assert low - rounding < ber < high + rounding, row
