import importlib
import subprocess
import sys
import threading

import numpy as np
import pytest
from rig import EXAMPLE

from precoder import Ofdm, demodulate, method_names, precode
from precoder.plugins import functions
from precoder.registry import code_of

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
    assert list(code_of("lab-one")) == ["lab_methods.py"]


def write(folder, **files):
    """Write modules, with `__` for `/`, and give the method of `mine.py`."""
    for name, text in files.items():
        path = folder / (name.replace("__", "/").replace("/init", "/__init__") + ".py")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return f"{folder / 'mine.py'}:f"


def sign_of(method, **options):
    return precode(CHANNEL, SYMBOLS, method, **options)[0, 0].real


def plug_in(top="", inside="pass"):
    return f"import numpy as np\n{top}\ndef f(channel, symbols):\n    {inside}\n    return {RESULT}"


RESULT = f"SIGN * {CONSTANT}"
ADD_LIB = "import os, sys\nsys.path.insert(0, os.path.dirname(__file__) + '/lib')\n"
# The plug-in's other files, and the module that holds SIGN.
LAYOUTS = {
    "neighbour": ({"mine": plug_in("from utils import SIGN")}, "utils"),
    "inside the function": ({"mine": plug_in(inside="from utils import SIGN")}, "utils"),
    "through another": ({"mine": plug_in("from a import *"), "a": "from utils import *"}, "utils"),
    "package": (
        {"mine": plug_in("from utils import SIGN"), "utils__init": "from .deep.er import SIGN"},
        "utils__deep__er",
    ),
    "namespace": ({"mine": plug_in("from utils import a\nSIGN = a.SIGN")}, "utils__a"),
    "importlib": (
        {"mine": plug_in("import importlib\nSIGN = importlib.import_module('u' + 'tils').SIGN")},
        "utils",
    ),
    "added folder": ({"mine": plug_in(ADD_LIB + "from utils import SIGN")}, "lib__utils"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_plug_in_gets_its_own_helpers_as_they_are_now(tmp_path, layout):
    files, helper = LAYOUTS[layout]
    path = list(sys.path)
    one = write(tmp_path / "v1", **files, **{helper: "SIGN = +1"})
    two = write(tmp_path / "v2", **files, **{helper: "SIGN = -1"})
    assert [sign_of(name) for name in (one, two, one)] == [1, -1, 1]
    assert (code_of(one) | code_of(two)).keys() == code_of(one).keys()
    assert b"SIGN = +1" in code_of(one).values()
    write(tmp_path / "v1", **{helper: "SIGN = -1"})  # the same size, within the same second
    assert sign_of(one) == -1
    assert code_of(one) == code_of(two)
    assert ("utils" not in sys.modules, sys.path) == (True, path)


@pytest.fixture
def callers_utils(tmp_path, monkeypatch):
    write(tmp_path, utils="SIGN = 1")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("utils")
    del sys.modules["utils"]


def test_the_callers_module_of_the_same_name_is_left_alone(tmp_path, callers_utils):
    method = write(
        tmp_path / "v1", mine=plug_in(inside="from utils import SIGN"), utils="SIGN = -1"
    )
    assert sign_of(method) == -1
    assert sys.modules["utils"] is callers_utils


def test_a_helper_that_the_caller_imports_too_is_shared_until_it_is_edited(tmp_path, callers_utils):
    method = write(tmp_path, mine=plug_in("import utils", "SIGN = utils.SIGN"))
    callers_utils.SIGN = -1
    assert sign_of(method) == -1
    write(tmp_path, utils="SIGN = +1")
    assert sign_of(method) == 1


def test_a_neighbour_hides_no_installed_package_and_no_other_plug_in_finds_it(tmp_path):
    hostile = dict.fromkeys(("numpy", "random", "sdr"), "raise SystemExit")
    top = "import random, sdr\nfrom utils import SIGN"
    assert sign_of(write(tmp_path / "v1", mine=plug_in(top), utils="SIGN = 1", **hostile)) == 1
    with pytest.raises(ValueError, match="No module named 'utils'"):
        sign_of(write(tmp_path / "v2", mine=plug_in(top)))


def test_a_cached_kernel_loads_in_the_next_process_but_not_after_its_helper_changed(tmp_path):
    kernel = "import numba\n@numba.njit(cache=True)\ndef {}():\n    return {}\n"
    top = "from utils import inner\n" + kernel.format("outer", "inner()")
    body = "SIGN = outer(); print(len(outer.stats.cache_hits), SIGN)"
    method = write(tmp_path, mine=plug_in(top, body), utils=kernel.format("inner", "+1"))
    assert sign_of(method) == 1
    script = (
        f"import pathlib, precoder\ndef go(): precoder.precode([[[1]]], [[0]], {method!r})\ngo()\n"
        f"pathlib.Path('utils.py').write_text({kernel.format('inner', '-1')!r})\ngo()"
    )
    printed = subprocess.check_output([sys.executable, "-P", "-c", script], cwd=tmp_path, text=True)
    assert printed.splitlines() == ["1 1", "0 -1"]


def test_a_function_is_a_method_and_its_keyword_arguments_are_its_options():
    def mine(channel, symbols, order, Sign=1, *, solver="mine", **others):
        assert (solver, sorted(others)) == ("mine", ["snr_db", "warmup_slots"])
        return np.full((len(symbols), channel.shape[2]), Sign * (1 + 1j))

    assert [sign_of(mine, snr_db=0), sign_of(mine, snr_db=0, Sign=-1)] == [1, -1]
    with pytest.raises(ValueError, match=r"no sign option; .*Choose from: Sign, solver"):
        sign_of(mine, snr_db=0, sign=-1)


CELL = """
import dataclasses, functools
import numpy as np
import utils
GAINS, NAMES = np.array([1.0, 2.0]), {"a", "b", "c"}
@dataclasses.dataclass
class Sign:
    value: int = 1
    def get(self): return self.value if NAMES else 0
@functools.cache
def helper(n): return helper(n - 1) if n else Sign().get() * utils.SIGN
def f(channel, symbols, scale=1):
    return helper(2) * GAINS[0] * np.full((len(symbols), channel.shape[2]), scale + 1j)
"""


def run_cell(text, file="cell"):
    exec(compile(text, file, "exec"), namespace := {"__name__": "__main__"})
    return namespace["f"]


def test_a_functions_digest_follows_all_that_it_uses_and_nothing_else(callers_utils):
    name = functions.register(function := run_cell(CELL))
    assert sign_of(function) == sign_of(name) == 1
    assert functions.register(function) == name
    assert functions.register(run_cell(f"\n# again\nUNUSED = 1{CELL}", "another file")) == name
    edits = [("2.0", "3.0"), ("int = 1", "int = -1"), ("else 0", "else 1"), ("scale=1", "scale=2")]
    names = {functions.register(run_cell(CELL.replace(*edit))) for edit in edits}
    callers_utils.SIGN = -1
    assert len({name, *names, functions.register(function)}) == len(edits) + 2
    with pytest.raises(ValueError, match="has changed since"):
        functions.pack(name)


def test_a_packed_function_carries_its_local_modules_as_the_caller_has_them(callers_utils):
    callers_utils.SIGN, callers_utils.itself = -1, callers_utils
    packed = functions.pack(functions.register(run_cell(CELL)))
    callers_utils.SIGN = 1
    functions.receive(name := "f@0123456789abcdef", packed)
    assert sign_of(name) == -1


def test_a_function_that_cannot_travel_or_is_gone_is_named():
    lock = threading.Lock()
    with pytest.raises(ValueError, match="lambda cannot be sent to another process"):
        functions.pack(functions.register(lambda channel, symbols: lock))
    with pytest.raises(ValueError, match="Pass the function again"):
        sign_of("mine@" + "0" * 16)


def test_only_a_function_that_names_them_is_given_qam_or_ofdm():
    def unaware(channel, symbols, **others):
        return np.full((len(symbols), channel.shape[2]), 1 + 1j)

    def aware(channel, symbols, modulation, waveform):
        assert (modulation, waveform.fft_size) == ("qam", 32)
        return np.full((waveform.slots(len(symbols)), channel.shape[2]), 1 + 1j)

    new = {"modulation": "qam", "waveform": Ofdm(32, 30, 2)}
    assert precode(CHANNEL, SYMBOLS, aware, 4, **new).shape == (34, 64)
    for key, value in new.items():
        with pytest.raises(ValueError, match=r"(?i)qam|ofdm"):
            precode(CHANNEL, SYMBOLS, unaware, 4, snr_db=0, **{key: value})
