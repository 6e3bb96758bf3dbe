"""Arrays as other tools lay them out: joined axes, structs and cells, two parts, and CSV."""

import contextlib

import channel_writers as writers
import h5py
import numpy as np
import pytest
import scipy.io

from sdr import load_channel
from sdr.channels.files import draws
from sdr.seeds import complex_normal

AXES = "draw,tap,user,antenna"
H = complex_normal(np.random.default_rng(1), (6, 3, 2, 4))
CONTAINERS = [writers.mat7, writers.mat73, writers.octave]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "channel.dat"


@pytest.mark.parametrize("write", [writers.npy, writers.mat73])
def test_axes_are_joined_split_and_picked(write, path, monkeypatch):
    monkeypatch.setattr(draws, "PIECE_BYTES", 2 * H[0].nbytes)
    pairs = np.stack([H.real, H.imag], axis=-1)
    for names, stored in [
        ("draw,tap,user,antenna,antenna", H.reshape(6, 3, 2, 2, 2)),
        ("antenna,draw,tap,antenna,user", H.reshape(6, 3, 2, 2, 2).transpose(3, 0, 1, 4, 2)),
        ("draw,draw,tap,user,antenna", H.reshape(2, 3, 3, 2, 4)),
        ("draw,tap,user=2*antenna", H.reshape(6, 3, 8)),
        ("draw, tap, antenna * user = 2", H.swapaxes(2, 3).reshape(6, 3, 8)),
        ("draw*tap=3,user,antenna*iq", pairs.reshape(18, 2, 8)),
        ("tap=3*draw,user,antenna", H.swapaxes(0, 1).reshape(18, 2, 4)),
        ("draw,tap,user,pick=1,antenna", np.stack([0 * H, H, 2 * H], axis=3)),
    ]:
        write(path, H=stored)
        assert np.array_equal(load_channel(path, names), H), names


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ("draw,tap,user*antenna", "size of every part but one"),
        ("draw,tap,user=3*antenna", "a multiple of 3 entries, not 8"),
        ("draw,tap,user=0*antenna", "a multiple of 0"),
        ("draw,tap,user=x*antenna", "write a whole number"),
        ("pick=6,tap,antenna", "past the end"),
        ("pick,tap,antenna", "write a whole number"),
    ],
)
def test_a_split_that_does_not_fit_is_refused(axes, message, path):
    writers.npy(path, H=H.reshape(6, 3, 8))
    with pytest.raises(ValueError, match=message):
        load_channel(path, axes)


def test_delays_fit_a_planar_array_with_a_second_receive_antenna(path):
    gains = H.transpose(0, 2, 3, 1).reshape(6, 2, 2, 2, 3)
    writers.npz(path, a=np.stack([gains, 0 * gains], -1), tau=np.tile([0, 1e-7, 2e-7], (6, 2, 1)))
    taps = load_channel(path, "draw,user,antenna,antenna,path,pick=0", delays="tau", align=False)
    assert taps[:, 2:5] == pytest.approx(H)


def test_the_quadriga_recipe_with_fewer_paths_for_one_user(path):
    gains = [H[:, : 3 - user, user].T[None] for user in range(2)]
    delays = [np.tile(1e-7 * np.arange(3 - user), (6, 1)).T for user in range(2)]
    writers.mat7(path, a=writers.cells(gains), tau=writers.cells(delays))
    expected = H.copy()
    expected[:, 2, 1] = 0
    taps = load_channel(path, "user,pick=0,antenna,path,draw", delays="tau")
    assert taps[:, 2:5] == pytest.approx(expected)


def test_plain_hdf5_has_its_axes_as_h5py_shows_them(path):
    with h5py.File(path, "w") as file:
        file["runs/first/H"] = H
        file["note"] = "measured on Tuesday"
    assert np.array_equal(load_channel(path, AXES), H)
    with h5py.File(path, "a") as file:
        file["runs/second/H"] = (2 * H).view([("Re", "f8"), ("Im", "f8")])
    assert np.array_equal(load_channel(path, AXES, "/runs/second/H"), 2 * H)
    with pytest.raises(ValueError, match=r"ambiguous.*runs\.first\.H \(6, 3, 2, 4\)"):
        load_channel(path, AXES)


@pytest.mark.parametrize("write", CONTAINERS)
def test_a_field_of_a_struct_and_an_item_of_a_cell(write, path):
    write(path, ch={"inner": {"H": H}, "rate": np.array([[1e7]])})
    assert np.array_equal(load_channel(path, AXES), H)
    assert np.array_equal(load_channel(path, AXES, "ch.inner.H"), H)
    with pytest.raises(ValueError, match=r"no variable 'ch.H', only ch\.inner\.H"):
        load_channel(path, AXES, "ch.H")
    write(path, c=writers.cells([{"x": H[0, 0]}, H]))
    assert np.array_equal(load_channel(path, AXES, "c{2}"), H)
    for name, message in (("c", r"not one array.*c\{2\}"), ("c{3}", "no variable")):
        with pytest.raises(ValueError, match=message):
            load_channel(path, AXES, name)


@pytest.mark.parametrize("write", CONTAINERS)
def test_a_cell_or_a_struct_for_each_user_makes_an_axis(write, path, monkeypatch):
    monkeypatch.setattr(draws, "PIECE_BYTES", 2 * H[0].nbytes)
    write(path, H=writers.cells([[H[draw, :, user] for user in range(2)] for draw in range(6)]))
    assert np.array_equal(load_channel(path, "draw,user,tap,antenna"), H)
    assert np.array_equal(load_channel(path, "tap,antenna", "H{3,2}")[0, :, 0], H[2, :, 1])
    write(path, links=writers.structs(coeff=[H[:, :, 0], H[:, :2, 1]]))
    padded = H.copy()
    padded[:, 2, 1] = 0
    assert np.array_equal(load_channel(path, "user,draw,tap,antenna", "links.coeff"), padded)
    with pytest.raises(ValueError, match="differ in length along axis 'antenna'"):
        load_channel(path, "user,draw,antenna,tap")


@pytest.mark.filterwarnings("ignore")
def test_a_damaged_byte_inside_a_struct_never_crashes(path):
    scipy.io.savemat(path, {"s": {"H": H[0, 0, :1, :2], "t": "ab"}}, appendmat=False)
    whole = path.read_bytes()
    for position in range(128, len(whole), 4):
        path.write_bytes(whole[:position] + b"c" + whole[position + 1 :])
        with contextlib.suppress(ValueError):
            assert load_channel(path, "user,antenna").size == 2


def test_real_and_imaginary_parts_saved_apart(path):
    writers.mat7(path, re=H.real, im=H.imag, other=H)
    assert np.array_equal(load_channel(path, AXES, "re", imaginary="im"), H)
    with pytest.raises(ValueError, match="complex already"):
        load_channel(path, AXES, "other", imaginary="im")
    writers.npy(path, H=H.real)
    writers.npy(path.with_name("im.npy"), H=H.imag)
    assert np.array_equal(load_channel(path, AXES, imaginary="im.npy"), H)


@pytest.mark.parametrize(
    "text",
    [
        "0.5+2i,-1-0.25i,3\n1e-3i,4+0i,-2.5e+1-1e-1i\n",
        " (0.5+2j) (-1-0.25j) (3+0j)\n (0+1e-3j) (4+0j) (-25-0.1j)",
        "# H\r\n0.5 + 2i   -1 - 0.25i   3\r\n\r\n0 + 0.001i   4   -25 - 0.1i\r\n",
        "sep=;\nChannel;;\na;b;c\n0,5+2i;-1-0,25i;3\n0,001i;4;-25-0,1i\n;;\n",
        ',0,1,2\n0,(0.5+2j),(-1-0.25j),3\n1,"0.001j",4,(-25-0.1j)\n',
        "0,1,2\n0.5+2J,\N{MINUS SIGN}1+-0.25J,3,\n0.001J,4,-25-0.1J,\n",
        "user\ta\tb\tc\nAnn\t0.5+2*I\t-1-0.25*I\t3\nBo\t0.001*I\t4\t-25-0.1*I\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_csv_as_tools_write_it(text, encoding, path):
    path.write_bytes(text.encode(encoding))
    expected = [[0.5 + 2j, -1 - 0.25j, 3], [0.001j, 4, -25 - 0.1j]]
    assert np.array_equal(load_channel(path, "user,antenna")[0, 0], expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1+2i,3+4i\n5+6i\n", "line 2 has 1 value"),
        ("1+2i,x,3\n5,6,7\n", "line 1: 'x' is not a number"),
        ("1,2\n#DIV/0!,4\n5,6\n", "line 2: '#DIV/0!' is not a number"),
        ("1,2\n(3),4\n", r"line 2: '\(3\)' is not a number"),
        ("1,2,3\n5,,7\n", "line 2: '' is not a number"),
    ],
)
def test_a_bad_csv_is_refused_with_its_line(text, message, path):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        load_channel(path, "user,antenna")


def test_load_channel_can_give_the_aligned_taps(path):
    taps = H[:, :1] * np.array([1, 0.5])[:, None, None]
    writers.npy(path, H=np.fft.fft(np.pad(taps, [(0, 0), (5, 9), (0, 0), (0, 0)]), axis=1))
    assert load_channel(path, "draw,bin,user,antenna").shape[1] == 16
    assert load_channel(path, "draw,bin,user,antenna", align=True) == pytest.approx(taps)
