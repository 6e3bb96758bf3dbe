"""What `precode` and `SlotPrecoder` take and refuse."""

import numpy as np
import pytest
from awkward import rayleigh

from precoder import SlotPrecoder, limits, precode
from precoder.api import packed_slots
from precoder.bits import unpack

CHANNEL = rayleigh(np.random.default_rng(0), taps=2, users=2, antennas=5)
SYMBOLS = np.array([[0, 7], [3, 4], [1, 1]])


def spoiled(value):
    channel = CHANNEL.copy()
    channel[1, 0, 3] = value
    return channel


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"channel": spoiled(np.nan)}, "tap 1, user 0, antenna 3"),
        ({"channel": spoiled(complex(0, np.inf))}, "NaN or infinity"),
        ({"channel": CHANNEL[0]}, r"shape \(tap, user, antenna\)"),
        ({"channel": CHANNEL[:0]}, "none of them 0"),
        ({"channel": CHANNEL[..., :1]}, "more users"),
        ({"channel": [[["a"]]]}, "must hold numbers"),
        ({"channel": None}, "must hold numbers"),
        ({"channel": np.ones((limits.MAX_TAPS + 1, 2, 2))}, "beyond the limit"),
        ({"symbols": SYMBOLS + 1}, "symbol 8 is out of range"),
        ({"symbols": SYMBOLS - 1}, "symbol -1 is out of range"),
        ({"symbols": SYMBOLS * 1.0}, "must be integers"),
        ({"symbols": np.exp(1j * SYMBOLS)}, "not constellation points"),
        ({"symbols": SYMBOLS.T}, "with 2 users"),
        ({"symbols": SYMBOLS[0]}, r"shape \(slot, user\)"),
        ({"order": 6}, "PSK order"),
        ({"order": 8.0}, "PSK order"),
        ({"order": 128}, "PSK order"),
        ({"method": "maxmin"}, "did you mean 'max-min'"),
        ({"method": 3}, "must be a name"),
        ({"solver": "gurobi"}, "unknown solver"),
        (
            {"method": "block", "solver": "exact"},
            "unknown solver 'exact'; Choose from: native, highs",
        ),
        ({"lookahead": 2}, "no lookahead option"),
        ({"snr_db": np.nan}, "snr_db must be a number"),
        ({"warmup_slots": -1}, "warmup_slots must be a whole number"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(ValueError, match=message):
        precode(**{"channel": CHANNEL, "symbols": SYMBOLS, **change})


def test_a_job_that_cannot_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 2**28)
    with pytest.raises(ValueError, match="GB of memory"):
        SlotPrecoder(np.ones((64, 64, 64)))


@pytest.mark.parametrize("method", ["passive", "max-min", "max-sum-min", "block"])
def test_output_is_one_bit_and_input_is_left_alone(method):
    channel, symbols = CHANNEL.copy(), SYMBOLS.copy()
    stream = precode(channel, symbols, method)
    assert stream.shape == (3, 5)
    assert (np.abs(stream.view(float)) == 1).all()
    assert (channel == CHANNEL).all()
    assert (symbols == SYMBOLS).all()
    assert precode(channel, symbols[:0], method).shape == (0, 5)


def test_a_finished_block_takes_no_more_symbols():
    sender = SlotPrecoder(CHANNEL)
    sender.finish()
    with pytest.raises(ValueError, match="has ended"):
        sender.feed(SYMBOLS)


def test_a_reused_symbol_buffer_does_not_change_the_bits():
    sender, buffer, pieces = SlotPrecoder(CHANNEL), np.zeros(2, np.int64), []
    for row in SYMBOLS:
        buffer[:] = row
        pieces.append(sender.feed(buffer))
    np.testing.assert_array_equal(np.vstack([*pieces, sender.finish()]), precode(CHANNEL, SYMBOLS))


@pytest.mark.parametrize("batch", [1, 2, 100])
@pytest.mark.parametrize("slots", [1, 2, None])
@pytest.mark.parametrize("method", ["max-sum-min", "horizon"])
def test_packed_slots_hold_the_bits_of_precode(method, batch, slots):
    symbols = np.tile(SYMBOLS, (7, 1))[:slots]
    packed = b"".join(packed_slots(SlotPrecoder(CHANNEL, method), symbols, batch))
    np.testing.assert_array_equal(unpack(packed, 5), precode(CHANNEL, symbols, method))
    assert not any(byte & 0b111111 for byte in packed[1::2])  # the spare bits
