import gc
import os
import subprocess
import sys

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# The tests start hundreds of Python processes, and each would compile our modules again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
# Collecting tests makes a million objects that live to the end. Do not search them for garbage.
gc.disable()

import forks  # noqa: E402  (it notes the environment, so it comes after the lines above)
import pytest  # noqa: E402
import quick_plots  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

forks.install()
quick_plots.install()

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

COMPILE = """
import sys, precoder.registry, testbed.config
solvers = ["passive", "max-min", "max-sum-min", "block"]
others = [name for name in precoder.registry.BUILT_IN if name not in solvers]
for method in solvers if sys.argv[1] == "solvers" else others:
    given = {"precoder.method": method, "link.slots_per_block": 8}
    config = testbed.config.load_config(None, given)
    config.transmit(config.simulator(), 0)
"""
compilers = []


@pytest.fixture
def real_start(monkeypatch):
    """The test's processes start as a user's would, and are not forked from the server."""
    monkeypatch.setenv("NO_FORK_SERVER", "1")


@pytest.fixture(autouse=True)
def plots_saved_quickly(request, monkeypatch):
    """Only the tests that are about plots spend time on their layout."""
    if "plots" not in request.path.parts and "for_a_paper" not in request.node.name:
        monkeypatch.setenv(quick_plots.VARIABLE, "1")


def pytest_collection_finish():
    gc.freeze()
    gc.enable()


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Fill the kernels' cache while the workers collect tests, or each would compile them all."""
    for share in ("solvers", "others"):
        command = [sys.executable, "-c", COMPILE, share]
        compilers.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_node_collection_finished():
    gc.enable()  # this process collects no tests
    for compiler in compilers:
        compiler.wait(600)
