"""The compiled `horizon` against the plain NumPy version in examples/."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from awkward import KINDS
from scoring import block

from precoder import precode

FILE = Path(__file__).parents[3] / "examples" / "plain_horizon.py"
plain = runpy.run_path(str(FILE))["horizon"]


@pytest.mark.parametrize(
    ("kind", "sizes", "options"),
    [
        ("rayleigh", {}, {}),
        ("rayleigh", {"antennas": 5, "users": 1, "taps": 1}, {"order": 2}),
        ("rayleigh", {"antennas": 37, "users": 9, "taps": 2}, {"order": 4}),
        ("rayleigh", {"antennas": 21, "users": 2}, {"order": 16, "lookahead": 0}),
        ("fading taps", {"antennas": 24, "users": 3, "taps": 5}, {"warmup_slots": 4}),
        ("user 20 dB down", {"antennas": 20, "users": 3, "taps": 2}, {"lookahead": 5}),
        ("rayleigh", {"antennas": 40}, {"order": 16, "modulation": "qam", "warmup_slots": 2}),
        ("user 20 dB down", {"antennas": 32, "users": 2}, {"order": 64, "modulation": "qam"}),
    ],
)
def test_both_versions_send_the_same_bits(kind, sizes, options):
    """One has single precision, so a near-tie may part them for the rest of a block."""
    options, same = {"order": 8, **options}, 0
    for seed in range(3):
        channel, symbols = block(seed, 7, options["order"], **sizes)
        channel = KINDS[kind](channel)
        fast = precode(channel, symbols, "horizon", **options)
        same += np.array_equal(fast, plain(channel, symbols, **options))
    assert same >= 2


def test_the_plain_version_works_as_a_plug_in():
    channel, symbols = block(0, 4, antennas=8, users=2)
    sent = precode(channel, symbols, f"{FILE}:horizon", warmup_slots=1)
    assert np.array_equal(sent, plain(channel, symbols, 8, warmup_slots=1))
