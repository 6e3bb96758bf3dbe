"""QAM's receiver and OFDM's time-domain path, against formulas."""

import numpy as np
import pytest
from scipy.special import ndtr

from precoder import Ofdm
from sims.metrics.ber_counter import BerCounter
from sims.metrics.scoring import measure_block
from sims.metrics.subcarriers import out_of_band
from testbed.config import load_config

IDEAL = {"precoder.method": "zf-ideal", "link.antennas": 16, "link.users": 2}
OFDM = IDEAL | {"link.waveform": "ofdm", "ofdm.fft_size": 64, "ofdm.subcarriers": 40}


def sized(settings):
    config = load_config(None, settings).sized()
    return config, config.simulator()


def ber(settings, snr_db, exact=True, blocks=4):
    config, simulator = sized(settings)
    errors = [measure_block(config, simulator, b, [(snr_db, exact)]).errors for b in range(blocks)]
    return np.mean(errors) / config.counted_bits


def test_unquantised_zf_over_ofdm_has_the_textbook_ber():
    config, simulator = sized(OFDM | {"link.order": 4, "ofdm.symbols": 60, "channel.model": "epa"})
    response = np.fft.fft(simulator.true_taps(0), 64, axis=0)[config.waveform.used]
    inverse = np.linalg.inv(response @ response.conj().swapaxes(1, 2))
    snr = 10**-0.3 * 64 / np.einsum("fkk->", inverse).real
    errors = measure_block(config, simulator, 0, [(-3, True)]).errors
    assert np.mean(errors) / config.counted_bits == pytest.approx(ndtr(-(snr**0.5)), rel=0.05)


@pytest.mark.parametrize("gain", ["blind", "ideal"])
@pytest.mark.parametrize("settings", [IDEAL, OFDM | {"ofdm.symbols": 6}], ids=["single", "ofdm"])
def test_exact_and_counted_qam_agree(settings, gain):
    settings = settings | {
        "precoder.method": "zf",
        "link.modulation": "16qam",
        "receiver.gain": gain,
    }
    assert ber(settings, 8, exact=False) == pytest.approx(ber(settings, 8), rel=0.12)


@pytest.mark.parametrize(
    "harm",
    [{"ofdm.prefix": 0}, {"impairments.carrier_offset_hz": 2e4}, {"channel.doppler_hz": 5e4}],
)
def test_ofdm_passes_through_the_channel_in_time(harm):
    settings = OFDM | {"channel.taps": 16, "link.modulation": "64qam", "ofdm.symbols": 3}
    assert ber(settings, 40) < 1e-12
    assert ber(settings | harm, 40) > 1e-3


def test_the_prefix_covers_the_precursor_taps_and_a_short_one_gets_a_warning():
    config, simulator = sized(OFDM | {"channel.model": "tdl-c"})
    assert config.ofdm.prefix == len(simulator.model.powers) - 1
    assert (simulator.lead_in, config.warnings(simulator)) == (0, [])
    config, simulator = sized(OFDM | {"channel.model": "tdl-c", "ofdm.prefix": 9})
    assert "cyclic prefix is 9 samples" in config.warnings(simulator)[0]


def test_a_block_too_short_to_find_the_gain_gets_a_warning():
    short = IDEAL | {"link.modulation": "64qam", "link.slots_per_block": 20}
    config, simulator = sized(short)
    assert "to find its gain" in config.warnings(simulator)[0]
    assert not sized(short | {"receiver.gain": "ideal"})[0].warnings(simulator)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ofdm.subcarriers": 66}, "subcarriers must be from 2 to 64"),
        ({"ofdm.prefix": 65}, "prefix must be from 0 to 64"),
        ({"channel.taps": 80}, "use a larger fft_size"),
        ({"ofdm.symbols": 100_000}, "lower ofdm.symbols"),
        ({"precoder.method": "horizon"}, "horizon does not work with OFDM; use one of .*squid"),
    ],
)
def test_what_ofdm_cannot_do_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        sized(OFDM | change)[0].options()


def test_out_of_band_power_is_that_of_the_unused_subcarriers():
    slots = np.arange(-2, 16)[:, None]
    tones = 2 * np.exp(2j * np.pi * slots / 16) + np.exp(2j * np.pi * 7 * slots / 16)
    assert out_of_band(Ofdm(16, 8, 2), tones) == pytest.approx(1 / 5)


def test_a_lost_slot_takes_its_ofdm_symbol_out_of_the_counts():
    config, simulator = sized(OFDM | {"ofdm.symbols": 3, "link.modulation": "16qam"})
    samples = simulator.open(0).push(config.transmit(simulator, 0)[0]).astype(np.complex64)
    samples[80] = np.nan
    counter = BerCounter(config)
    for piece in np.array_split(samples, 7):
        counter.add(piece)
    counts = counter.counts()
    assert (counts["total"]["bits"], counts["total"]["bit_errors"]) == (2 * 40 * 4 * 2, 0)
    assert (counts["slots"]["lost"], counts["total"]["ber_if_lost_wrong"]) == (1, 1 / 3)


@pytest.mark.parametrize("method", ["horizon", "anneal"])
def test_by_default_a_hopeless_user_does_not_spoil_the_others(method):
    settings = {"precoder.method": method, "link.slots_per_block": 64, "link.warmup_slots": 2}
    settings |= {"channel.path_loss_db": [0, 0, 0, 25], "link.snr_db": 10}
    assert ber(settings, 10, blocks=2) < 0.85 * ber(settings | {"format": 1}, 10, blocks=2)
