"""The emulator has a Pluto's traps for a plain pyadi-iio client, and survives any request."""

import contextlib
import errno
import socket

import numpy as np
import pytest
from emulated import emulator, needs_libiio
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr.radios.pluto.emulator import protocol
from sdr.radios.pluto.emulator.scene import Scene
from sdr.radios.pluto.emulator.server import Emulator

pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
TONE = 2**14 * np.exp(2j * np.pi * np.arange(1024) / 16)


@contextlib.contextmanager
def client(**scene):
    with emulator(glitch_rate=0, **scene) as bench:
        sdr = needs_libiio().Pluto(bench.uris[0])
        try:
            yield sdr
        finally:
            sdr.tx_destroy_buffer()
            sdr.rx_destroy_buffer()


@pytest.fixture
def sdr():
    with client() as sdr:
        sdr.loopback, sdr.rx_dec8_filter_en, sdr.rx_lo = 0, False, sdr.tx_lo
        sdr._set_iio_attr("altvoltage1", "powerdown", True, 0)
        sdr.gain_control_mode_chan0, sdr.rx_hardwaregain_chan0 = "manual", 20
        sdr.tx_cyclic_buffer = True
        yield sdr


def level_db(samples):
    return 20 * np.log10(np.std(samples[64:]) / 2048)


def test_the_description_is_valid_and_says_what_it_is(capfd):
    with client() as sdr:
        assert "onebit,emulator" in sdr.ctx.attrs
        assert (sdr.rx_lo, sdr.tx_lo, sdr.tx_hardwaregain_chan0) == (2.4e9, 2.45e9, -10)
    assert capfd.readouterr().err == ""


def test_levels_follow_the_gains_and_clip_at_twelve_bits(sdr):
    sdr.tx(TONE)
    # Half of +7 dBm's amplitude, -10 dB of gain, a 30 dB pad; full scale is -23 dBm here.
    assert level_db(sdr.rx()) == pytest.approx(7 - 6 - 10 - 30 + 23, abs=0.2)
    sdr.rx_hardwaregain_chan0 = 60
    sdr.rx_destroy_buffer()
    heard = sdr.rx().real
    assert (heard.min(), heard.max()) == (-2048, 2047)


def test_an_open_buffer_gives_four_old_blocks(sdr):
    sdr.tx(TONE)
    before = level_db(sdr.rx())
    sdr.tx_hardwaregain_chan0 = -30
    assert [round(level_db(sdr.rx()) - before) for _ in range(6)] == [0, 0, 0, 0, -20, -20]


def test_a_burst_that_is_not_cyclic_is_over_before_the_capture(sdr):
    sdr.tx_cyclic_buffer = False
    sdr.tx(TONE)
    assert level_db(sdr.rx()) < -55


def test_it_starts_as_another_program_left_it():
    with client() as sdr:
        assert (sdr.loopback, sdr.rx_dec8_filter_en) == (1, True)
        assert level_db(sdr.rx()) == pytest.approx(-12, abs=0.5)  # a forgotten tone
        sdr.rx_destroy_buffer()
        sdr.tx_cyclic_buffer = True
        sdr.tx(np.full(64, 2**14 - 32j))
        assert sdr.rx()[-1] == 1024 - 2j


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("rx_lo", 300_000_000),
        ("tx_lo", 3_900_000_000),
        ("tx_hardwaregain_chan0", 1),
        ("rx_hardwaregain_chan0", 72),
        ("sample_rate", 62_000_000),
    ],
)
def test_values_out_of_range_are_refused(sdr, name, value):
    with pytest.raises(OSError, match="Invalid argument"):
        setattr(sdr, name, value)


@pytest.mark.parametrize(
    ("name", "value", "kept"),
    [
        ("rx_rf_bandwidth", 40_000_000, 20_000_000),
        ("rx_hardwaregain_chan0", -20, -3),
        ("tx_hardwaregain_chan0", -10.4, -10.25),
    ],
)
def test_other_values_are_changed_without_a_word(sdr, name, value, kept):
    setattr(sdr, name, value)
    assert getattr(sdr, name) == kept


def test_the_underflow_bit_stays_until_it_is_cleared(sdr):
    sdr.tx(TONE)
    assert sdr._txdac.reg_read(0x80000088) == 1
    sdr._txdac.reg_write(0x80000088, 1)
    assert sdr._txdac.reg_read(0x80000088) == 0


def talk(bench, requests):
    """All that the server answers to `requests` before it hangs up."""
    port = int(bench.uris[0].rpartition(":")[2])
    answer = b""
    connection = socket.create_connection(("127.0.0.1", port), timeout=20)
    with connection, contextlib.suppress(ConnectionError):
        connection.sendall(requests)
        with contextlib.suppress(OSError):
            connection.shutdown(socket.SHUT_WR)
        while piece := connection.recv(1 << 16):
            answer += piece
    return answer


@pytest.fixture(scope="module")
def bench():
    with Emulator(Scene(radios=1, channels=2, glitch_rate=0.3)) as bench:
        yield bench


@pytest.mark.parametrize(
    ("requests", "answer"),
    [
        (b"ZPRINT\r\nBINARY\r\n\r\nEXIT\r\nVERSION\r\n", b"-22\n-22\n"),
        (b"WRITE iio:device0 nothing 3\r\nab\0TIMEOUT 5\r\n", b"-2\n0\n"),
        (b"OPEN iio:device3 9999999999 00000003\r\n", b"-%d\n" % errno.ENOMEM),
        (b"OPEN iio:device3 8 00000003\r\nREADBUF iio:device3 9999999996\r\n", b"0\n-22\n"),
        (b"WRITEBUF iio:device2 64\r\n", b"-%d\n" % errno.EBADF),
        (b"WRITE iio:device0 ensm_mode 9999999999\r\nVERSION\r\n", b""),
        (b"A" * 2000 + b"\r\nVERSION\r\n", b""),
    ],
)
def test_requests_are_bounded(bench, requests, answer):
    assert talk(bench, requests) == answer


VERBS = st.sampled_from(["READ", "WRITE", "OPEN", "CLOSE", "SET", "READBUF", "WRITEBUF", "TIMEOUT"])
WORDS = st.sampled_from(
    [
        *("iio:device0", "iio:device2", "iio:device3", "INPUT", "OUTPUT", "DEBUG", "voltage0"),
        *("hardwaregain", "BUFFERS_COUNT", "CYCLIC", "00000003", "0000000f", "0", "16", "-1", "²"),
    ]
)
LINES = st.builds(lambda verb, words: " ".join([verb, *words]).encode(), VERBS, st.lists(WORDS))
VALUES = st.one_of(
    st.text(max_size=20),
    st.integers(-100, 4 * 10**9).map(str),
    st.floats().map(str),
    st.sampled_from(["0", "1", "manual", "0x80000088 0x4", "DEC 4\n\n" + "9,9\n" * 16]),
)


@settings(max_examples=400)
@given(LINES | st.binary(max_size=2000))
def test_a_line_is_parsed_or_refused(line):
    with contextlib.suppress(protocol.Refusal):
        request = protocol.parse(line)
        assert line.startswith(request.verb.encode())
        assert 0 <= request.count < 10**10


@given(st.lists(LINES | st.binary(max_size=40), max_size=12))
def test_the_server_survives_any_bytes(bench, lines):
    talk(bench, b"\r\n".join(lines) + b"\r\n")
    assert talk(bench, b"VERSION\r\n").startswith(b"0.21.")
    assert not bench.radios[0].buffers


@given(st.data(), st.integers(2, 40), st.integers(2, 40), st.sampled_from([1, 2]))
def test_a_capture_comes_whatever_has_been_set(bench, data, sent, count, channels):
    places = st.sampled_from(sorted(bench.radios[0].chip._attributes))
    writes = data.draw(st.lists(st.tuples(places, VALUES), max_size=8))
    wake = [(("iio:device0", "DEBUG", "loopback"), "0")]
    wake += [(("iio:device0", "OUTPUT altvoltage1", "powerdown"), "0")]
    script = b""
    for place, value in wake + writes:
        name, text = " ".join(filter(None, place)).encode(), value.encode()
        script += b"WRITE %b %d\r\n%bREAD %b\r\n" % (name, len(text), text, name)
    mask, size = b"%08x" % (4**channels - 1), 4 * channels
    script += b"OPEN iio:device2 %d %b CYCLIC\r\n" % (sent, mask)
    script += b"WRITEBUF iio:device2 %d\r\n%b" % (sent * size, b"\x7f" * sent * size)
    script += b"OPEN iio:device3 %d %b\r\nREADBUF iio:device3 %d\r\n" % (count, mask, count * size)
    assert talk(bench, script)[: -count * size].endswith(b"\n%d\n%b\n" % (count * size, mask))
