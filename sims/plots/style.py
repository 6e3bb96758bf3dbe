"""One look for every plot: each method's colour and marker, text kept as text, and saving."""

import io
import math
import textwrap
import warnings
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from precoder.registry import short_names
from sdr.files import write_atomically

# Okabe and Ito's colours, then Paul Tol's muted ones. Both sets are made for colour-blind readers,
# and the markers alone tell the methods apart in grey.
_METHODS = {
    "passive": ("#E69F00", "s"),
    "max-min": ("#0072B2", "^"),
    "max-sum-min": ("#D55E00", "o"),
    "block": ("#009E73", "D"),
    "anneal": ("#661100", "8"),
    "horizon": ("#CC79A7", "*"),
    "qcm": ("#56B4E9", "P"),
    "squid": ("#332288", "X"),
    "zf": ("#999933", "<"),
    "mf": ("#882255", ">"),
    "zf-ideal": ("#000000", "x"),
    "relaxed-limit": ("#777777", "+"),
}
_OWN_COLOURS = ("#117733", "#EE7733", "#44AA99", "#997700", "#CC3311", "#225555", "#6699CC")
_OWN_MARKERS = ("p", "h", "d", "H", "1", "2", "3", "4")


def method_label(method: str) -> str:
    """A method's name without the folder of a user's file, or the digest of a function.

    >>> method_label("studies/mine.py:design")
    'mine.py:design'
    """
    return short_names([method])[method]


def method_style(method: str) -> dict[str, Any]:
    """`color` and `marker` for a method, the same in every plot. A user's go by its label."""
    code = zlib.crc32(method_label(method).encode(errors="replace"))
    own = _OWN_COLOURS[code % len(_OWN_COLOURS)], _OWN_MARKERS[code % len(_OWN_MARKERS)]
    colour, marker = _METHODS.get(method, own)
    return {"color": colour, "marker": marker}


def method_styles(methods: Iterable[str]) -> dict[str, dict[str, Any]]:
    """`method_style` for each method of one plot. Users' methods never look like others."""
    styles = {method: method_style(method) for method in methods}
    placed = [style for method, style in styles.items() if method in _METHODS]

    def contrast(colour: str) -> float:
        distances = (math.dist(to_rgb(colour), to_rgb(other["color"])) for other in placed)
        return min([*distances, 0.35])  # this far apart is enough

    for style in (style for method, style in styles.items() if method not in _METHODS):
        taken = {other["marker"] for other in placed}
        style["color"] = max((style["color"], *_OWN_COLOURS), key=contrast)
        style["marker"] = min((style["marker"], *_OWN_MARKERS), key=taken.__contains__)
        placed.append(style)
    return styles


def literal(text: str, width: int = 70, longest: int = 300) -> str:
    r"""A user's `text` as a label: wrapped, with no control characters, and never mathtext.

    >>> print(literal("$x$"))
    \$x\$
    """
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:longest])
    return textwrap.fill(shown, width).replace("$", r"\$")


class _Figure(Figure):
    """A figure that a notebook shows without pyplot, and whose PDF a publisher accepts."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        # Publishers refuse the Type 3 fonts that Matplotlib embeds by default.
        with matplotlib.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(content := io.BytesIO(), format="png", dpi=max(110, 600 / self.get_figwidth()))
        return content.getvalue()


def new_figure(width_inches: float = 6.0, height_inches: float = 4.2) -> Figure:
    """An empty figure that lays itself out."""
    return _Figure(figsize=(width_inches, height_inches), layout="constrained")


def footnote(figure: Figure, text: str) -> Figure:
    """Put small print under a figure, since a picture travels without its report."""
    lines = literal(text, round(17 * figure.get_figwidth()), longest=600)
    figure.set_figheight(figure.get_figheight() + 0.13 * len(lines.splitlines()))
    figure.supxlabel(lines, fontsize=6.5, color="0.3")
    return figure


def ber_axis(axes: Axes) -> None:
    """Make the vertical axis a logarithmic BER axis with a light grid."""
    axes.set_yscale("log", nonpositive="clip")
    axes.set_ylabel("Bit error rate")
    axes.grid(which="major", color="0.85", linewidth=0.6)
    axes.set_axisbelow(True)


def save(figure: Figure, stem: Path, kinds: Sequence[str] = ("png", "pdf")) -> list[Path]:
    """Write `stem.png` and `stem.pdf`, each in one step. The same figure gives the same bytes."""
    paths = []
    for kind in kinds:
        content = io.BytesIO()
        metadata = {"CreationDate": None} if kind == "pdf" else None
        figure.savefig(content, format=kind, dpi=160, metadata=metadata)
        paths.append(stem.with_name(f"{stem.name}.{kind}"))
        write_atomically(paths[-1], content.getvalue())
    return paths
