"""Our parser of Octave's text format, on what Octave writes and on any damage to it."""

import contextlib

import numpy as np
import pytest
from channel_writers import octave_text
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from sdr import load_channel
from sdr.channels.files.octave import parse
from sdr.channels.files.variable import FileFault, Variable

# The layout of Octave 7.3's `save` for a struct, a cell, a function, a scalar and two arrays.
WORKSPACE = """# Created by Octave 7.3.0
# name: s
# type: scalar struct
# ndims: 2
 1 1
# length: 1
# name: H
# type: cell
# rows: 1
# columns: 1
# name: <cell-element>
# type: matrix
# rows: 1
# columns: 2
 7 8


# name: f
# type: function handle
@<anonymous>
@(x) x + fs
# length: 1
# name: fs
# type: scalar
10000000


# name: fs
# type: global scalar
10000000


# name: H
# type: float complex matrix
# rows: 2
# columns: 3
 (1,-1) (2,0) (3,1e-05)
 (4,0) (5,0) (-6,0.5)


# name: I
# type: int16 matrix
# ndims: 3
 1 2 2
  1
  2
  3
  4


"""
H = np.array([[1 - 1j, 2, 3 + 1e-5j], [4, 5, -6 + 0.5j]])


def values(text):
    found = parse(text).items()
    return {name: entry.read(None, 0, 0) for name, entry in found if isinstance(entry, Variable)}


def test_only_top_level_arrays_are_read():
    found = values(WORKSPACE)
    assert list(found) == ["fs", "H", "I"]
    assert np.array_equal(found["H"], H)
    assert found["I"].tolist() == [[[1, 3], [2, 4]]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", " \n"])
def test_files_as_editors_save_them(encoding, line_end, tmp_path):
    text = WORKSPACE.replace("7.3.0", "7.3.0 <zoë>").replace("\n", line_end)
    (tmp_path / "h.txt").write_bytes(text.encode(encoding))
    assert np.array_equal(load_channel(tmp_path / "h.txt", "user,antenna", "H")[0, 0], H)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.5)", "0,5)", "line 38: .* is not a number"),
        ("(5,0)", "(5_0,0)", "is not a number"),
        (" (4,0)", "", "needs 6 values, not 5"),
        ("# columns: 3", "# columns: -3", "size of 'H'"),
        ("# name: I", "# name: H", "'H' is there twice"),
        ("4\n\n\n", "4", "truncated"),
    ],
)
def test_damage_is_named_with_its_line(old, new, message):
    with pytest.raises(FileFault, match=message):
        values(WORKSPACE.replace(old, new))


@given(
    arrays.arrays(
        st.sampled_from([np.float64, np.complex128]),
        arrays.array_shapes(min_dims=2, max_dims=4, max_side=3),
    )
)
def test_any_array_comes_back(array):
    assert np.array_equal(values(octave_text(H=array))["H"], array, equal_nan=True)


def test_a_cut_file_never_gives_other_values():
    whole = values(WORKSPACE)
    for length in range(len(WORKSPACE)):
        with contextlib.suppress(FileFault):
            for name, array in values(WORKSPACE[:length]).items():
                assert np.array_equal(array, whole[name])


PIECES = st.text(max_size=4) | st.sampled_from(
    [*WORKSPACE.splitlines(True), "9" * 30, "9" * 5000, "0", "-", "NA", "(", ",", "1 " * 70]
)


@settings(max_examples=400)
@given(st.lists(st.tuples(st.integers(0, len(WORKSPACE)), st.integers(0, 20), PIECES), max_size=4))
def test_any_edit_gives_arrays_or_a_named_fault(edits):
    text = WORKSPACE
    for position, length, piece in edits:
        text = text[:position] + piece + text[position + length :]
    with contextlib.suppress(FileFault):
        for name, array in values(text).items():
            assert array.shape == parse(text)[name].shape
