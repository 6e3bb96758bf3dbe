import os
import subprocess
import sys

from hypothesis import HealthCheck, settings

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# The tests start hundreds of Python processes, and each would compile our modules again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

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
import sys, testbed.config
for method in sys.argv[1:]:
    config = testbed.config.load_config(None, {"precoder.method": method})
    config.design(config.simulator().known_taps(0), config.payload(0)[:8])
"""


def pytest_sessionstart(session):
    """Fill the kernels' cache before parallel workers start, or each would compile them all."""
    if session.config.getoption("numprocesses") and not hasattr(session.config, "workerinput"):
        shares = (["passive", "block", "qcm"], ["horizon", "squid", "relaxed-limit"])
        for job in [subprocess.Popen([sys.executable, "-c", COMPILE, *s]) for s in shares]:
            job.wait(600)
