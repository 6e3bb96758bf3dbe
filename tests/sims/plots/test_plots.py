import numpy as np
import pytest
from sweep_rig import TINY, swept

from precoder.registry import BUILT_IN
from sims.metrics.tally import Estimate
from sims.plots.curves import Curve, draw_curves, sweep_figures
from sims.plots.style import method_style, new_figure, save


def test_each_method_has_its_own_colour_and_marker():
    styles = [method_style(name) for name in [*BUILT_IN, "/a/mine.py:design"]]
    for part in ("color", "marker"):
        assert len({style[part] for style in styles}) == len(styles)
    assert method_style("/elsewhere/mine.py:design") == styles[-1]


def test_no_error_is_drawn_as_a_bound_and_no_run_as_a_gap(tmp_path):
    estimates = [
        Estimate(100, 10, 0.1, 0.05, 0.2),
        Estimate(0, 0, None, 0, 1),
        Estimate(100, 0, 0.0, 0.0, 0.003),
    ]
    figure = new_figure()
    axes = figure.subplots()
    handles = draw_curves(axes, [Curve("zf", r"_$\notmath$ <b>", [0, 1, 2], estimates)])
    np.testing.assert_equal(axes.lines[0].get_ydata(), [0.1, np.nan, np.nan])
    assert axes.lines[-2].get_xydata().tolist() == [[2, 0.003]]
    assert axes.get_ylim()[0] < 0.003
    assert len(figure.legend(handles=handles).get_texts()) == 2
    png, pdf = save(figure, tmp_path / "a.b")  # mathtext would raise here
    assert (png.name, png.read_bytes()[:4], pdf.read_bytes()[:4]) == (
        "a.b.png",
        b"\x89PNG",
        b"%PDF",
    )


@pytest.mark.parametrize(
    ("change", "x_label", "lines"),
    [
        ({}, "SNR (dB)", [2]),
        ({"sweep.channel.taps": [1, 2]}, "SNR (dB)", [4]),
        ({"sweep.channel.taps": [1, 2, 3, 4]}, "SNR (dB)", [2, 2, 2, 2]),
        ({"link.snr_db": 0, "sweep.link.antennas": [4, 64]}, "Antennas N", [2]),
        ({"link.snr_db": 0, "sweep.seed": [1, 2]}, "seed", [2]),
        ({"link.snr_db": 0}, "Method", [2]),
        ({"link.snr_db": 0, "precoder.method": "zf"}, "SNR (dB)", [1]),
    ],
)
def test_any_sweep_finds_its_axis_and_its_lines(change, x_label, lines):
    figures = sweep_figures(swept(TINY | {"link.blocks": 2} | change))
    assert [len(figure.legends[0].get_texts()) for figure in figures] == lines
    assert figures[0].axes[0].get_xlabel() == x_label
