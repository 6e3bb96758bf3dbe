import csv

import pytest
from support import onebit

import testbed
from testbed.config import load_config
from testbed.studies.cases import waveform_cases
from testbed.studies.compare import run_comparison

QUICK = {
    "link.blocks": 3,
    "link.slots_per_block": 24,
    "link.antennas": 32,
    "link.users": 2,
    "sweep.link.snr_db": [0, 4, 8, 12, 20],
}


def compare(out, methods, **more):
    settings = {**QUICK, "sweep.precoder.method": methods, **more}
    return run_comparison(load_config("compare", settings), out, 1, None)


def test_a_baseline_keeps_its_best_design_and_a_miss_is_shown(tmp_path):
    out, own = tmp_path / "out", {"link.warmup_slots": 2}
    methods = ["horizon", "qcm", "mf", "zf-ideal"]
    compare(out, methods, **own)
    with (out / "compare.csv").open() as file:
        horizon, longer, qcm, mf, ideal = rows = list(csv.DictReader(file))
    assert [row["delay_slots"] for row in rows] == ["2", "8", "23", "2", "23"]
    assert all(float(row["microseconds_per_slot"]) > 0 for row in rows)
    assert (mf["snr_db"], mf["note"]) == ("", "not reached by 20 dB")
    assert float(ideal["snr_db"]) < float(longer["snr_db"]) < float(horizon["snr_db"])
    assert "not reached by 20 dB" in (out / "report.html").read_text()
    assert (out / "compare.png").read_bytes().startswith(b"\x89PNG")

    best = float(qcm["design_snr_db"])
    anchor = round(2 * float(longer["snr_db"])) / 2
    plain = testbed.sweep(
        "compare",
        {
            **QUICK,
            **own,
            "sweep.precoder.method": ["qcm"],
            "sweep.precoder.design_snr_db": [anchor + offset for offset in range(-8, 5, 2)],
        },
        out=tmp_path / "plain",
        workers=1,
    )
    winner = min(plain.targets, key=lambda row: row["snr_db"])
    assert (winner["precoder.design_snr_db"], winner["snr_db"]) == (best, float(qcm["snr_db"]))

    again = run_comparison(load_config(out / "config.toml"), out, 1, None)
    assert again[2]["snr_db"] == float(qcm["snr_db"])
    with pytest.raises(ValueError, match="another config"):
        compare(out, methods, **own, seed=2)


def test_the_command_covers_every_kind_of_channel(tmp_path):
    settings = {**QUICK, "sweep.precoder.method": '["zf-ideal"]'}
    settings["sweep.link.snr_db"] = [0, 4, 8, 12, 20, 30]
    words = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    done = onebit("compare", *words, "--workers", 1, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "TDL-C" in done.stdout
    with (tmp_path / "compare.csv").open() as file:
        assert len({row["snr_db"] for row in csv.DictReader(file)}) == 8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sweep.link.order": [4, 8]}, "cannot sweep link.order"),
        ({"link.snr_db": 5}, "no single link.snr_db"),
        ({"precoder.design_snr_db": 5}, "leave that key out"),
        ({"link.slots_per_block": 2}, "make link.slots_per_block at least"),
        ({"sweep.precoder.method": ["horizn"]}, "did you mean 'horizon'"),
        ({"radio.backend": "pluto"}, "simulated"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        compare(tmp_path / "out", ["mf"], **change)
    assert not (tmp_path / "out").exists()


def test_other_results_are_not_overwritten(tmp_path):
    (tmp_path / "compare.csv").write_text("mine")
    with pytest.raises(ValueError, match="not empty"):
        compare(tmp_path, ["mf"])


@pytest.mark.parametrize("model", ["rayleigh", "epa"])
def test_waveforms_are_compared_at_one_bit_rate_on_the_same_channels(model):
    base = load_config("waveforms", {"channel.model": model}).model_copy(update={"sweep": {}})
    configs = [case.sized() for _, case in waveform_cases(base)]
    simulators = [config.simulator() for config in configs]
    assert [config.link.waveform for config in configs] == ["single-carrier", "ofdm", "ofdm"]
    assert len({config.counted_bits for config in configs}) == 1
    assert len({simulator.slots for simulator in simulators}) == 1
    assert len({simulator.true_taps(3).tobytes() for simulator in simulators}) == 1


def test_the_preset_resumes_a_comparison_of_format_1_with_the_methods_it_had_then(tmp_path):
    then = "passive max-min max-sum-min block horizon qcm squid zf mf zf-ideal relaxed-limit"
    small = {"link.blocks": 1, "channel.taps": 2, "sweep.link.snr_db": [0, 12]}
    first = compare(tmp_path, then.split(), format=1, **small)
    again = run_comparison(load_config("compare", QUICK | small), tmp_path, 1, None)
    assert [(row["method"], row["lowest_ber"]) for row in again] == [
        (row["method"], row["lowest_ber"]) for row in first
    ]
    with pytest.raises(ValueError, match="another config"):
        compare(tmp_path, ["zf", "anneal"], **small)
