"""Naming the axes of a stored array. An order is never guessed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from precoder.names import hint
from sdr.channels.files.variable import Array, FileFault, Variable

DELAY_AXES = ("tap", "path", "subcarrier", "bin")
_NAMES = ("draw", "user", "antenna", *DELAY_AXES, "iq", "1")


@dataclass(frozen=True)
class Named:
    """A variable with a name for each axis. Names past its last axis stand for size 1."""

    variable: Variable
    names: tuple[str, ...]

    def size(self, name: str) -> int:
        """The length of an axis; 1 if there is none of that name."""
        return dict(zip(self.names, self.variable.shape, strict=False)).get(name, 1)

    def draws(self, start: int, stop: int, delay_axis: str) -> Array:
        """These draws, or the only one, as [draw, `delay_axis`, user, antenna, iq]."""
        names = self.names[: len(self.variable.shape)]
        piece = self.variable.read(names.index("draw") if "draw" in names else None, start, stop)
        order = ("draw", delay_axis, "user", "antenna", "iq")
        present = [name for name in order if name in names]
        piece = np.moveaxis(piece, [names.index(name) for name in present], range(len(present)))
        sizes = dict(zip(present, piece.shape, strict=False))
        return piece.reshape([sizes.get(name, 1) for name in order])


def name_axes(variable: Variable, axes: str | Sequence[str] | None) -> Named:
    """`variable` with the names in `axes`, if they fit it."""
    shape = variable.shape
    if axes is None:
        raise FileFault(
            f"its array has shape {shape}, which more than one order of axes would fit. Give "
            f'`axes`: a name for each, in order, as in "draw,tap,user,antenna", from '
            f"{', '.join(_NAMES)}"
        )
    text = axes if isinstance(axes, str) else ",".join(map(str, axes))
    names = tuple(re.findall(r"[^\s,()\[\]]+", text.lower()))
    for name in names:
        if name not in _NAMES:
            raise FileFault(f"`axes` has an unknown name {name!r}; {hint(name, _NAMES)}")
        if name != "1" and names.count(name) > 1:
            raise FileFault(f"`axes` has {name} twice; write 1 for a spare axis of size 1")
    if sum(name in DELAY_AXES for name in names) > 1:
        raise FileFault(f"`axes` may have only one of {', '.join(DELAY_AXES)}")
    if len(names) < len(shape) or (len(names) > len(shape) and not variable.drops_ones):
        raise FileFault(
            f"its array has {len(shape)} axes, of shape {shape}, and `axes` names {len(names)} "
            f"({text}). Give a name for each"
        )
    if not {"user", "antenna"} & set(names):
        raise FileFault(f"`axes` ({text}) has no user and no antenna; the shape is {shape}")
    for name, size in zip(names, shape + (1,) * len(names), strict=False):
        if size != (needed := {"iq": 2, "1": 1}.get(name, size)):
            raise FileFault(
                f"axis {name!r} must have size {needed}, not {size}: the shape is {shape}, and "
                f"`axes` is {text}. Check the order"
            )
    return Named(variable, names)


def name_delays(delays: Variable, gains: Named) -> Named:
    """Path delays have the gains' axes, in their order; antenna, draw and user may be left out."""
    long_axes = [name for name in gains.names if name != "iq" and gains.size(name) > 1]
    sizes = [size for size in delays.shape if size > 1]
    fits = {
        names
        for without in ("", "antenna", "antenna draw", "antenna user", "antenna draw user")
        if (names := tuple(name for name in long_axes if name not in without.split())) or not sizes
        if [gains.size(name) for name in names] == sizes
    }
    if len(fits) != 1:
        raise FileFault(
            f"the delays' shape {delays.shape} fits the gains' {gains.variable.shape} in "
            f"{'several ways' if fits else 'no way'}. Save them with the gains' axes, in the same "
            "order; the antenna axis may be left out"
        )
    found = iter(fits.pop())
    return Named(delays, tuple(next(found) if size > 1 else "1" for size in delays.shape))
