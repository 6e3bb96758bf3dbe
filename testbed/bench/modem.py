"""The burst modem's speed on one core, for the paper's block of 64 antennas and 256 slots."""

import statistics
import time
from collections.abc import Iterator

import numpy as np

from sdr.modem.frame import known_symbols, modulate
from sdr.modem.receiver import capture_length, demodulate
from sdr.modem.sync import tone
from sdr.seeds import complex_normal
from testbed.bench.row import Row

_SYMBOLS = 64 * 256
_BURSTS = 60


def run() -> Iterator[Row]:
    """Samples of the burst itself a CPU second, although each capture is twice as long."""
    rng = np.random.default_rng(1)
    length = capture_length(_SYMBOLS)
    sending, receiving = [], []
    for number in range(_BURSTS):
        payload = known_symbols("benchmark", _SYMBOLS, number)[None]
        began = time.process_time()
        waveform = modulate(payload, number)
        sending.append(time.process_time() - began)

        period = waveform.shape[1]
        repeats = waveform.take(rng.integers(period) + np.arange(length), axis=1, mode="wrap")
        heard = repeats * tone(rng.uniform(-0.02, 0.02), length)
        capture = (heard + 0.02 * complex_normal(rng, heard.shape)).astype(np.complex64)
        began = time.process_time()
        burst = demodulate(capture, _SYMBOLS, number)
        receiving.append(time.process_time() - began)
        if np.abs(burst.payload - payload[0]).max() > 0.2:
            raise RuntimeError("the modem gave wrong symbols, so its speed means nothing")

    send, receive = statistics.median(sending), statistics.median(receiving)
    detail = f"bursts of {period:,} samples, found in captures of {length:,}"
    yield Row("modem, sending", period / send / 1e6, "MS/s")
    yield Row("modem, receiving", period / receive / 1e6, "MS/s")
    yield Row("modem, both in turn", period / (send + receive) / 1e6, "MS/s", 5, detail=detail)
