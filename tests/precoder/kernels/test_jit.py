"""The disk cache of compiled kernels saves time, and never fails a run or serves old code."""

import errno
import gc
import importlib
import runpy
import sys
import tempfile

import numba
import numpy as np
import pytest
from numba.core import caching, types

from precoder.kernels import notice, pipeline

HELPER = """from precoder.kernels.jit import device_function
@device_function
def step(): return {}
"""
KERNEL = """import cached_helper
from precoder.kernels.jit import kernel
@kernel(uses=(cached_helper,))
def add(x): return x + cached_helper.step()
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports the kernel anew, as another process would, with this value in its helper."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "cached_kernel.py").write_text(KERNEL)

    def load(step=1):
        (tmp_path / "cached_helper.py").write_text(HELPER.format(step))
        importlib.invalidate_caches()
        add = importlib.import_module("cached_kernel").add
        result = add(10)
        del sys.modules["cached_kernel"], sys.modules["cached_helper"]
        return result, sum(add.stats.cache_hits.values())

    return load


def refuse(code):
    def fail(*_, **__):
        raise OSError(code, "refused")

    return fail


def test_the_cache_is_used_until_a_helper_changes(fresh):
    assert [fresh(1), fresh(1), fresh(2), fresh(2)] == [(11, 0), (11, 1), (12, 0), (12, 1)]


def test_a_full_disk_neither_fails_nor_leaves_old_code(fresh, monkeypatch):
    fresh(1)
    with monkeypatch.context() as full:
        full.setattr(caching.IndexDataCacheFile, "_save_data", refuse(errno.ENOSPC))
        assert fresh(2) == (12, 0)
    assert [fresh(2), fresh(2)] == [(12, 0), (12, 1)]


def test_no_folder_need_be_writable(fresh, monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse(errno.EROFS))
    assert [fresh(), fresh()] == [(11, 0), (11, 0)]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(fresh, tmp_path, suffix):
    fresh()
    (file,) = tmp_path.glob(f"__pycache__/*.{suffix}")
    file.write_bytes(file.read_bytes()[:40])
    assert [fresh(), fresh()] == [(11, 0), (11, 1)]


ARITHMETIC = """
import numpy as np
from precoder.kernels.jit import device_function, kernel
@device_function
def clipped(values, index): return min(max(values[index], -1.0), 1.0)
@device_function
def total(values):
    def square(x): return x * x
    result = 0.0
    for index in range(len(values)): result += square(clipped(values, index))
    return result
@kernel()
def both(values): return total(2 * values + 1) + total(values.astype(np.float32))
"""


@pytest.mark.parametrize("supported", [True, False], ids=["own pipeline", "newer Numba"])
def test_kernels_compute_what_python_does(tmp_path, monkeypatch, supported):
    if not supported:
        monkeypatch.setattr(pipeline, "SUPPORTED", False)
    (tmp_path / "arithmetic.py").write_text(ARITHMETIC)
    both = runpy.run_path(str(tmp_path / "arithmetic.py"))["both"]
    assert both(np.array([-3.0, -0.25, 0.5])) == (1 + 0.25 + 1) + (1 + 0.0625 + 0.25)


def test_compiling_leaves_numba_and_the_collector_as_they_were(fresh):
    before = types.functions.BaseFunction.get_call_type
    fresh()
    assert types.functions.BaseFunction.get_call_type is before
    assert gc.isenabled()


def test_one_notice_for_each_wait_and_none_for_a_cached_kernel(fresh, monkeypatch, caplog):
    def notices(*steps):
        monkeypatch.setattr(notice, "_last_ended", -np.inf)
        caplog.clear()
        for step in steps:
            fresh(step)
        return caplog.messages

    assert [notices(1, 2), notices(2), notices(3)] == [[notice.MESSAGE], [], [notice.MESSAGE]]
    told = []
    with notice.on_compile(told.append):
        assert notices(4) == []
    assert told == [notice.MESSAGE]
