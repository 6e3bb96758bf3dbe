"""Results from Python: arrays and functions in; tables, plots and stored folders out."""

import csv
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from sweep_rig import TINY, ShuffledPool, swept

import testbed
from sims.sweep import engine
from testbed.cli.sweeps import report
from testbed.reports import html_report

STORED = Path(__file__).parents[1] / "stored" / "release-1"
TAPS = np.random.default_rng(1).normal(size=(4, 2, 2, 8, 2)) @ [1, 1j]
OWN = {"channel.data": TAPS, "channel.axes": "draw,tap,user,antenna"}
OWN |= {"link.slots_per_block": 24, "link.blocks": 4, "measure.errors": "counted"}


def matched(channel, symbols, order, sign=1):
    v = sign * np.exp(1j * np.pi * (2 * symbols + 1) / order) @ channel.sum(axis=0).conj()
    return np.where(v.real < 0, -1, 1) + 1j * np.where(v.imag < 0, -1, 1)


@pytest.fixture
def in_process(monkeypatch):
    """Sweeps with no worker processes and no report."""
    monkeypatch.setattr(engine, "LocalPool", lambda *_: ShuffledPool())
    monkeypatch.setattr(html_report, "draw", lambda folder: [])


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    settings = {"sweep.precoder.method": [matched, "zf"], "sweep.precoder.options.sign": [1, -1]}
    swept(TINY | settings | {"link.blocks": 3}, folder)
    return testbed.load(folder)


def test_an_array_is_kept_so_that_a_moved_sweep_repeats_and_grows(tmp_path, in_process):
    settings = OWN | {"sweep.precoder.method": ["mf"], "sweep.link.snr_db": [0]}
    first = testbed.sweep(None, settings, out=tmp_path / "a")
    assert first == testbed.load(tmp_path / "a")
    folder = (tmp_path / "a").rename(tmp_path / "b")
    (kept,) = folder.glob("*.npy")
    assert (np.load(kept) == TAPS).all()
    assert testbed.sweep(folder / "config.toml", out=tmp_path / "c").rows == first.rows
    assert (tmp_path / "c" / kept.name).exists()
    grown = testbed.sweep(None, settings | {"sweep.link.snr_db": [0, 5]}, out=folder)
    assert testbed.sweep(folder / "config.toml", out=folder).rows == grown.rows
    with pytest.raises(ValueError, match=r"its channel\.path is 'array-"):
        testbed.sweep(None, settings | {"channel.data": TAPS[::-1]}, out=folder)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"channel.data": "h.npy"}, "use channel.path"),
        ({"channel.data": [[1], [1, 2]]}, "must be an array of numbers"),
        ({"channel.data": TAPS[0, 0]}, "channel.data"),
        ({"channel.path": "h.npy"}, "give the channel once"),
    ],
)
def test_a_bad_array_is_refused_before_any_work(out, change, complaint):
    with pytest.raises(ValueError, match=complaint):
        testbed.sweep(None, OWN | change, out=out)
    assert not out.exists()


def test_a_run_takes_a_function_and_an_array_and_counts_as_a_sweep_does(tmp_path, in_process):
    settings = OWN | {"precoder.method": matched, "precoder.options.sign": -1}
    run = testbed.run(None, settings, out=tmp_path / "run")
    (row,) = testbed.sweep("loopback", settings, out=tmp_path / "sweep").rows
    assert run["total"]["bit_errors"] == row["bit_errors"] > row["bits"] / 3
    assert run == testbed.load(run.folder)
    assert Path(run["config"]["channel"]["path"]).parent == run.folder
    assert re.fullmatch("matched@[0-9a-f]{16}", run["config"]["precoder"]["method"])


def test_folders_of_the_first_release_open_as_tables_and_plots():
    run, sweep = testbed.load(STORED / "run"), testbed.load(STORED / "interrupted-sweep")
    bers = [user["ber"] for user in run["users"]]
    assert run.plot().axes[0].lines[0].get_ydata().tolist() == run.to_pandas().ber.tolist() == bers
    assert f"{run['total']['bits']:,}" in run._repr_html_()
    assert any(len(line.get_xdata()) > 10 for line in run.plot_constellation().axes[0].lines)
    with (sweep.folder / "sweep.csv").open() as file:
        assert sweep.to_pandas().ber.tolist() == [float(r["ber"]) for r in csv.DictReader(file)]
    assert sweep.status == "interrupted"
    assert "Not complete" in sweep._repr_html_()


def test_what_is_no_result_is_refused(tmp_path):
    shutil.copytree(STORED / "run", tmp_path / "run")
    with pytest.raises(ValueError, match=r"Did you mean .*run\?"):
        testbed.load(tmp_path)
    (tmp_path / "run" / "result.json").write_text('{"format": 1}')
    with pytest.raises(ValueError, match="damaged"):
        testbed.load(tmp_path / "run")


def test_plot_draws_each_distinct_curve_on_the_given_axes(result):
    figure = Figure()
    axes = figure.subplots(1, 2)[1]
    assert result.plot(ax=axes, labels={"matched": "Mine"}) is figure
    lines, labels = axes.get_legend_handles_labels()
    assert labels == ["Mine, sign = 1", "Mine, sign = -1", "zf"]
    assert lines[2].get_ydata().tolist() == [row["ber"] for row in result.rows[4::2]]
    with pytest.raises(ValueError, match="did you mean 'matched'"):
        result.plot(labels={"match": "Mine"})


def test_a_figure_for_a_paper_is_one_column_wide_with_its_data_beside_it(result, tmp_path):
    report(result.folder, tmp_path / "f.pdf", [r"matched, sign = 1=$\lambda=1$", "x=SNR"])
    pdf = (tmp_path / "f.pdf").read_bytes()
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf)  # 3.5 inches
    assert b"/Type3" not in pdf
    assert b"Nothing went through a radio" in pdf
    with (tmp_path / "f.csv").open() as file:
        data = [float(row["ber"]) for row in csv.DictReader(file) if row["curve"] == r"$\lambda=1$"]
    assert data == [row["ber"] for row in result.rows[:4:2]]
    with pytest.raises(ValueError, match=r"would overwrite .*sweep\.csv"):
        result.save_figure(result.folder / "sweep.pdf")


def test_files_of_one_name_are_told_apart_and_their_names_stay_text(tmp_path):
    methods = []
    for folder in ("<b>", "v2"):
        (tmp_path / folder).mkdir()
        shutil.copy(
            Path(__file__).parents[2] / "examples/my_precoder.py", tmp_path / folder / "m.py"
        )
        methods.append(f"{tmp_path / folder}/m.py:first_tap_zf")
    swept(TINY | {"sweep.precoder.method": methods, "link.blocks": 2}, tmp_path)
    twins = testbed.load(tmp_path)
    assert "<td>&lt;b&gt;/m.py:first_tap_zf</td>" in twins._repr_html_()
    (one, two), labels = twins.plot().axes[0].get_legend_handles_labels()
    assert labels == ["<b>/m.py:first_tap_zf", "v2/m.py:first_tap_zf"]
    assert one.get_color() != two.get_color()
    assert one.get_marker() != two.get_marker()


def test_a_users_file_that_hides_our_package_is_named(tmp_path, monkeypatch):
    (tmp_path / "precoder.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "precoder")
    with pytest.raises(ImportError, match=r"precoder\.py hides the package `precoder`.*Rename"):
        testbed.sweep()
