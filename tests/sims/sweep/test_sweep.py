import csv
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from sweep_rig import TINY, ShuffledPool, swept

from sims.metrics.tally import Tally
from sims.sweep.record import load_checkpoint
from sims.sweep.tables import point_rows, target_rows, user_rows, write_csv

STORED = Path(__file__).parents[2] / "stored" / "sweep-1"
EARLY = TINY | {"link.blocks": 300, "measure.precision": 0.08, "measure.min_blocks": 20}
PLUGIN = """
import numpy as np
def design(channel, symbols):
    {}
    return np.full((len(symbols), channel.shape[2]), 1 + 1j)
"""


def rows_in(folder, name="sweep.csv"):
    with (folder / name).open(newline="") as file:
        return list(csv.DictReader(file))


def states(record):
    return [(point.tally.state(), point.stopped) for point in record.points]


def plugin(folder, statement="pass"):
    (folder / "mine.py").write_text(PLUGIN.format(statement))
    return f"{folder / 'mine.py'}:design"


@pytest.mark.parametrize("order", [2, 4, 8, 16, 32, 64])
def test_exact_and_counted_agree(order):
    ways = {"sweep.measure.errors": ["exact", "counted"], "link.warmup_slots": 2}
    rows = point_rows(swept(TINY | ways | {"link.order": order}))
    for exact, counted in zip(rows[::2], rows[1::2], strict=True):
        assert exact["bits"] == counted["bits"] == 40 * 22 * 2 * np.log2(order)
        assert isinstance(counted["bit_errors"], int)
        # A symbol has at most log2(order) wrong bits, which bounds the variance of the count.
        deviation = np.sqrt(exact["bit_errors"] * np.log2(order))
        assert abs(counted["bit_errors"] - exact["bit_errors"]) < 3 * deviation


def test_snrs_share_a_pass_unless_the_method_designs_for_them():
    pool = ShuffledPool()
    swept(TINY | {"sweep.precoder.method": ["zf", "qcm"], "link.blocks": 3}, pool=pool)
    precoded = [json.loads(t["experiment"]) for t in pool.done for _ in range(t["count"])]
    assert sorted(e["precoder"]["method"] for e in precoded) == ["qcm"] * 6 + ["zf"] * 3
    assert {e["link"]["snr_db"] for e in precoded if e["precoder"]["method"] == "qcm"} == {0, 10}


def test_a_point_stops_at_its_precision_or_its_cap_and_says_which():
    rows = point_rows(swept(EARLY | {"measure.precision": 0.04, "link.blocks": 90}))
    assert {row["stopped"] for row in rows} == {"precision", "block-cap"}
    for row in rows:
        precise = row["ci_high"] <= 1.04 * row["ber"] and row["ci_low"] >= 0.96 * row["ber"]
        assert precise == (row["stopped"] == "precision")
        assert 20 <= row["blocks"] <= 90 if precise else row["blocks"] == 90


def test_figures_depend_on_neither_the_workers_nor_the_other_points():
    one = states(swept(EARLY))
    assert states(swept(EARLY, pool=ShuffledPool(7))) == one
    alone = swept(EARLY | {"precoder.method": "mf", "link.snr_db": 10})
    assert states(alone) == one[-1:]


def test_the_block_cap_can_be_swept():
    rows = point_rows(swept(TINY | {"sweep.link.blocks": [3, 11]}, pool=ShuffledPool(3)))
    assert [row["blocks"] for row in rows] == [3, 11] * 4


def test_resuming_again_and_again_gives_the_same_figures(tmp_path):
    for answers in (1, 3, 5):
        with pytest.raises(KeyboardInterrupt):
            swept(EARLY, tmp_path, ShuffledPool(answers, stop_after=answers))
        assert load_checkpoint(tmp_path).status == "interrupted"
    pool = ShuffledPool()
    assert states(swept(EARLY, tmp_path, pool)) == states(swept(EARLY))
    assert pool.done[0]["first"] > 0
    assert load_checkpoint(tmp_path).status == "complete"


def test_ctrl_c_in_the_middle_of_a_sum_spoils_nothing(tmp_path, monkeypatch):
    add, calls = Tally.add, iter(range(10**6))

    def add_and_interrupt(*arguments):
        add(*arguments)
        if next(calls) == 6:  # between the two SNRs of one block
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(Tally, "add", add_and_interrupt)
    with pytest.raises(KeyboardInterrupt):
        swept(TINY, tmp_path)
    assert states(swept(TINY, tmp_path)) == states(swept(TINY))


def test_a_point_that_was_not_run_is_empty(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        swept(TINY, tmp_path, ShuffledPool(stop_after=1))
    rows = rows_in(tmp_path)
    assert [row["stopped"] for row in rows] == ["unfinished"] * 2 + ["not-run"] * 2
    assert [rows[-1][key] for key in ("ber", "ci_low", "ci_high", "bit_errors")] == [""] * 4
    assert rows_in(tmp_path, "users.csv")[-1]["ber"] == ""


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"seed": 2}, "seed is 1, not 2"),
        ({"link.blocks": 39}, "link.blocks is 40, not 39"),
        ({"measure.errors": "counted"}, "measure.errors is 'exact', not 'counted'"),
        ({"sweep.link.snr_db": [0, 11]}, "link.snr_db = 10.0, which is now left out"),
        ({"sweep.link.snr_db": [0]}, "link.snr_db = 10.0, which is now left out"),
        ({"sweep.seed": [2, 3]}, "seed is 1, not 2"),
    ],
)
def test_a_different_sweep_is_refused_and_nothing_is_touched(tmp_path, change, complaint):
    swept(TINY, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=complaint):
        swept(TINY | change, tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_changed_precoder_file_is_refused(tmp_path):
    settings = TINY | {"precoder.method": plugin(tmp_path)}
    swept(settings, tmp_path)
    plugin(tmp_path)  # saved again, the same
    swept(settings, tmp_path)
    plugin(tmp_path, "channel *= 2")
    with pytest.raises(ValueError, match=r"mine\.py has changed"):
        swept(settings, tmp_path)


def test_a_changed_channel_file_is_refused(tmp_path):
    path, draws = tmp_path / "h.npy", np.random.default_rng(1).normal(size=(5, 3, 2, 8)) + 0j
    channel = {"model": "file", "path": path, "axes": "draw,tap,user,antenna"}
    np.save(path, draws)
    swept(TINY | {"channel": channel}, tmp_path)
    np.save(path, draws[::-1])
    with pytest.raises(ValueError, match=r"h\.npy has changed"):
        swept(TINY | {"channel": channel}, tmp_path)


def test_a_file_edited_in_mid_sweep_stops_it(tmp_path):
    settings = TINY | {"precoder.method": plugin(tmp_path)}
    with pytest.raises(RuntimeError, match="not what it was when the sweep began"):
        swept(settings, watch=lambda progress: plugin(tmp_path, "channel *= 2"))


def test_a_method_that_fails_late_lets_the_others_finish(tmp_path):
    method = plugin(tmp_path, "assert channel[0, 0, 0].real < 0.8, 'too strong'")
    settings = TINY | {"sweep.precoder.method": [method, "zf"]}
    with pytest.raises(ValueError, match=r"block \d+: .*too strong") as caught:
        swept(settings, tmp_path, ShuffledPool(3))
    record = load_checkpoint(tmp_path)
    assert (record.status, record.reason) == ("failed", str(caught.value))
    assert f"block {record.points[0].tally.blocks}:" in record.reason
    assert [point.stopped for point in record.points] == [None, None, "block-cap", "block-cap"]


def test_a_method_that_fails_at_once_ends_the_sweep_and_can_be_mended(tmp_path):
    settings = TINY | {"sweep.precoder.method": [plugin(tmp_path, "1 / 0"), "zf"]}
    with pytest.raises(ValueError, match="ZeroDivisionError"):
        swept(settings, tmp_path, pool := ShuffledPool())
    assert len(pool.done) == 1
    plugin(tmp_path)
    assert swept(settings, tmp_path).status == "complete"


def test_one_slow_task_does_not_let_answers_pile_up():
    class Stalled(ShuffledPool):
        def pick(self):
            self.most = max(getattr(self, "most", 0), len(self.done) * (self.queued[0][0] == 0))
            return -1

    settings = TINY | {"precoder.method": "mf", "link.blocks": 10**6}
    with pytest.raises(KeyboardInterrupt):
        swept(settings, pool=(pool := Stalled(1, stop_after=4)))
    assert pool.most == 3
    assert min(task["first"] for task in pool.done) == 0


def test_progress_ends_at_the_end():
    seen = []
    swept(EARLY, watch=seen.append)
    assert seen[0].fraction < 1
    assert seen[0].seconds_left > 0
    assert (seen[-1].fraction, seen[-1].points_done, seen[-1].seconds_left) == (1, 4, 0)


def test_users_add_up_to_the_total():
    record = swept(TINY | {"measure.errors": "counted"})
    errors = np.reshape([row["bit_errors"] for row in user_rows(record)], (4, 2))
    assert errors.sum(axis=1).tolist() == [row["bit_errors"] for row in point_rows(record)]


def test_text_in_a_csv_is_never_a_formula(tmp_path):
    write_csv(tmp_path / "sweep.csv", [{"a": "=1+1", "b": 'x,"y"', "c": -5.0, "d": [1, 2]}])
    assert rows_in(tmp_path) == [{"a": "'=1+1", "b": 'x,"y"', "c": "-5.0", "d": "[1, 2]"}]


def test_the_stored_checkpoint_resumes(tmp_path):
    shutil.copy(STORED / "sweep.json", tmp_path)
    assert [point.tally.blocks for point in load_checkpoint(tmp_path).points] == [9, 9, 1, 1]
    resumed, fresh = swept(TINY | {"format": 1}, tmp_path), swept(TINY)
    for rows in (point_rows, target_rows):
        assert rows(resumed) == [pytest.approx(row) for row in rows(fresh)]


@pytest.mark.parametrize(
    ("change", "complaint"),
    [({"format": 99}, "Upgrade"), ({"points": []}, "damaged"), ({"points": [1]}, "damaged")],
)
def test_a_newer_or_damaged_checkpoint_is_refused(tmp_path, change, complaint):
    stored = json.loads((STORED / "sweep.json").read_text())
    (tmp_path / "sweep.json").write_text(json.dumps(stored | change))
    with pytest.raises(ValueError, match=complaint):
        swept(TINY, tmp_path)
