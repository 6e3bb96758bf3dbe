import codecs
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.config import PRESETS, known_keys, load_config
from testbed.config.toml_text import parse_value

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


def test_every_key_is_in_the_manual():
    manual = " ".join(
        page.read_text() for page in (Path(__file__).parents[3] / "docs").glob("*.md")
    )
    manual = manual.replace("impairments.", "flaws.")
    missing = [k for k in known_keys() if not re.search(rf"`({k}|{k.rpartition('.')[2]})`", manual)]
    assert missing == []


def test_impairments_and_flaws_are_one_section(tmp_path):
    old, new = (load(tmp_path, f"[{name}]\ndac_offset = 0.1") for name in ("flaws", "Impairments"))
    assert old == new
    assert new.flaws.dac_offset == 0.1
    with pytest.raises(ValueError, match="duplicate key"):
        load(tmp_path, "[flaws]\ndac_offset = 0.1\n[impairments]\ndac_offset = 0.2")
    with pytest.raises(ValueError, match=r"line 2: impairments\.dac_offset"):
        load(tmp_path, "[impairments]\ndac_offset = 9")
    narrowed = load_config(None, {"sweep.impairments.dac_offset": [0, 1], "flaws.dac_offset": 0.5})
    assert narrowed.sweep == {"impairments.dac_offset": [0.5]}
