"""A stored sweep of format 2, with QAM on a single carrier and with OFDM, keeps working."""

import shutil
from pathlib import Path

import pytest
from sweep_rig import swept

import testbed
from sims.sweep.tables import point_rows

STORED = Path(__file__).parents[1] / "stored" / "sweep-2"


def test_it_opens_with_the_figures_that_it_printed():
    rows = testbed.load(STORED).rows
    assert [row["ber"] for row in rows] == pytest.approx([0.1006, 0.03147, 0.0912, 0.034], 1e-3)


def test_it_grows_to_the_figures_of_a_fresh_sweep(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "stored")
    more, config = {"link.blocks": 6}, folder / "config.toml"
    grown, fresh = (point_rows(swept(more, out, config=config)) for out in (folder, None))
    assert [row["blocks"] for row in grown] == [6] * 4
    assert grown == [pytest.approx(row) for row in fresh]
