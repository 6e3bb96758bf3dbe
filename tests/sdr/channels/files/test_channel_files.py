"""One channel in every format, bad files, and files as a channel model."""

import contextlib
import pickle
import tracemalloc

import channel_writers as writers
import numpy as np
import pytest

from sdr import load_channel
from sdr.channels import loading
from sdr.channels.alignment import reader, survey
from sdr.channels.files import draws, formats, variable
from sdr.channels.settings import ChannelSettings
from sdr.seeds import complex_normal
from sims.experiment import Experiment

AXES = "draw,tap,user,antenna"
H = complex_normal(np.random.default_rng(1), (5, 3, 2, 4))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "my channél.dat"


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(draws, "PIECE_BYTES", 2 * H[0].nbytes)


def simulator(path, axes=AXES, **channel):
    channel |= {"model": "file", "path": str(path), "axes": axes}
    return Experiment(channel=ChannelSettings(**channel)).sized().simulator()


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("write", writers.ALL)
def test_every_format_order_and_precision_gives_the_same_array(write, path):
    both = np.stack([H.real, H.imag], axis=-1)
    for names, stored, expected in [
        (AXES, H, H),
        ("User, Antenna, Tap, Draw", H.transpose(2, 3, 1, 0), H),
        ("antenna,draw,tap,user", H.transpose(3, 0, 1, 2).astype("c8"), H.astype("c8")),
        ("user,iq,draw,antenna,tap", both.transpose(2, 4, 0, 3, 1), H),
        ("draw,tap,user,antenna,iq", both.astype("f4"), H.astype("c8")),
        ("user,1,1,antenna,tap", H[0].transpose(1, 2, 0)[:, None, None], H[:1]),
        ("antenna,user", H[0, 0].T, H[:1, :1]),
    ]:
        write(path, H=stored)
        assert np.array_equal(load_channel(path, names), expected), names


@pytest.mark.parametrize("write", [writers.mat7, writers.mat73, writers.octave])
def test_matlab_drops_a_last_axis_of_size_one(write, path):
    write(path, H=H[0, 0])
    assert np.array_equal(load_channel(path, "user,antenna,tap,draw"), H[:1, :1])


@pytest.mark.parametrize("write", writers.NAMED)
def test_a_variable_is_chosen_only_if_there_is_no_other(write, path):
    write(path, rate=np.array([[1e7]]), H=H)
    assert np.array_equal(load_channel(path, AXES), H)
    write(path, H=H, G=2 * H)
    assert np.array_equal(load_channel(path, AXES, "G"), 2 * H)
    with pytest.raises(ValueError, match=r"ambiguous.*G \(5, 3, 2, 4\)"):
        load_channel(path, AXES)
    with pytest.raises(ValueError, match="no variable 'h'"):
        load_channel(path, AXES, "h")


@pytest.mark.parametrize("write", writers.ALL)
def test_truncation_and_nan_are_named(write, path):
    write(path, H=H)
    whole = path.read_bytes()
    for length in (40, 130, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"channél\.dat.* truncated"):
            load_channel(path, AXES)
    broken = H.copy()
    broken[4, 2, 0, 3] = np.nan
    write(path, H=broken)
    with pytest.raises(ValueError, match="NaN or infinity at draw 4, tap 2, user 0, antenna 3"):
        load_channel(path, AXES)


@pytest.mark.parametrize("write", [writers.npy, writers.npz, writers.mat6, writers.mat7])
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_byte_never_crashes(write, path):
    write(path, H=H[:1, :1])
    whole = path.read_bytes()
    for position in range(min(len(whole), 270)):
        path.write_bytes(whole[:position] + b"c" + whole[position + 1 :])
        with contextlib.suppress(ValueError):
            assert load_channel(path, AXES).shape == H[:1, :1].shape


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


@pytest.mark.parametrize(
    "write", [writers.npy, writers.npz, lambda path, H: path.write_bytes(pickle.dumps(H))]
)
def test_pickles_are_never_opened(write, path):
    write(path, H=np.array([Trap()]))
    with pytest.raises(ValueError, match="a pickle"):
        load_channel(path, AXES)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        (None, r"shape \(5, 3, 2, 4\).*`axes`"),
        ("tap,user,antenna", "has 4 axes"),
        (AXES + ",1", "has 4 axes"),
        ("draw,taps,user,antenna", "did you mean 'tap'"),
        ("draw,tap,iq,iq", "must have size 2"),
        ("iq,tap,user,antenna", "must have size 2, not 5"),
        ("1,tap,user,antenna", "must have size 1, not 5"),
        ("draw,tap,iq,antenna", "values are complex"),
        ("path,tap,user,antenna", "only one of"),
        ("draw,path,user,antenna", "`delays`"),
    ],
)
def test_axes_that_do_not_fit_are_refused(axes, message, path):
    writers.npy(path, H=H)
    with pytest.raises(ValueError, match=message):
        load_channel(path, axes)


def test_other_bad_files_are_named(path, monkeypatch):
    def refused(message, where=path):
        with pytest.raises(ValueError, match=message):
            load_channel(where, AXES)

    refused("No such file")
    refused("a folder", path.parent)
    path.touch()
    refused("it is empty")
    path.write_text("Dear all,\n")
    refused("no known format")
    writers.mat7(path, H="taps")
    refused("H is a MATLAB char")
    writers.npy(path, H=H[:0])
    refused("holds no channel")
    monkeypatch.setattr(variable, "MAX_WHOLE_BYTES", 100)
    writers.npz(path, H=H)
    refused("the limit.*read in pieces")
    monkeypatch.setattr(formats, "MAX_TEXT_BYTES", 100)
    writers.octave(path, H=H)
    refused("of text, and the limit")


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("write", [writers.npz, writers.mat7, writers.mat73])
@pytest.mark.parametrize("by_antenna", [False, True])
def test_paths_are_sampled_from_each_users_first_arrival(write, by_antenna, path):
    gains = H.transpose(0, 2, 3, 1).copy()  # [draw, user, antenna, path]
    delays = 1e-6 + np.random.default_rng(2).uniform(0, 4e-7, (5, 2, 4 if by_antenna else 1, 3))
    gains[:3, 1, :, 2], delays[:3, 1, :, 2] = 0, [[-1], [0], [np.nan]]  # padding
    write(path, a=gains, tau=delays if by_antenna else delays[:, :, 0])
    taps = load_channel(path, "draw,user,antenna,path", delays="tau", symbol_rate_hz=5e6)
    expected = np.zeros((5, 7, 2, 4), complex)
    for draw, user, antenna, ray in np.ndindex(gains.shape):
        own = delays[draw, user]
        lag = 5e6 * (own[antenna if by_antenna else 0, ray] - own[own > 0].min())
        expected[draw, :, user, antenna] += gains[draw, user, antenna, ray] * np.sinc(
            np.arange(7) - 2 - np.nan_to_num(lag)
        )
    assert taps == pytest.approx(expected)


@pytest.mark.parametrize(
    ("delays", "message"),
    [
        (np.zeros((2, 3)), "several ways"),
        (np.zeros((2, 2, 5)), "no way"),
        (np.array([0, 50.0, 90]), "in seconds"),
        (np.array([0, -1e-7, 0]), "negative or NaN delay"),
    ],
)
def test_bad_delays_are_refused(delays, message, path):
    writers.npz(path, a=np.ones((2, 2, 4, 3)), tau=delays)
    with pytest.raises(ValueError, match=message):
        load_channel(path, "draw,user,antenna,path", delays="tau")


@pytest.mark.parametrize("count", [15, 16])
def test_a_frequency_response_gives_its_taps(count, path):
    for name, tones in (("subcarrier", np.arange(count) - count // 2), ("bin", np.arange(count))):
        turns = np.exp(-2j * np.pi * np.outer(tones, np.arange(3)) / count)
        writers.npy(path, H=np.einsum("fl,dlkn->dknf", turns, H))
        taps = load_channel(path, f"draw,user,antenna,{name}")
        assert taps[:, :3] == pytest.approx(H)
        assert np.abs(taps[:, 3:]).max() < 1e-12


def test_each_receiver_finds_its_own_delay_in_a_long_response(path):
    taps = np.zeros((512, 2, 4), complex)
    taps[[-1, 0, 1], 0] = taps[[6, 7, 8], 1] = np.array([[0.2], [1], [0.5j]])
    writers.npy(path, H=np.fft.fft(taps, axis=0))
    source = simulator(path, "bin,user,antenna", normalise=False)
    assert source.true_taps(0) == pytest.approx(np.ones((2, 4)) * [[[0.2]], [[1]], [[0.5j]]])


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize(
    ("normalise", "over", "said"),
    [
        ("user", (1, 3), "each user of each draw"),
        ("draw", (1, 2, 3), "each draw scaled"),
        ("file", (0, 1, 2, 3), "one factor"),
        ("none", None, "not normalised"),
    ],
)
def test_the_model_normalises_as_it_says_and_repeats_the_draws(normalise, over, said, path):
    stored = H * 1e-5 * np.array([[1], [9]])
    writers.npy(path, H=stored)
    power = 3 * np.mean(np.abs(stored) ** 2, axis=over, keepdims=True) if over else 1
    source = simulator(path, normalise=normalise, timing=0)
    taps = np.array([source.true_taps(block) for block in range(10)])
    assert taps == pytest.approx(np.tile(stored / np.sqrt(power), (2, 1, 1, 1)))
    assert said in source.describe()[0]
    assert "repeat after block 5, and the interval then covers payload" in source.describe()[0]


def test_the_model_takes_its_sizes_from_the_file_as_it_now_is(path):
    writers.npy(path, H=H)
    assert simulator(path).antennas == 4
    writers.npy(path, H=H[..., :3])
    assert simulator(path).antennas == 3
    with pytest.raises(ValueError, match=r"3 users and 2 antennas.*check channel\.axes"):
        simulator(path, "draw,tap,antenna,user")
    writers.npy(path, H=H * [[1], [0]])
    with pytest.raises(ValueError, match="in every draw a user has no power"):
        simulator(path)


def test_under_doppler_a_files_draw_fades_and_keeps_its_tap_powers(path):
    writers.npy(path, H=np.ones((2, 1, 4000)) * [[[1.0]], [[0.5]]])
    source = simulator(path, "tap,user,antenna", normalise="none", doppler_hz=1e3, age_slots=2000)
    old = source.known_taps(0)[:, 0]
    assert old.mean(axis=1) == pytest.approx([0.6425, 0.3213], abs=0.04)  # J0(0.4 pi)
    assert np.mean(np.abs(old) ** 2, axis=1) == pytest.approx([1, 0.25], rel=0.06)


@pytest.mark.parametrize("write", [writers.npy, writers.npy_fortran])
def test_a_large_npy_is_never_held_whole(write, path, monkeypatch):
    monkeypatch.setattr(draws, "PIECE_BYTES", 1 << 16)
    monkeypatch.setattr(loading, "_IN_MEMORY_BYTES", 1 << 20)
    monkeypatch.setattr(survey, "_WORK", 1 << 17)
    monkeypatch.setattr(reader, "_SAMPLE_VALUES", 100)
    many = np.tile(H, (4000, 1, 1, 1))
    write(path, H=many)
    simulator(path, timing=0)
    tracemalloc.start()
    last = simulator(path, normalise="file", timing=0).true_taps(len(many) - 1)
    mapped = load_channel(path, AXES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < many.nbytes / 8
    assert last == pytest.approx(H[-1] / np.sqrt(3 * np.mean(np.abs(H) ** 2)))
    assert np.array_equal(mapped, many)
