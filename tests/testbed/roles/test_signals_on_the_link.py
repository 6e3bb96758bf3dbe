"""A lead-in, QAM and OFDM through the three processes, against the same blocks in a sweep."""

import json

import numpy as np
import pytest
from rig import SMALL, config_of, errors_in, result_in, under_way

from sims.metrics.scoring import measure_block
from testbed.cli.replay import recount
from testbed.reports.html_report import draw

BASE = SMALL | {"precoder__method": "zf", "link__antennas": 32, "channel__model": "epa"}
OFDM = {"link__waveform": "ofdm", "ofdm__fft_size": 64, "ofdm__subcarriers": 40, "ofdm__symbols": 4}


def counted(settings):
    config = config_of(settings).sized()
    simulator, score = config.simulator(), [(config.link.snr_db, False)]
    blocks = [measure_block(config, simulator, b, score) for b in range(config.link.blocks)]
    return np.sum([block.errors[0] for block in blocks], axis=0).tolist(), blocks, simulator


def test_a_lead_in_is_sent_recorded_and_stated_but_not_counted(start, out):
    run = start("run", out, "--record", **BASE, wire__slot_rate_hz=300)
    under_way(out, 2)
    run.process.terminate()
    run.ends(130)
    start("run", out, **BASE).ends(0, "a lead-in of")
    errors, _, simulator = counted(BASE)
    result, lead_in = result_in(out), simulator.lead_in
    assert errors_in(out) == errors
    assert (result["total"]["bits"], result["slots"]["sent"]) == (20 * 50 * 3 * 2, 20 * 50)
    assert result["signal"]["overhead"] == lead_in / (lead_in + 50) > 0
    assert recount(out, None)["users"] == result["users"]
    streams = json.loads((out / "recording" / "streams.sigmf-meta").read_text())["global"]
    assert streams["onebit:slots"] == 20 * (streams["onebit:lead_in_slots"] + 50)


def test_256_qam_over_ofdm_is_counted_replayed_and_drawn(start, out):
    settings = BASE | OFDM | {"link__modulation": "256qam", "link__blocks": 3, "link__snr_db": 30}
    start("run", out, "--record", **settings).ends(0, "256-QAM with the blind gain")
    errors, blocks, _ = counted(settings)
    result = result_in(out)
    assert errors_in(out) == errors
    assert result["total"]["bits"] == 3 * 4 * 40 * 8 * 2
    assert recount(out, None)["users"] == result["users"]
    shares = [block.extras["out_of_band"] for block in blocks]
    assert result["signal"]["out_of_band"] == pytest.approx(np.mean(shares))
    assert np.load(out / "constellation.npz")["symbols"].max() > 127
    assert {"constellation.png", "subcarriers.png"} <= {path.name for path in draw(out)}


def test_a_precoder_that_hangs_is_the_one_to_be_blamed(start, out, tmp_path):
    (own := tmp_path / "own.py").write_text("import time\ndef hangs(h, s): time.sleep(600)")
    settings = SMALL | {"precoder__method": f"{own}:hangs", "wire__stall_timeout_s": 2}
    start("run", out, **settings).ends(1, "the precoder (own.py:hangs) is alive but")
    assert "in block 0" in result_in(out)["reason"]
