import itertools
import tracemalloc

import numpy as np
import pytest
from awkward import KINDS
from scoring import block, exact_ber

from precoder import Ofdm, SlotPrecoder, precode
from precoder.method import Options, Size
from precoder.methods.anneal import ANNEAL
from precoder.methods.anneal.search import NOISE_OFFSETS, search
from precoder.methods.relaxed_limit import relaxed_limit
from precoder.waveforms.single_carrier import SingleCarrier

SINGLE = SingleCarrier()


def send(channel, symbols, options, method="anneal", **own):
    shared = {key: value for key, value in vars(options).items() if key != "own"}
    return precode(channel, symbols, method, **shared | own)


def with_precursors(channel):
    """24 taps of paths between the sampling instants. The strongest is tap 7."""
    return np.tensordot(
        np.sinc(np.arange(24)[:, None] - [7.3, 8.6, 11.2]) * [1.5, 0.8, 0.4], channel, 1
    )


@pytest.mark.parametrize(
    ("options", "change", "snr_db", "within_db"),
    [
        (Options(8, warmup_slots=2), None, 7, 0.3),
        (Options(16, warmup_slots=2, modulation="qam"), None, 9, 0.4),
        (Options(16, modulation="qam"), None, 12, 0.7),
        (Options(256, warmup_slots=2, modulation="qam"), None, 21.5, 2.5),
        (Options(64, warmup_slots=23, modulation="qam"), with_precursors, 14.5, 1.0),
        (Options(16, warmup_slots=2, modulation="qam"), KINDS["user 20 dB down"], 23, 0.5),
        (Options(4, waveform=Ofdm(32, 24, 2)), None, 1, 0.2),
        (Options(64, modulation="qam", waveform=Ofdm(48, 24, 2)), None, 13, 0.6),
    ],
)
def test_it_is_near_the_limit_and_ahead_of_qcm(options, change, snr_db, within_db):
    channel, symbols = block(11, 48, options.order)
    channel = change(channel) if change else channel
    sent = send(channel, symbols, options)
    best = relaxed_limit(channel, symbols, Options(**vars(options) | {"snr_db": snr_db}))
    baseline = send(channel, symbols, options, "qcm", snr_db=snr_db)

    def ber(signal, more_db=0):
        return exact_ber(channel, symbols, signal, options, snr_db + more_db)

    assert ber(sent, within_db) < ber(best) < ber(sent) < ber(baseline)


def test_the_search_finds_the_best_signs_of_a_small_sample():
    rng = np.random.default_rng(0)
    everything = np.array(list(itertools.product([-1, 1], repeat=10)))
    for _ in range(10):
        columns = (rng.standard_normal((10, 4)) / 2).astype(np.float32)
        target, field = rng.standard_normal(4), rng.standard_normal((1, 10)).astype(np.float32) / 9
        signs, errors = np.ones((1, 10), np.float32), np.zeros(8, np.float32)
        errors[:4] = target
        noise = rng.gumbel(size=NOISE_OFFSETS + 10).astype(np.float32) / -5
        scratch = np.empty(3000, np.int32), np.empty((2, 10), np.float32)
        gram = columns @ columns.T
        search(signs, errors, signs @ columns, field, columns, columns, gram, noise, *scratch)
        costs = ((target - everything @ columns) ** 2).sum(axis=1) - 2 * everything @ field[0]
        assert signs[0].tolist() == everything[costs.argmin()].tolist()
        np.testing.assert_allclose(errors[:4], target - signs[0] @ columns, atol=1e-5)


@pytest.mark.parametrize("waveform", [SINGLE, Ofdm(16, 12)])
def test_the_bits_repeat_whatever_the_channels_scale_and_the_batches(waveform):
    channel, symbols = block(12, 24, 16, antennas=16, users=2)
    arguments = {"modulation": "qam", "waveform": waveform}
    sent = precode(channel, symbols, "anneal", 16, **arguments)
    for scale in (2.0**-600, 2.0**600):
        assert np.array_equal(sent, precode(channel * scale, symbols, "anneal", 16, **arguments))
    sender = SlotPrecoder(channel, "anneal", 16, **arguments)
    assert np.array_equal(sent, np.concatenate([*map(sender.feed, symbols), sender.finish()]))


def test_more_effort_lowers_the_ber():
    channel, symbols = block(13, 64, 256)
    options = Options(256, warmup_slots=2, modulation="qam")
    quick, slow = (send(channel, symbols, options, effort=effort) for effort in (0.1, 5))
    assert exact_ber(channel, symbols, slow, options, 23) < 0.8 * exact_ber(
        channel, symbols, quick, options, 23
    )


def test_a_given_snr_stops_it_from_serving_a_user_that_the_noise_hides():
    channel, symbols = block(14, 24, 4, antennas=32)
    channel, options = KINDS["user 60 dB down"](channel), Options(4, 8, 2)
    sent = send(channel, symbols, options)
    assert exact_ber(channel[:, :3], symbols[:, :3], sent, options, 8) < 1e-4


@pytest.mark.parametrize("effort", [0, -1, 101, np.nan, True, "high"])
def test_an_effort_out_of_range_is_refused(effort):
    with pytest.raises(ValueError, match=r"effort must be a number from 0\.1 to 100"):
        SlotPrecoder(np.ones((1, 1, 2)), "anneal", effort=effort)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_awkward_channels_at_any_snr_give_a_signal_that_beats_guessing(kind):
    channel, symbols = block(15, 8, 4, antennas=16)
    channel = KINDS[kind](channel)
    for snr_db, waveform in ((None, SINGLE), (-300, Ofdm(8, 4, 2)), (300, SINGLE)):
        options = Options(4, snr_db, waveform=waveform)
        sent = send(channel, symbols, options, effort=0.1)
        assert exact_ber(channel, symbols, sent, options, 60) < 0.5 or kind == "no channel"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("rows", "sizes", "waveform"),
    [
        (1, (1, 1, 1), SINGLE),
        (1, (5, 2, 3), SINGLE),
        (3, (2, 1, 1), SINGLE),
        (4, (3, 1, 2), Ofdm(2, 2, 2)),
        (2, (2, 2, 4), Ofdm(64, 2, 1)),
    ],
)
def test_the_smallest_jobs_give_one_bit_slots(rows, sizes, waveform):
    channel, symbols = block(
        16, rows, 64, **dict(zip(("taps", "users", "antennas"), sizes, strict=True))
    )
    sent = send(channel, symbols, Options(64, modulation="qam", waveform=waveform), effort=0.1)
    assert sent.shape == (waveform.slots(rows), sizes[2])
    assert (abs(sent.view(float)) == 1).all()


@pytest.mark.parametrize(
    ("size", "waveform"), [(Size(256, 2, 3, 40), SINGLE), (Size(32, 8, 6, 40), Ofdm(128, 40, 5))]
)
def test_the_memory_estimate_is_not_too_low(size, waveform):
    channel, symbols = block(17, 40, 16, antennas=size.antennas, users=size.users, taps=size.taps)
    options = Options(16, modulation="qam", waveform=waveform)
    send(channel[:1, :1], symbols[:, :1], options, effort=0.1)  # loads the compiled code
    tracemalloc.start()
    send(channel, symbols, options, effort=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < ANNEAL.memory_bytes(size, options) < 4 * peak
