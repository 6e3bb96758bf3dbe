"""A first run's wait: the CPU time of compiling, with our pipeline and with Numba's own."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator

from sims.processes import child_environment
from testbed.bench.row import Row

_TARGETS = {"max-sum-min": 0.5, "block": None, "horizon": None}
_SCRIPT = """
import sys, time, numpy, precoder, precoder.kernels.pipeline as pipeline
pipeline.SUPPORTED &= sys.argv[1] == "ours"
for method in sys.argv[2:]:
    began = time.process_time()
    precoder.precode(numpy.exp(1j * numpy.arange(8.0) ** 2).reshape(2, 1, 4), [[0], [1]], method)
    print(time.process_time() - began)
"""


def _start(pipeline: str, cache: str) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _SCRIPT, pipeline, *_TARGETS],
        env=child_environment() | {"NUMBA_CACHE_DIR": f"{cache}/{pipeline}"},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )


def run() -> Iterator[Row]:
    """Both compile at the same time, each into an empty cache."""
    with (
        tempfile.TemporaryDirectory() as cache,
        _start("ours", cache) as one,
        _start("numba", cache) as two,
    ):
        times = [[*map(float, job.communicate(timeout=900)[0].split())] for job in (one, two)]
    if any(len(seconds) != len(_TARGETS) for seconds in times):
        raise RuntimeError("a kernel failed to compile; `onebit run` with that method shows why")
    for (method, target), ours, plain in zip(_TARGETS.items(), *times, strict=True):
        name = f"{method}: compile time over that of Numba's pipeline"
        yield Row(name, ours / plain, "x", at_most=target, detail=f"{ours:.1f} and {plain:.1f} s")
