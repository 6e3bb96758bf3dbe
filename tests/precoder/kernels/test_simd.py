from typing import NamedTuple

import numba
import numpy as np

from precoder.kernels.simd import NATIVE, Pointer, load_native, store, times_j
from precoder.kernels.simd_arena import opener, pack
from precoder.kernels.simd_math import log


class Job(NamedTuple):
    count: int
    factor: float
    values: Pointer


open_job = opener(Job)


@numba.njit
def run(arena, logs, turned):
    job = open_job(arena)
    for i in range(0, job.count, NATIVE):
        store(logs, i, log(load_native(job.values, i)))
        store(turned, i, times_j(load_native(job.values, i)) * job.factor)


def test_vectors_read_from_a_copied_arena_agree_with_numpy():
    values = np.geomspace(1e-6, 1e6, 1024)
    logs, turned = np.zeros((2, 1024), np.float32)
    run(pack(Job(1024, -0.5, values)).copy(), logs, turned)
    np.testing.assert_allclose(logs, np.log(values), atol=5e-6)
    np.testing.assert_allclose(turned.view(np.complex64), -0.5j * values.view(complex), rtol=1e-6)
