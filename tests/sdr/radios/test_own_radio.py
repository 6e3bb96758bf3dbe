"""`radio.backend = "FILE.py:CLASS"`, with the example that users start from."""

from pathlib import Path

import numpy as np
import pytest
from emulated import carry, radio_for, random_stream
from soapy_device import through

from sdr.radios.base import RadioError
from testbed.config import load_config

EXAMPLE = Path(__file__).parents[3] / "examples" / "my_radio.py"


def config_with(backend):
    return load_config("soapy", {"radio.backend": backend, "radio.save_channels": False})


def test_the_example_carries_a_block_and_says_that_it_is_no_hardware():
    config = config_with(f"{EXAMPLE}:MatrixRadio")
    with radio_for(config) as radio:
        taps, samples = carry(radio, 0, stream := random_stream(config))
        report = radio.report()
    true = np.random.default_rng(1).standard_normal((2, 16)).view(complex)
    assert np.abs(taps[0]) == pytest.approx(np.abs(true) * 4 / np.linalg.norm(true), abs=0.01)
    assert samples == pytest.approx(through(taps, stream), abs=0.08)
    assert report["summary"].startswith("Emulated MatrixRadio, no hardware")


@pytest.mark.parametrize(
    ("old", "new", "kind", "message"),
    [
        ("MatrixRadio(Transceiver)", "MatrixRadio", ValueError, "subclass of sdr.Transceiver"),
        ("def capture", "def record", ValueError, "must also define capture"),
        ("class MatrixRadio", "class Other", ValueError, "MatrixRadio"),
        ("import numpy", "import nonesuch", ValueError, "nonesuch"),
        ("@ waveform", "@ wave", RadioError, r"NameError.*mine\.py, line \d+"),
        ("[:, :count] +", "[None, :, :count] +", RadioError, r"shape \(user, sample\)"),
        ("1e-5 *", "np.nan *", RadioError, "finite"),
    ],
)
def test_a_faulty_class_gets_a_message(tmp_path, old, new, kind, message):
    (tmp_path / "mine.py").write_text(EXAMPLE.read_text().replace(old, new))
    with pytest.raises(kind, match=message):
        radio_for(config_with(f"{tmp_path}/mine.py:MatrixRadio"))


def test_a_file_without_a_class_is_refused():
    with pytest.raises(ValueError, match=r"name the \w+ too"):
        config_with("mine.py")
