"""Sweeps that gain points or blocks, skip SNRs, or take functions and their options."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from sweep_rig import TINY, ShuffledPool, swept

from sims import provenance
from sims.sweep import task
from sims.sweep.record import load_checkpoint
from sims.sweep.tables import point_rows, target_rows, user_rows

STORED = Path(__file__).parents[2] / "stored" / "sweep-1"
SMALL = TINY | {"link.blocks": 6}


def tables(record):
    return point_rows(record), list(user_rows(record)), target_rows(record)


def scored(pool):
    """The SNR and block of each score that the pool computed."""
    blocks = ((t, block) for t in pool.done for block in range(t["first"], t["first"] + t["count"]))
    return sorted((t["method"], snr, block) for t, block in blocks for snr, _ in t["scores"])


def regularised(channel, symbols, order, reg=0.0):
    h, points = channel[0], np.exp(1j * np.pi * (2 * symbols + 1) / order)
    v = points @ (h.conj().T @ np.linalg.inv(h @ h.conj().T + reg * np.eye(len(h)))).T
    return np.where(v.real < 0, -1, 1) + 1j * np.where(v.imag < 0, -1, 1)


@pytest.mark.parametrize("workers", [1, 3])
def test_a_sweep_grown_in_three_steps_equals_one_run_once(tmp_path, workers):
    first = {key: value for key, value in TINY.items() if key != "sweep.precoder.method"}
    first |= {"precoder.method": "mf", "link.blocks": 15, "sweep.link.snr_db": [-10, 10]}
    first |= {"measure.precision": 0.1, "measure.min_blocks": 10}
    second = first | {"sweep.link.snr_db": "-10:10:20", "link.blocks": 25}
    third = second | {"sweep.precoder.method": ["zf", "mf"], "link.blocks": 33}
    swept(first, tmp_path, ShuffledPool(workers))
    with pytest.raises(KeyboardInterrupt):
        swept(second, tmp_path, ShuffledPool(workers, stop_after=2))
    grown = swept(third, tmp_path, ShuffledPool(workers))
    assert tables(grown) == tables(swept(third))
    assert {point.stopped for point in grown.points} == {"precision", "block-cap"}


def test_only_what_is_new_is_measured(tmp_path):
    swept(SMALL, tmp_path)
    swept(SMALL | {"sweep.link.snr_db": [0, 5, 10]}, tmp_path, pool := ShuffledPool())
    assert scored(pool) == [(method, 5, block) for method in ("mf", "zf") for block in range(6)]
    swept(
        SMALL | {"sweep.link.snr_db": [10, 5, 0], "link.blocks": 8},
        tmp_path,
        pool := ShuffledPool(),
    )
    assert {block for *_, block in scored(pool)} == {6, 7}


def test_a_checkpoint_of_the_first_release_grows_and_says_that_two_versions_measured_it(tmp_path):
    shutil.copy(STORED / "sweep.json", tmp_path)
    more = TINY | {"format": 1, "sweep.link.snr_db": [0, 5, 10], "link.blocks": 42}
    grown = swept(more, tmp_path)
    assert point_rows(grown) == [pytest.approx(row) for row in point_rows(swept(more))]
    assert f"measured this: 0.1.0, then {provenance.own_version()}" in grown.warnings[-1]


@pytest.mark.parametrize("method", ["zf", "qcm"], ids=["one pass", "a pass for each SNR"])
def test_higher_snrs_are_skipped_whatever_the_timing(tmp_path, method):
    whole = SMALL | {"precoder.method": method, "sweep.link.snr_db": [20, -10, 0, 10]}
    rows = point_rows(swept(whole))
    limited = whole | {"measure.stop_below_ber": 1.01 * rows[2]["ber"]}
    record = swept(limited, tmp_path, pool := ShuffledPool(3))
    assert tables(record) == tables(swept(limited)) == tables(load_checkpoint(tmp_path))
    assert point_rows(record)[1:3] == rows[1:3]
    assert [(row["stopped"], row["ber"]) for row in point_rows(record)[::3]] == [
        ("skipped", None)
    ] * 2
    if method == "qcm":
        assert {snr for _, snr, _ in scored(pool)} == {-10, 0}
    assert point_rows(swept(whole, tmp_path)) == rows


def test_an_option_is_swept_for_the_methods_that_have_it(tmp_path):
    swept(SMALL | {"sweep.precoder.method": ["mf"]}, tmp_path)
    settings = SMALL | {"sweep.precoder.method": [regularised, "mf"]}
    settings |= {"sweep.precoder.options.reg": [0, 1e12]}
    rows = point_rows(swept(settings, tmp_path, pool := ShuffledPool()))
    assert all(method.startswith("regularised@") for method, *_ in scored(pool))
    assert [row["precoder.method"] for row in rows[::4]] == ["regularised", "mf"]
    # Without regularisation it is zero forcing, and with much of it a matched filter.
    flat = point_rows(swept(settings | {"channel.taps": 1, "link.snr_db": 10}))
    ours = point_rows(swept(SMALL | {"channel.taps": 1, "link.snr_db": 10}))
    assert [row["ber"] for row in flat[:2]] == pytest.approx([row["ber"] for row in ours])
    with pytest.raises(ValueError, match="did you mean 'reg'"):
        swept(settings | {"precoder.options.rag": 1})


def test_a_changed_function_is_refused_and_two_of_one_name_are_told_apart(tmp_path):
    def with_reg(reg):
        return lambda channel, symbols: regularised(channel, symbols, 8, reg)

    swept(SMALL | {"precoder.method": with_reg(1)}, tmp_path)
    with pytest.raises(
        ValueError, match="the function lambda, or a value that it uses, has changed"
    ):
        swept(SMALL | {"precoder.method": with_reg(2)}, tmp_path)
    both = swept(SMALL | {"sweep.precoder.method": [with_reg(1), with_reg(2)]}, tmp_path)
    assert len({row["precoder.method"] for row in point_rows(both)}) == 2


def test_a_changed_second_file_of_the_channel_is_refused(tmp_path):
    real, imaginary = np.random.default_rng(1).normal(size=(2, 5, 1, 2, 8))
    np.save(tmp_path / "re.npy", real)
    np.save(tmp_path / "im.npy", imaginary)
    channel = {"model": "file", "path": tmp_path / "re.npy", "imaginary": "im.npy"}
    settings = SMALL | {"channel": channel | {"axes": "draw,tap,user,antenna"}}
    swept(settings, tmp_path)
    np.save(tmp_path / "im.npy", -imaginary)
    with pytest.raises(ValueError, match=r"im\.npy has changed"):
        swept(settings, tmp_path)


def test_a_changed_helper_is_refused(tmp_path):
    (tmp_path / "mine.py").write_text("def f(c, s):\n    from utils import g\n    return g(c, s)")
    helper = "import numpy\ndef g(c, s): return numpy.full((len(s), c.shape[2]), {} + 1j)"
    (tmp_path / "utils.py").write_text(helper.format(1))
    settings = SMALL | {"precoder.method": f"{tmp_path}/mine.py:f"}
    swept(settings, tmp_path, pool := ShuffledPool())
    (tmp_path / "utils.py").write_text(helper.format(-1))
    with pytest.raises(ValueError, match=r"utils\.py \(used by .*\) has changed"):
        swept(settings | {"link.blocks": 7}, tmp_path)

    task._prepare.cache_clear()  # as on a worker that starts now
    assert "utils.py, which" in task.run_task(pool.done[0])["failure"]
    other = pool.done[0] | {"version": "0.1.0+g1234567", "source_digest": "0"}
    assert "this sweep has 0.1.0+g1234567" in task.run_task(other)["failure"]


def test_the_example_is_as_good_as_zero_forcing_on_a_channel_with_precursors():
    example = f"{Path(__file__).parents[3]}/examples/my_precoder.py:regularised_zf"
    settings = {"link.antennas": 32, "channel.model": "tdl-c", "link.snr_db": 10}
    own, ours = point_rows(swept(SMALL | {"sweep.precoder.method": [example, "zf"]} | settings))
    assert own["ber"] < 1.5 * ours["ber"] < 0.1


def test_the_out_of_band_power_of_ofdm_grows_with_the_sweep(tmp_path):
    settings = SMALL | {"precoder.method": "zf", "ofdm.fft_size": 32, "ofdm.subcarriers": 16}
    settings |= {"sweep.link.waveform": ["single-carrier", "ofdm"]}
    swept(settings | {"link.blocks": 2}, tmp_path)
    rows = point_rows(swept(settings, tmp_path))
    assert rows == point_rows(swept(settings))
    # A sign function puts 1 - 2 / pi of the power into distortion, and under half is out of band.
    assert rows[0]["out_of_band"] is None
    assert 0.08 < rows[1]["out_of_band"] < (1 - 2 / np.pi) / 2
