"""The disk cache of compiled kernels saves time, and never fails a run or serves old code."""

import errno
import importlib
import sys
import tempfile

import numba
import pytest
from numba.core import caching

HELPER = "from precoder.jit import part\n@part\ndef step(): return {}\n"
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
