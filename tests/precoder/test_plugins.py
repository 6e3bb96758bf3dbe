import numpy as np
import pytest
from rig import EXAMPLE

from precoder import demodulate, method_names, precode

CHANNEL = np.random.default_rng(1).standard_normal((1, 2, 64, 2)).view(complex)[..., 0]
SYMBOLS = np.random.default_rng(2).integers(0, 4, (30, 2))
CONSTANT = "np.full((len(symbols), channel.shape[2]), 1 + 1j)"


def own(tmp_path, body, signature="channel, symbols", encoding="utf-8"):
    path = tmp_path / "mon précodeur.py"
    path.write_text(f"import numpy as np\ndef f({signature}):\n    {body}\n", encoding=encoding)
    return f"{path}:f"


def test_the_example_reaches_each_user():
    stream = precode(CHANNEL, SYMBOLS, EXAMPLE, order=4)
    assert (demodulate(stream @ CHANNEL[0].T, 4) == SYMBOLS).all()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_options_are_passed_by_name(tmp_path, encoding):
    body = f"return {CONSTANT} * (-1 if (order, snr_db) == (4, 7.0) else 1)"
    name = own(tmp_path, body, "channel, symbols, *, snr_db, order", encoding)
    assert (precode(CHANNEL, SYMBOLS, name, order=4, snr_db=7) == -1 - 1j).all()
    with pytest.raises(ValueError, match="pass snr_db"):
        precode(CHANNEL, SYMBOLS, name, order=4)


def test_the_callers_arrays_cannot_be_changed(tmp_path):
    symbols = SYMBOLS.copy()
    precode(CHANNEL, symbols, own(tmp_path, f"symbols[:] = 0; return {CONSTANT}"))
    assert (symbols == SYMBOLS).all()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (f"return {CONSTANT} / 2**0.5", "not one-bit: slot 0, antenna 0"),
        (f"return {CONSTANT}.real", "not one-bit"),
        (f"return {CONSTANT} * np.nan", "not one-bit"),
        (f"return {CONSTANT}.T", r"shape \(slot, antenna\) = \(30, 64\)"),
        ("pass", "must return a complex array"),
        ("raise SystemExit", r"SystemExit.*line 3"),
        ("return (", "SyntaxError"),
    ],
)
def test_a_wrong_answer_is_named(tmp_path, body, message):
    with pytest.raises(ValueError, match=message):
        precode(CHANNEL, SYMBOLS, own(tmp_path, body))


def test_a_wrong_name_or_signature_is_named(tmp_path):
    name = own(tmp_path, "pass", "channel, symbols, gain")
    for method, message in [
        (name, "'gain'"),
        (name + "n", "it has: f"),
        (name[:-2], "function too"),
    ]:
        with pytest.raises(ValueError, match=message):
            precode(CHANNEL, SYMBOLS, method)


def test_an_installed_package_registers_a_method(tmp_path, monkeypatch):
    (info := tmp_path / "lab_methods-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: lab-methods\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[onebit.methods]\nLab_One = lab_methods:f\n")
    (tmp_path / "lab_methods.py").write_text(
        f"import numpy as np\ndef f(channel, symbols):\n    return -{CONSTANT}\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert "lab-one" in method_names()
    assert (precode(CHANNEL, SYMBOLS, "lab-one") == -1 - 1j).all()
