import codecs
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from testbed.config import PRESETS, load_config
from testbed.config.toml_text import parse_value
from testbed.sweeping import grid

CLEAN = """# Réglages
seed = 3

[link]
blocks = 1000
snr_db = -2.5

[precoder]
method = "max-min"
"""
SAVED = {
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16-be-bom": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16-no-bom": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code-page-in-a-comment": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "no-break-space": CLEAN.replace(" = ", "\u00a0=\u00a0").encode(),
    "capitals": CLEAN.replace("max-min", "Max-Min").replace("[link]", "[Link]").encode(),
    "underscore": CLEAN.replace("max-min", "max_min").replace("snr_db", "SNR-dB").encode(),
    "exponent": CLEAN.replace("1000", "1e3").encode(),
}


def load(tmp_path, content, *overrides):
    path = tmp_path / "config.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(path, overrides)


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_gives_the_clean_config(tmp_path, form):
    config = load(tmp_path, SAVED[form])
    assert (config.seed, config.link.blocks, config.link.snr_db) == (3, 1000, -2.5)
    assert config.precoder.method == "max-min"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-2.5", "-2,5", "line 6: a comma in a number"),
        ('"max-min"', "\u201cmax-min\u201d", "line 9: a curly quote"),
        ("-2.5", "\u22122.5", "line 6: a typographic dash"),
        ('"max-min"', "max-min", "line 9: a bare word"),
        ('"max-min"', r'"C:\Users\me.py:f"', "line 9: a backslash"),
        ("snr_db = -2.5", "blocks = 5", "line 6: a duplicate key"),
        ("snr_db = -2.5", "Blocks = 5", "line 6: a duplicate key"),
        ("[precoder]", "[link]", "line 8: a duplicate key or section"),
        ("snr_db", "snr", "line 6: unknown key 'link.snr'; did you mean 'snr_db'"),
        ("[link]", "[lnk]", "line 5: unknown key 'lnk.blocks'; did you mean 'link.blocks'"),
        ("1000", '"1000"', "line 5: link.blocks: must be a whole number, not '1000'"),
        ("1000", "10.5", "line 5: link.blocks: must be a whole number"),
        ("1000", "true", "line 5: link.blocks: must be a whole number"),
        ("-2.5", "nan", "line 6: link.snr_db: must be a finite number"),
        ("blocks = 1000", "order = 6", "line 5: link.order: the PSK order must be"),
        ("blocks = 1000", "antennas = 1e6", "less than or equal to 16384"),
        ("blocks = 1000", "warmup_slots = 256", "leaves no slot to count"),
        ("seed = 3", "format = 99", "has format 99.*Upgrade"),
        ("seed = 3", 'channel.path = "h.npy"', "channel.path would not be read"),
        ("seed = 3", "radio = 3", "radio is a section"),
        ("[precoder]", "[sweep]\nseed = 4\n[precoder]", "line 9: sweep.seed must be a list"),
        ("[precoder]", '[wire]\naddress = "tcp://*:5600"\n[precoder]', "needs keys"),
        ("[precoder]", '[wire]\ntap = "tcp://*:5600"\n[precoder]', "must be on 127.0.0.1"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, CLEAN.replace(old, new))


def test_a_code_page_is_not_guessed(tmp_path):
    with pytest.raises(ValueError, match="line 9: not UTF-8"):
        load(tmp_path, CLEAN.replace("max-min", "é.py:f").encode("cp1252"))


@given(st.binary(max_size=60) | st.text("[]=.,\"'#\n 1ea-_{}seedlink", max_size=40).map(str.encode))
def test_any_file_loads_or_is_refused(tmp_path, content):
    try:
        config = load(tmp_path, content)
    except ValueError as error:
        refusal = str(error)
    else:
        refusal = None
        assert config.seed >= 0
    assert refusal is None or "config.toml" in refusal or "precoder" in refusal


def test_paths_are_relative_to_the_config_and_overrides_to_the_working_folder(
    tmp_path, monkeypatch
):
    (folder := tmp_path / "mes essais").mkdir()
    monkeypatch.chdir(tmp_path)
    text = (
        '[channel]\nmodel = "file"\npath = "é t.npy"\n[sweep]\nprecoder.method = ["Zf", "A.py:F"]'
    )
    config = load(folder, text)
    assert config.channel.path == str(folder / "é t.npy")
    assert config.sweep == {"precoder.method": ["Zf", f"{folder / 'A.py'}:F"]}
    assert load(folder, text, "channel.path=b.npy").channel.path == str(tmp_path / "b.npy")


def test_an_override_of_a_swept_key_narrows_the_sweep(tmp_path):
    config = load(tmp_path, '[sweep]\n"link.snr_db" = [0, 5]', "link.snr_db=3", "sweep.seed=[1,2]")
    assert config.sweep == {"link.snr_db": [3], "seed": [1, 2]}


def test_python_values_are_taken_as_they_come():
    overrides = {"link": {"blocks": np.int64(3)}, "sweep.link.snr_db": np.arange(2), "seed": 4}
    config = load_config(None, overrides)
    assert (config.link.blocks, config.sweep, config.seed) == (3, {"link.snr_db": [0, 1]}, 4)


@pytest.mark.parametrize(
    ("text", "value"), [("-.5", -0.5), ("usb:1.2", "usb:1.2"), ('"7"', "7"), ("5,5", "5,5")]
)
def test_values_after_set(text, value):
    assert parse_value(text) == value


@pytest.mark.parametrize("preset", sorted(path.stem for path in PRESETS.glob("*.toml")))
def test_a_resolved_preset_loads_to_the_same_config(tmp_path, preset):
    config = load_config(preset)
    assert load(tmp_path, config.to_toml()).flat() == config.flat()


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ("link.modulation=qam", ["16-QAM"]),
        ("link.modulation=64qam", ["64-QAM"]),
        ("link.order=4", ["4-PSK"]),
        ("link.modulation=16qam link.order=64", ["64-QAM"]),
        ("link.order=256 link.modulation=qam", ["256-QAM"]),
        ("sweep.link.order=[4,16]", ["4-PSK", "16-PSK"]),
        ("sweep.link.modulation=[16qam,64qam,psk]", ["16-QAM", "64-QAM", "8-PSK"]),
    ],
)
def test_a_modulations_name_may_hold_its_order(tmp_path, settings, expected):
    config = load(tmp_path, '[link]\nmodulation = "8-PSK"', *settings.split())
    for same in (config, load(tmp_path, config.to_toml())):
        assert [str(point.experiment.link.constellation) for point in grid(same)] == expected


def test_two_orders_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"line 3: link\.modulation is QPSK, but link\.order is 8"):
        load(tmp_path, '[link]\nmodulation = "QPSK"\norder = 8')
    with pytest.raises(ValueError, match="Leave the order out"):
        grid(load_config(None, ["sweep.link.modulation=[16qam]", "sweep.link.order=[16,64]"]))


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("sweep.link.snr_db=0:2:7", [0, 2, 4, 6]),
        ("sweep.link.snr_db=10:10:30", [10, 20, 30]),  # also a time of day in TOML
        ("sweep.link.snr_db=0.3:-0.1:0 dB", [0.3, 0.2, 0.1, 0]),
        ("sweep.link.snr_db=[-5, 0:2, 9 dB]", [-5, 0, 1, 2, 9]),
        ("sweep.channel.delay_spread_ns=0.1:0.1:0.3 \u00b5s", [100, 200, 300]),
        ("sweep.precoder.options.numIter=1:3", [1, 2, 3]),
        ("channel.path_loss_db=0:3:9", [0, 3, 6, 9]),
        ("radio.carrier_hz=2.4 GHz", 2_400_000_000),
        ("channel.symbol_rate_hz=30.72MS/s", 30.72e6),
        ("channel.doppler_hz=1.1 khz", 1100),
        ("channel.delay_spread_ns=300 ns", 300),
        ("wire.stall_timeout_s=2 min", 120),
        ("channel.variable=5 GHz", "5 GHz"),
    ],
)
def test_ranges_and_units_in_overrides_and_in_files(tmp_path, setting, value):
    key, text = setting.split("=")
    assert load_config(None, [setting]).flat()[key] == value
    typed = tomli_w.dumps({key: parse_value(text)})
    assert load(tmp_path, load(tmp_path, typed).to_toml()).flat()[key] == value


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("radio.carrier_hz=300 ns", "carrier_hz: must be a frequency.*'ns' is a time"),
        ("link.snr_db=5 dBm", "'dBm' is a power"),
        ("channel.doppler_hz=3 km/h", "the unit 'km/h' is unknown"),
        ("link.antennas=64 Hz", "has no unit"),
        ("link.snr_db=0:2:20", "set sweep.link.snr_db"),
        ("sweep.link.snr_db=0:20:2", "start:step:stop"),
        ("sweep.link.snr_db=0:0:2", "never reaches"),
        ("sweep.link.snr_db=0:1e-9:2", "over 10,000 values"),
        ("precoder.options.reg=nan", "finite number"),
        ("precoder.options=3", "is a table"),
        ("channel.data=[1]", "an array from Python"),
    ],
)
def test_a_wrong_unit_range_or_option_is_refused(setting, message):
    with pytest.raises(ValueError, match=message):
        load_config(None, [setting])


def test_options_keep_their_case_and_merge(tmp_path):
    config = load(
        tmp_path, "[Precoder]\noptions = { Q = 1, reg = 0.1 }", "precoder.options={reg=2}"
    )
    assert config.with_values({"seed": 2}).precoder.options == {"Q": 1, "reg": 2}


def test_a_key_that_the_config_needs_may_be_given_in_the_sweep_alone(tmp_path):
    text = '[channel]\nmodel = "file"\n[sweep]\n"channel.path" = ["a.npy", "b.npy"]\n'
    assert [Path(p.experiment.channel.path).stem for p in grid(load(tmp_path, text))] == ["a", "b"]
    with pytest.raises(ValueError, match=r"link\.blocks: must be"):
        load(tmp_path, text, "link.blocks=0")


def test_an_empty_file_gets_a_warning(tmp_path, capsys):
    load(tmp_path, "# nothing yet\n[link]\n")
    assert "config.toml sets nothing" in capsys.readouterr().err
