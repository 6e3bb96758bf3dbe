"""Recordings against the sigmf library, and the tap against a ZeroMQ subscriber."""

import errno
import json
import resource
import shutil
import socket
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import sigmf
import zmq

from precoder.bits import to_stream
from sdr.outputs.gnuradio import GnuRadioOutput
from sdr.outputs.sigmf_recording import Recorder, read_samples

STORED = Path(__file__).parents[2] / "stored" / "recording-1"
BITS = (np.arange(100).reshape(10, 10) ** 2 % 7) < 3
SAMPLES = (np.arange(20).reshape(10, 2) * (1 - 0.5j)).astype(np.complex64)
SAMPLES[6] = complex(np.nan, np.nan)


def recorder(folder, **changes):
    sizes = {"antennas": 5, "users": 2, "slots_per_block": 4, "sample_rate_hz": 1e4}
    return Recorder(folder, description="Simulated.", **sizes | changes)


def add(recording, start, stop):
    recording.add_streams(np.packbits(BITS[start:stop], axis=1).tobytes())
    recording.add_samples(SAMPLES[start:stop])


def check(folder, slots=10):
    """The library validates the recordings, checksums too, and both readers get the values."""
    for name, expected in (("streams", to_stream(BITS)), ("samples", SAMPLES)):
        opened = sigmf.fromfile(str(folder / f"{name}.sigmf-meta"), autoscale=False)
        opened.validate()
        assert np.array_equal(opened.read_samples(), expected[:slots], equal_nan=True)
    blocks = list(read_samples(folder))
    assert {len(block) for block in blocks[:-1]} == {4}
    assert np.array_equal(np.concatenate(blocks), SAMPLES[:slots], equal_nan=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate_hz", [None, 1e4])
def test_a_recording_is_valid_at_every_stage(rate_hz, tmp_path):
    with closing(recorder(tmp_path, sample_rate_hz=rate_hz)) as recording:
        add(recording, 0, 5)
        recording.flush()
        add(recording, 5, 7)
        check(tmp_path, 7)  # as a kill would leave it
        add(recording, 7, 10)
    recording.close()
    check(tmp_path)


def test_the_stored_sample_opens():
    check(STORED)


def test_resuming_cuts_back_to_the_block(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "recording")
    with pytest.raises(ValueError, match="holds 10 slots and the run resumes at slot 12"):
        recorder(folder, first_block=3)
    with pytest.raises(ValueError, match="another core:num_channels"):
        recorder(folder, first_block=1, users=3)
    check(folder)
    with closing(recorder(folder, first_block=2)) as recording:
        check(folder, 8)
        add(recording, 8, 10)
    check(folder)


def test_a_write_that_fails_leaves_whole_slots(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with closing(recorder(tmp_path)) as recording:
        add(recording, 0, 6)
        resource.setrlimit(resource.RLIMIT_FSIZE, (75, limits[1]))
        try:
            with pytest.raises(OSError, match=r"streams\.sigmf-data") as caught:
                add(recording, 6, 10)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    check(tmp_path, 6)


def with_field(key, value):
    def change(content):
        stored = json.loads(content)
        stored["global"][key] = value
        return json.dumps(stored).encode()

    return change


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("data", lambda content: content[:-3], "truncated: 9 of 10 slots"),
        ("data", lambda content: b"x" + content[1:], "checksum"),
        ("meta", lambda content: content[:50], "is damaged"),
        ("meta", lambda content: b"[]", "is damaged"),
        ("meta", with_field("onebit:format", 2), "has format 2.*Upgrade"),
        ("meta", with_field("onebit:format", None), "no valid format version"),
        ("meta", with_field("core:num_channels", 0), "core:num_channels is 0"),
        ("meta", with_field("core:datatype", "ci8"), "must be cf32_le"),
    ],
)
def test_damaged_and_newer_recordings_are_refused(kind, change, message, tmp_path):
    path = shutil.copytree(STORED, tmp_path / "recording") / f"samples.sigmf-{kind}"
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        list(read_samples(path.parent))


@pytest.fixture
def address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def test_the_tap_sends_bare_samples_and_drops_what_a_listener_does_not_take(address):
    with (
        closing(GnuRadioOutput(address)) as tap,
        zmq.Context() as context,
        context.socket(zmq.SUB) as sub,
    ):
        tap.send(SAMPLES)  # nobody listens yet
        sub.rcvhwm, sub.rcvtimeo, sub.linger = 1, 5000, 0
        sub.subscribe(b"")
        sub.connect(address)
        for _ in range(500):
            tap.send(SAMPLES)
            if sub.poll(20):
                break
        assert sub.recv_multipart() == [np.nan_to_num(SAMPLES).tobytes()]
        for _ in range(2000):  # 130 MB, far more than all queues hold
            tap.send(np.zeros((4096, 2), np.complex64))
        taken = 0
        while sub.poll(200):
            taken += len(sub.recv()) == 65536
        assert 0 < taken < 1000


def test_a_port_in_use_is_named(address):
    with closing(GnuRadioOutput(address)), pytest.raises(RuntimeError, match=r"in use.*wire\.tap"):
        GnuRadioOutput(address)
