"""The wire: the parser under fuzzing, and the link fed by a client written from docs/wire.md."""

import contextlib
import json
import struct
import time
import zlib

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from rig import SMALL, config_of, errors_in, expected_errors, free_address, result_in

from testbed.transport import frames
from testbed.transport.messages import Hello, Start, Status, shared_settings

WORD = st.integers(0, 2**32 - 1)
MESSAGES = st.tuples(
    st.integers(0, 2**64 - 1), st.integers(1, 8), WORD, WORD, WORD, st.binary(max_size=64)
)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["facts", "driver", "outcome", "status", "role", "settings", "lost"]),
            inner,
        )
    ),
)


def frame(run, kind, block=0, first=0, count=0, payload=b"", version=1):
    body = struct.pack("<4sHQHIII", b"1BIT", version, run, kind, block, first, count) + payload
    return body + struct.pack("<I", zlib.crc32(body))


@given(MESSAGES)
def test_messages_are_as_documented_and_round_trip(fields):
    assert frames.encode(*fields) == frame(*fields)
    assert frames.decode(frame(*fields)) == fields


@given(MESSAGES, st.data())
def test_any_flipped_bit_or_cut_is_noticed(fields, data):
    whole = bytearray(frame(*fields))
    with pytest.raises(frames.Malformed):
        frames.decode(bytes(whole[: data.draw(st.integers(0, len(whole) - 1))]))
    whole[data.draw(st.integers(0, len(whole) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    with pytest.raises(frames.Malformed):
        frames.decode(bytes(whole))


@given(st.sampled_from([b"", b"1BIT", b"1BIT\x01\x00"]), st.binary(max_size=80))
def test_noise_is_malformed(prefix, noise):
    with pytest.raises(frames.Malformed):
        frames.decode(prefix + noise)


@given(JSON, st.sampled_from([Hello, Start, Status]))
def test_any_json_is_refused_or_round_trips(value, kind):
    try:
        note = kind.model_validate_json(json.dumps(value))
    except ValueError:
        return
    assert isinstance(value, dict)
    assert kind.model_validate_json(note.to_bytes()).to_bytes() == note.to_bytes()


class Client(contextlib.ExitStack):
    """A precoder that uses nothing of ours but the signal that it sends."""

    def __init__(self, address):
        super().__init__()
        self.context = self.enter_context(zmq.Context())
        self.host, _, port = address.rpartition(":")
        self.port, self.config = int(port), config_of(SMALL)
        self.control = self.socket(zmq.DEALER, 0)
        self.run = self.sent = 0

    def socket(self, kind, offset):
        opened = self.enter_context(self.context.socket(kind))
        opened.linger, opened.rcvtimeo = 0, 60_000
        opened.connect(f"{self.host}:{self.port + offset}")
        return opened

    def hear(self, *kinds):
        while True:
            message = self.control.recv()
            run, kind = struct.unpack_from("<QH", message, 6)
            if kind in kinds:
                return run, json.loads(message[28:-4])
            if self.run:
                self.control.send(frame(self.run, 3, payload=self.status()))
            else:
                self.control.send(self.hello())

    def status(self):
        return json.dumps({"facts": {"precoder": {"positions": {"slots": self.sent}}}}).encode()

    def hello(self, version=1):
        note = {"role": "precoder", "settings": shared_settings(self.config)}
        return frame(0, 1, payload=json.dumps(note).encode(), version=version)

    def play(self, meddle):
        """Send the run, with `meddle` changing each block's messages; give the driver's outcome."""
        self.control.send(self.hello())
        self.run = self.hear(2)[0]
        taps, slots = self.socket(zmq.SUB, 1), self.socket(zmq.XPUB, 2)
        slots.xpub_nodrop = 1
        taps.subscribe(frame(self.run, 0)[:14])
        assert slots.recv() == b"\x01" + frame(self.run, 0)[:14]
        for block in range(20):
            while not taps.poll(20):
                if outcome := self.hear(3, 4)[1]["outcome"]:
                    return outcome
                self.control.send(frame(self.run, 3, payload=self.status()))
            channel = np.frombuffer(taps.recv()[28:-4], "<c16").reshape(-1, 2, 8)
            stream = self.config.design(channel, self.config.payload(block))[0]
            packed = np.packbits(stream.view(float) < 0, axis=1)
            messages = [
                frame(self.run, 6, block, t, 1, row.tobytes()) for t, row in enumerate(packed)
            ]
            if block == 19:
                messages.append(frame(self.run, 8, 20, payload=b"{}"))
            for message in meddle(self, block, messages):
                slots.send(message)
            self.sent += len(messages)
        return self.hear(4)[1]["outcome"]


@pytest.fixture
def fed(start, out):
    """Runs the real driver and receiver against a meddling client."""

    def play(meddle, code, **settings):
        address = free_address()
        roles = [
            start(role, out, **SMALL, wire__address=address, **settings)
            for role in ("driver", "receiver")
        ]
        with Client(address) as client:
            outcome = client.play(meddle)
        for role in roles:
            role.ends(code)
        assert outcome == {key: result_in(out)[key] for key in ("status", "reason")}
        return result_in(out)

    return play


def test_malformed_repeated_and_foreign_messages(fed, out):
    def meddle(client, block, messages):
        if block != 3:
            return messages
        run, wrong = client.run, b"\xff\xff"
        client.control.send(b"junk")
        client.control.send(frame(run, 3, payload=b"{not json"))
        stop = b'{"outcome": {"status": "complete"}}'
        client.socket(zmq.DEALER, 0).send(frame(run, 4, payload=stop))
        client.socket(zmq.DEALER, 0).send(client.hello(version=2))
        client.socket(zmq.SUB, 3).subscribe(b"")  # a listener that never reads
        time.sleep(0.2)
        noted = [
            frame(run, 6, 3, 0, 1, wrong)[:-1],
            frame(run, 6, 3, 0, 1, wrong[:1]),
            frame(run, 6, 3, 0, 0),
            frame(run, 6, 3, 49, 2, wrong * 2),
            frame(run, 6, 20, 0, 1, wrong),
            frame(run, 7, 3, 0, 1, wrong),
            frame(run, 8, 3, payload=b"{}"),
            frame(run, 6, 2, 0, 1, wrong),
        ]
        foreign = [b"", b"junk", frame(run + 1, 6, 3, 0, 1, wrong)]
        return [*foreign, *noted, *messages[:10], *messages[5:]]

    result = fed(meddle, 0)
    assert errors_in(out) == expected_errors(SMALL)
    assert result["ignored_messages"] == 8 + 5 + 3


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m[:10] + m[11:],
        lambda m: [*m[:10], m[11], m[10], *m[12:]],
        lambda m: [*m[:10], m[10][:28] + bytes(b ^ 1 for b in m[10][28:]), *m[11:]],
    ],
    ids=["dropped", "reordered", "damaged"],
)
def test_slot_out_of_place(fed, change):
    result = fed(lambda _, block, messages: change(messages) if block == 3 else messages, 1)
    assert "1 slot(s) from block 3, slot 10 on never arrived" in result["reason"]
    assert (result["status"], result["slots"]["lost"]) == ("failed", 1)
    assert result["total"]["bits"] == 6 * result["slots"]["received"] <= 6 * 160


def test_last_messages_lost(fed):
    def meddle(_, block, messages):
        return messages[:47] if block == 19 else messages

    result = fed(meddle, 1, wire__silence_timeout_s=3)
    assert [result["slots"][key] for key in ("sent", "received", "lost")] == [1000, 997, 3]
    assert result["total"]["ber_if_lost_wrong"] > result["total"]["ber"]


def test_other_protocol_version(start):
    address = free_address()
    driver = start("driver", None, **SMALL, wire__address=address)
    with Client(address) as client:
        client.control.send(client.hello(version=2))
        assert "protocol version 2, not 1" in client.hear(4)[1]["outcome"]["reason"]
    driver.ends(1, "protocol version 2")
