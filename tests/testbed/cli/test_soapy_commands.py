"""`onebit run` and `doctor` with the SoapySDR test device, as users start them."""

import numpy as np
from rig import EXAMPLE, alive, result_in, under_way, until
from soapy_device import Bench, hide_other_modules
from support import sets

from testbed.cli import doctor


def test_a_device_that_hangs_fails_the_run_and_keeps_its_results(start, out, tmp_path):
    bench = Bench(tmp_path, 8, loss_db=0, noise_db=-120, hang_after=20)
    settings = bench.settings(precoder__method=EXAMPLE, radio__save_channels=True)
    run = start("run", out, "soapy", **settings)
    until(lambda: (tmp_path / "device.log").exists() and len(bench.events("burst")) > 20)
    roles = run.roles().values()
    run.ends(1, "does not answer", seconds=15)
    result = under_way(out) and result_in(out)
    assert result["total"]["bits"] == result["blocks"]["done"] * 1024 * 2 * 2
    assert (result["status"], result["radio"]["emulated"]) == ("failed", True)
    assert len(np.load(out / "channels.npy")) >= result["blocks"]["done"]
    assert bench.is_silent()
    assert not any(map(alive, roles))


def test_doctor_sends_nothing_unless_asked_and_finds_a_dead_antenna(capsys, monkeypatch, tmp_path):
    hide_other_modules(monkeypatch)
    bench = Bench(tmp_path, loss_db=10, noise_db=-110)
    overrides = sets(**bench.settings())[1::2]
    assert doctor.examine("soapy", overrides, cable=False)
    assert "4 TX and 2 RX" in capsys.readouterr().out
    assert not bench.events("burst", "tune", "tx_gain")

    (bench.taps * [1, 1, 0, 1]).astype("<c8").tofile(tmp_path / "taps.bin")
    assert not doctor.examine("soapy", overrides, cable=True)
    assert "too weak: antenna 2. Check its cable" in capsys.readouterr().out
    assert bench.is_silent()

    assert not doctor.examine("soapy", [], cable=False)
    assert "radio.args must name the device" in capsys.readouterr().out
