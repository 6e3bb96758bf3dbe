"""Sweeps against BERs that HiGHS gave in the paper's setting, on other channel realisations."""

import numpy as np
import pytest
from reference_ber import AGAINST_SNR, AGAINST_TAPS, METHODS, block_ber
from sweep_rig import swept

from sims.sweep.tables import point_rows
from testbed.config import load_config


@pytest.mark.parametrize("method", METHODS)
def test_the_script_and_a_sweep_agree_on_the_same_block(method):
    settings = {"precoder.method": method, "link.blocks": 1, "link.slots_per_block": 6}
    config = load_config(None, settings)
    expected = block_ber(method, config.simulator().known_taps(0), config.payload(0), [-5, 5, 15])
    rows = point_rows(swept(settings | {"sweep.link.snr_db": [-5, 5, 15]}))
    assert [row["ber"] for row in rows] == pytest.approx(expected, rel=1e-6)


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
