"""Bit errors through the test device, held to those of the simulator."""

import numpy as np
import pytest
from emulated import radio_for
from soapy_device import Bench

from sims.metrics.scoring import detect, measure_block


def errors_through(config, blocks):
    """As the three roles would count them. Gives the errors and the radio's report."""
    config, errors = config.sized(), 0
    lead_in = config.simulator().lead_in
    with radio_for(config) as radio:
        for block in range(blocks):
            stream, _ = config.design(radio.sound(block), config.payload(block, lead_in), lead_in)
            radio.begin(block)
            samples = radio.transmit(stream)[lead_in:]
            errors += detect(config, samples, config.payload(block)).errors.sum()
        return errors, radio.report()


def radio_and_simulator(folder, antennas, users, snr_db, blocks, **settings):
    """The errors on one channel, with the same noise and the same error in the sounding."""
    # Each antenna sends at half of full scale, 20 dB below its top gain, through a loss of 40 dB.
    # A quarter of the noise falls in the signal's band.
    noise_db = 10 * np.log10(4 * antennas * 0.5**2) - 60 - snr_db
    bench = Bench(folder, antennas, users, loss_db=40, noise_db=noise_db)
    config = bench.config(link__snr_db=snr_db, **settings)
    measured, report = errors_through(config, blocks)

    pilot_snr_db = snr_db + 10 * np.log10(4096 / antennas / 3)  # the probes have 4,096 symbols
    assert report["measured_snr_db"] == pytest.approx(snr_db, abs=0.5)
    assert report["pilot_snr_db"] == pytest.approx(pilot_snr_db, abs=0.5)
    np.save(folder / "taps.npy", bench.taps)
    channel = {"model": "file", "path": str(folder / "taps.npy"), "axes": "tap,user,antenna"}
    channel |= {"normalise": "none", "pilot_snr_db": float(pilot_snr_db)}
    twin = config.with_values({f"channel.{key}": value for key, value in channel.items()}).sized()
    scores = (measure_block(twin, twin.simulator(), b, [(snr_db, False)]) for b in range(blocks))
    return measured, sum(np.sum(scored[0]) for scored in scores)


QAM = {"link__modulation": "qam", "link__order": 16}
OFDM = {
    "link__waveform": "ofdm",
    "ofdm__fft_size": 256,
    "ofdm__subcarriers": 150,
    "ofdm__symbols": 7,
}


@pytest.mark.parametrize(
    ("antennas", "users", "snr_db", "signal"),
    [(8, 2, 0, {}), (16, 4, 3, {}), (16, 2, 10, QAM | OFDM)],
)
def test_the_ber_is_the_simulators(tmp_path, antennas, users, snr_db, signal):
    settings = {"precoder__method": "zf", "link__slots_per_block": 2000} | signal
    measured, simulated = radio_and_simulator(tmp_path, antennas, users, snr_db, 2, **settings)
    assert simulated > 500
    assert measured == pytest.approx(simulated, rel=0.2)


def test_qam_and_ofdm_in_virtual_array_mode_give_the_loopbacks_errors(tmp_path):
    sizes = {"link__antennas": 8, "link__users": 2, "precoder__method": "zf"}
    bench = Bench(tmp_path, 1, 1, loss_db=0, noise_db=-120)
    config = bench.config(radio__mode="virtual-array", **sizes, **QAM, **OFDM)
    simulated, _ = errors_through(config.with_values({"radio.backend": "loopback"}), 1)
    assert simulated > 500
    assert errors_through(config, 1)[0] == pytest.approx(simulated, rel=0.03)
