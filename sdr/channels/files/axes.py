"""Naming the axes of a stored array. An order is never guessed."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from precoder.names import hint
from sdr.channels.files.variable import Array, FileFault, Variable

DELAY_AXES = ("tap", "path", "subcarrier", "bin")
_NAMES = ("draw", "user", "antenna", *DELAY_AXES, "iq", "1", "pick")
_REPEATABLE = ("draw", "user", "antenna", "1", "pick")
_FIXED_SIZES = {"iq": 2, "1": 1}


class Part(NamedTuple):
    """A stored axis, or one of several axes that were joined into it."""

    name: str
    size: int
    entry: int = 0
    """The one entry that is used of a `pick` axis."""


@dataclass(frozen=True)
class Named:
    """A variable, and the parts of each of its axes. Axes past its last one have size 1."""

    variable: Variable
    axes: tuple[tuple[Part, ...], ...]

    @property
    def names(self) -> list[str]:
        return [part.name for parts in self.axes for part in parts]

    def size(self, name: str) -> int:
        """The joint length of the axes of that name; 1 if there is none."""
        return math.prod(part.size for parts in self.axes for part in parts if part.name == name)

    @property
    def least_draws(self) -> int:
        """The fewest draws that can be read at once."""
        outer = self._outer()
        return self.size("draw") // (1 if outer is None else self.axes[outer][0].size)

    def _outer(self) -> int | None:
        """The stored axis along which a run of draws is a run of entries, if there is one."""
        for axis, parts in enumerate(self.axes[: len(self.variable.shape)]):
            if any(part.name == "draw" for part in parts):
                return axis if parts[0].name == "draw" else None
        return None

    def draws(self, start: int, stop: int, delay_axis: str) -> Array:
        """These draws, or the only one, as [draw, `delay_axis`, user, antenna, iq]."""
        if self.size("draw") == 1:
            start, stop = 0, 1
        outer, step, axes = self._outer(), self.least_draws, [list(parts) for parts in self.axes]
        first, last, stride = start // step, -(-stop // step), 1
        if outer is not None:
            stride = math.prod(part.size for part in axes[outer][1:])
            axes[outer][0] = Part("draw", last - first)
        parts = [part for parts in axes for part in parts]
        piece = self.variable.read(outer, first * stride, last * stride)
        piece = piece.reshape([part.size for part in parts])
        order = ("draw", delay_axis, "user", "antenna", "iq")
        piece = piece[tuple(slice(None) if part.name in order else part.entry for part in parts)]
        ranks = [order.index(part.name) for part in parts if part.name in order]
        piece = piece.transpose(np.argsort(ranks, kind="stable"))
        piece = piece.reshape(-1, *(self.size(name) for name in order[1:]))
        return piece[start - first * step : stop - first * step]


def _parts(word: str, size: int, context: str) -> tuple[Part, ...]:
    """The parts of a stored axis of this size, from a word such as `user=4*antenna`."""
    given: list[tuple[str, int | None]] = []
    for item in word.split("*"):
        name, equals, number = item.partition("=")
        if name not in _NAMES:
            raise FileFault(f"`axes` has an unknown name {name!r}; {hint(name, _NAMES)}")
        if (equals or name == "pick") and not re.fullmatch(r"[0-9]{1,12}", number):
            raise FileFault(f"`axes` has {item!r}; write a whole number, as in {name}=2")
        given.append((name, int(number) if equals else None))
    sizes = [None if name == "pick" else _FIXED_SIZES.get(name, number) for name, number in given]
    if sizes.count(None) > 1:
        raise FileFault(
            f"`axes` splits {word} in an unknown ratio. Give the size of every part but one, as "
            "in user=4*antenna"
        )
    known = math.prod(length for length in sizes if length is not None)
    if not known or size % known or (None not in sizes and size != known):
        needed = f"a multiple of {known} entries" if None in sizes else f"size {known}"
        raise FileFault(f"axis {word!r} must have {needed}, not {size}: {context}")
    parts = tuple(
        Part(name, length or size // known, (number or 0) if name == "pick" else 0)
        for (name, number), length in zip(given, sizes, strict=True)
    )
    if any(part.entry >= part.size for part in parts):
        raise FileFault(f"{word} is past the end of its axis (counting from 0): {context}")
    return parts


def name_axes(variable: Variable, axes: str | Sequence[str] | None) -> Named:
    """`variable` with the names in `axes`, if they fit it."""
    shape = variable.shape
    if axes is None:
        raise FileFault(
            f"its array has shape {shape}, which more than one order of axes would fit. Give "
            f'`axes`: a name for each, in order, as in "draw,tap,user,antenna", from '
            f"{', '.join(_NAMES[:-1])}"
        )
    text = axes if isinstance(axes, str) else ",".join(map(str, axes))
    words = re.findall(r"[^\s,()\[\]]+", re.sub(r"\s*([*=])\s*", r"\1", text.lower()))
    if len(words) < len(shape) or (len(words) > len(shape) and not variable.drops_ones):
        raise FileFault(
            f"its array has {len(shape)} axes, of shape {shape}, and `axes` names {len(words)} "
            f"({text}). Give a name for each; write two that were joined as in user=4*antenna"
        )
    context = f"the shape is {shape}, and `axes` is {text}. Check the order"
    sizes = zip(words, shape + (1,) * len(words), strict=False)
    named = Named(variable, tuple(_parts(word, size, context) for word, size in sizes))
    if sum(name in DELAY_AXES for name in named.names) > 1:
        raise FileFault(f"`axes` may have only one of {', '.join(DELAY_AXES)}")
    for name in named.names:
        if name not in _REPEATABLE and named.names.count(name) > 1:
            raise FileFault(f"`axes` has {name} twice; write 1 for a spare axis of size 1")
    if not {"user", "antenna"} & set(named.names):
        raise FileFault(f"`axes` ({text}) has no user and no antenna; the shape is {shape}")
    for axis in variable.padded:
        if words[axis] not in ("tap", "path"):
            raise FileFault(
                f"its arrays differ in length along axis {words[axis]!r}, and only taps and paths "
                f"can be padded with zeros: {context}"
            )
    return named


def name_delays(delays: Variable, gains: Named) -> Named:
    """Path delays have the gains' axes, in their order; antenna, draw and user may be left out."""
    sizes = [size for size in delays.shape if size > 1]
    picks = [axis for axis, parts in enumerate(gains.axes) if parts[0].name == "pick"]
    fits = set()
    for without in ("", "antenna", "antenna draw", "antenna user", "antenna draw user"):
        for present in itertools.product((True, False), repeat=len(picks)):
            absent = set(picks) - set(itertools.compress(picks, present))
            dropped = ["iq", *without.split()]
            axes = [
                tuple(part for part in parts if part.size > 1 and part.name not in dropped)
                for axis, parts in enumerate(gains.axes)
                if axis not in absent
            ]
            if [math.prod(part.size for part in parts) for parts in axes if parts] == sizes:
                fits.add(tuple(filter(None, axes)))
    if len(fits) != 1:
        raise FileFault(
            f"the delays' shape {delays.shape} fits the gains' {gains.variable.shape} in "
            f"{'several ways' if fits else 'no way'}. Save them with the gains' axes, in the same "
            "order; the antenna axis may be left out"
        )
    found = iter(fits.pop())
    spare = (Part("1", 1),)
    return Named(delays, tuple(next(found) if size > 1 else spare for size in delays.shape))
