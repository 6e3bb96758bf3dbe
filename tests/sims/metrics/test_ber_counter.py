import numpy as np
import pytest

from precoder import modulate
from sims.experiment import Experiment
from sims.metrics.ber_counter import BerCounter
from sims.settings import LinkSettings

QPSK = Experiment(link=LinkSettings(users=2, order=4, slots_per_block=10, blocks=2, warmup_slots=2))


def heard(block):
    """User 0 gets every bit right; user 1 gets the opposite point, so both bits wrong."""
    return (modulate(QPSK.payload(block), 4) * [1, -1]).astype(np.complex64)


@pytest.mark.parametrize("pieces", [1, 3, 10])
def test_warm_up_and_lost_slots_are_in_neither_bits_nor_errors(pieces):
    counter, first = BerCounter(QPSK), heard(0)
    first[1] = first[5, 0] = np.nan
    for samples in (*np.array_split(first, pieces), heard(1)[:4]):
        counter.add(samples)
    counts = counter.counts()
    assert [(user["bits"], user["bit_errors"]) for user in counts["users"]] == [(18, 0), (18, 18)]
    assert [counts["slots"][key] for key in ("sent", "received", "lost")] == [14, 12, 2]
    assert counts["total"]["ber_if_lost_wrong"] == (18 + 4) / (36 + 4)

    resumed = BerCounter(QPSK, counts["checkpoint"])
    resumed.add(heard(1))
    counter.add(heard(1)[4:])
    assert resumed.counts() == counter.counts()


def test_payload_is_uniform_and_fixed_for_all_releases():
    symbols = Experiment(link=LinkSettings(slots_per_block=20_000)).payload(0)
    assert np.bincount(symbols.ravel()) == pytest.approx([10_000] * 8, abs=400)
    words = np.random.PCG64(np.random.SeedSequence(1, spawn_key=(1110206997, 0))).random_raw(4)
    assert symbols[0].tolist() == [int(word) >> 61 for word in words]
