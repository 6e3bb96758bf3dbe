"""Plots fit for a paper, drawn without pyplot, so that no window or global state is touched."""

import contextlib
import os
import sys

# Matplotlib refuses to load if MPLBACKEND names a notebook's backend that is not installed here.
if "matplotlib" not in sys.modules and (_backend := os.environ.pop("MPLBACKEND", None)):
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = _backend
    with contextlib.suppress(ValueError):
        matplotlib.rcParams["backend"] = _backend
