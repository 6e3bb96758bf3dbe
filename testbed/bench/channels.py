"""The driver's work against the precoder's on a hard channel, and a 2 GB channel file's memory."""

import statistics
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil

from precoder.arrays import Complex, Floats
from precoder.bits import slot_bytes, to_bits, unpack
from sdr.channels.alignment.forms import from_paths
from sdr.channels.settings import ChannelSettings
from sdr.outputs.sigmf_recording import Recorder
from sdr.radios.simulated import Loopback
from sdr.seeds import block_rng, complex_normal
from sims.experiment import Experiment
from testbed.bench.row import Row
from testbed.bench.slots import seconds
from testbed.config import load_config

_BLOCKS = 20
_ROUNDS = 7
_FILE_DRAWS = 328_000  # of 3 taps, 4 users and 64 antennas in complex64: 2.0 GB
_PAPER = Experiment()
_HARD = load_config("tdl-c")


def _precoding(experiment: Experiment) -> Callable[[], list[bytes]]:
    simulator = experiment.simulator()
    lead_in = simulator.lead_in
    jobs = [(simulator.known_taps(b), experiment.payload(b, lead_in)) for b in range(_BLOCKS)]
    return lambda: [
        np.packbits(to_bits(experiment.design(*job, lead_in)[0]), 1).tobytes() for job in jobs
    ]


def _pushes(packed: bytes, slots: int) -> list[bytes]:
    step = slots * slot_bytes(_HARD.link.antennas)
    return [packed[start : start + step] for start in range(0, len(packed), step)]


def _drive(blocks: list[bytes], slots: int) -> None:
    radio = Loopback(_HARD.simulator(), _HARD.link.snr_db)
    for block, packed in enumerate(blocks):
        radio.sound(block)
        radio.begin(block)
        for push in _pushes(packed, slots):
            radio.transmit(unpack(push, _HARD.link.antennas))


def _record(blocks: list[bytes], folder: Path) -> None:
    link = _HARD.link
    sizes = {
        "antennas": link.antennas,
        "users": link.users,
        "slots_per_block": link.slots_per_block,
    }
    with closing(Recorder(folder, **sizes, sample_rate_hz=None, description="")) as recorder:
        for push in _pushes(b"".join(blocks), 50):
            recorder.add_streams(push)
            recorder.add_samples(np.zeros((50, link.users), np.complex64))


def _align(gains: Complex, delays: Floats) -> None:
    for user_gains, user_delays in zip(gains, delays, strict=True):
        from_paths(user_gains, user_delays).taps(before=6, after=12)


def _work_rows(folder: Path) -> Iterator[Row]:
    hard = _precoding(_HARD)
    blocks = hard()
    rng, users = block_rng(1, 0, "bench"), _BLOCKS * _HARD.link.users
    rays = complex_normal(rng, (users, _HARD.link.antennas, 24)), rng.uniform(0, 9, (users, 1, 24))
    jobs: dict[str, Callable[[], object]] = {
        "paper": _precoding(_PAPER),
        "hard": hard,
        "50": lambda: _drive(blocks, 50),
        "250": lambda: _drive(blocks, 250),
        "align": lambda: _align(*rays),
        "record": lambda: _record(blocks, folder),
    }
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(_ROUNDS):
        for name, job in jobs.items():
            times[name].append(seconds(job))
    slots = _BLOCKS * _HARD.link.slots_per_block
    us = {name: 1e6 * statistics.median(taken) / slots for name, taken in times.items()}
    yield Row("max-sum-min on tdl-c", us["hard"], "us/slot")
    yield Row("max-sum-min in the paper's setting", us["paper"], "us/slot")
    for push in ("50", "250"):
        yield Row(
            f"driver: tdl-c, pilots, all impairments, {push} slots a pass", us[push], "us/slot"
        )
    yield Row("driver's work over precoder's, on tdl-c", us["50"] / us["hard"], "x", at_most=1)
    yield Row("aligning a file of 24 paths over precoding tdl-c", us["align"] / us["hard"], "x")
    yield Row("recording's work over precoder's", us["record"] / us["paper"], "x", at_most=0.2)


def _file_rows(path: Path) -> Iterator[Row]:
    piece = complex_normal(block_rng(1, 0, "bench"), (1000, 3, 4, 64)).astype("<c8")
    header = {"descr": "<c8", "fortran_order": False, "shape": (_FILE_DRAWS, *piece.shape[1:])}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(_FILE_DRAWS // len(piece)):
            file.write(piece.data)
    process = psutil.Process()
    before = peak = process.memory_info().rss
    channel = ChannelSettings(model="file", path=str(path), axes="draw,tap,user,antenna")
    simulator = Experiment(channel=channel).simulator()
    for block in range(0, _FILE_DRAWS, 500):  # close enough to read every piece of the file
        simulator.known_taps(block)
        peak = max(peak, process.memory_info().rss)
    name = f"memory gained in reading all of a {path.stat().st_size / 1e9:.1f} GB .npy"
    yield Row(name, (peak - before) / 1e6, "MB", at_most=100)


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _work_rows(Path(folder))
        yield from _file_rows(Path(folder, "draws.npy"))
