"""Running the testbed from Python: `run` for the link, `sweep` for curves, `load` for results.

The names in `__all__` are the public interface; the modules behind them may change.
"""

import importlib.util
import os
import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from testbed.loading import RunResult, SweepResult, load
    from testbed.running import run
    from testbed.sweeping import sweep

__all__ = ["RunResult", "SweepResult", "load", "run", "sweep"]
_HOMES = dict.fromkeys(__all__, "loading") | {"run": "running", "sweep": "sweeping"}


def check_not_shadowed() -> None:
    """Raise ImportError if a user's file has taken the name of one of our other packages."""
    root = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
    for name in ("precoder", "sdr", "sims"):
        spec = importlib.util.find_spec(name)
        found = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
        if found and os.path.realpath(found) != os.path.join(root, name, "__init__.py"):
            raise ImportError(
                f"{found} hides the package `{name}` of onebit-testbed. Rename or uninstall it "
                f"(my_{name} will do as a name), and start Python or the notebook's kernel again"
            )


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> object:
    # Loaded on first use, so that `onebit --help` need not import NumPy.
    if name not in _HOMES:
        raise AttributeError(f"module 'testbed' has no attribute {name!r}")
    check_not_shadowed()
    return pkgutil.resolve_name(f"testbed.{_HOMES[name]}:{name}")
