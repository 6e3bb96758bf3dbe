"""While `VARIABLE` is in the environment, the two slowest parts of saving a plot are left out.

They are automatic layout and TrueType fonts in a PDF. The plots are still drawn and saved. This
holds in the tests' own processes and in forked ones; those that start in the ordinary way do both.
"""

import functools
import os

VARIABLE = "PYTEST_QUICK_PLOTS"


def install():
    import matplotlib
    from matplotlib.backends.backend_pdf import FigureCanvasPdf
    from matplotlib.figure import Figure

    print_pdf = FigureCanvasPdf.print_pdf

    @functools.wraps(print_pdf)
    def print_quickly(*arguments, **options):
        with matplotlib.rc_context({"pdf.fonttype": 3} if VARIABLE in os.environ else {}):
            print_pdf(*arguments, **options)

    FigureCanvasPdf.print_pdf = print_quickly
    engine_of = Figure.get_layout_engine
    Figure.get_layout_engine = lambda self: None if VARIABLE in os.environ else engine_of(self)
