"""Running the testbed from Python: `run` for the link, `sweep` for curves.

The names in `__all__` are the public interface; the modules behind them may change.
"""

import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from testbed.running import run
    from testbed.sweeping import SweepResult, sweep

__all__ = ["SweepResult", "run", "sweep"]
_HOMES = {"SweepResult": "sweeping", "run": "running", "sweep": "sweeping"}


def __getattr__(name: str) -> object:
    # Loaded on first use, so that `onebit --help` need not import NumPy.
    if name not in _HOMES:
        raise AttributeError(f"module 'testbed' has no attribute {name!r}")
    return pkgutil.resolve_name(f"testbed.{_HOMES[name]}:{name}")
