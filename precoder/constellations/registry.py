"""The constellations by name, and the public functions that work on any of them."""

import functools
import re

import numpy as np
from numpy.typing import ArrayLike

from precoder.arrays import Complex, Floats, Ints
from precoder.constellations.base import Constellation
from precoder.constellations.psk import Psk
from precoder.constellations.qam import Qam
from precoder.names import choose, plain_name

FAMILIES: dict[str, type[Constellation]] = {family.name: family for family in (Psk, Qam)}
_SHORT_NAMES = {"bpsk": "2psk", "qpsk": "4psk"}


def split_modulation(name: object) -> tuple[str, int | None]:
    """The family in a modulation's name, and the order if the name has one.

    >>> split_modulation("QAM"), split_modulation("16-QAM"), split_modulation("qpsk")
    (('qam', None), ('qam', 16), ('psk', 4))
    """
    plain = plain_name(name) if isinstance(name, str) else ""
    found = re.fullmatch(r"(\d{0,5})[- ]?([a-z]+)[- ]?(\d{0,5})", _SHORT_NAMES.get(plain, plain))
    if not found or found[2] not in FAMILIES or (found[1] and found[3]):
        return choose(name, FAMILIES, "modulation"), None
    return found[2], int(digits) if (digits := found[1] or found[3]) else None


@functools.cache
def _made(family: str, order: int) -> Constellation:
    return FAMILIES[family](order)


def find_constellation(modulation: object, order: object) -> Constellation:
    """The constellation of this family and order. Raises ValueError if there is none."""
    family, named = split_modulation(modulation)
    *others, last = orders = FAMILIES[family].orders
    if not isinstance(order, int | np.integer) or order not in orders:
        raise ValueError(
            f"the {family.upper()} order must be {', '.join(map(str, others))} or {last}, "
            f"not {order!r}"
        )
    if named not in (None, order):
        raise ValueError(
            f"the modulation is {modulation}, but the order is {order}; make it {named}"
        )
    return _made(family, int(order))


def modulate(symbols: ArrayLike, order: int, *, modulation: str = "psk") -> Complex:
    """The point of each symbol d in 0..order-1, at unit mean energy; any shape.

    For `"psk"` it is exp(j pi (2d + 1) / order). For `"qam"` the symbols run row by row from the
    top right corner, turning back at each row's end. In both, the Gray label is d xor (d >> 1).

    >>> modulate([0, 2], order=4).round(3)
    array([ 0.707+0.707j, -0.707-0.707j])
    >>> (modulate([0, 3, 4], 16, modulation="qam") * 10**0.5).round()
    array([ 3.+3.j, -3.+3.j, -3.+1.j])
    """
    constellation = find_constellation(modulation, order)
    return constellation.points[constellation.check_symbols(symbols)]


def demodulate(received: ArrayLike, order: int, *, modulation: str = "psk") -> Ints:
    """The nearest symbol to each value; any shape. For QAM, divide by the gain first.

    >>> demodulate([1 + 1j, -3 - 0.1j], order=4)
    array([0, 2])
    """
    return find_constellation(modulation, order).decide(np.asarray(received, np.complex128))


def safety_margin(
    received: ArrayLike, symbols: ArrayLike, order: int, *, modulation: str = "psk"
) -> Floats:
    """How far each value lies inside the decision region of its symbol; negative outside it.

    For PSK it is Re(z) sin(theta) - |Im(z)| cos(theta), with z = conj(s) y and theta = pi / order.

    Args:
        received: Noiseless values y, shape [..., slot, user]. For QAM, divide by the gain first.
        symbols: The symbols that were sent, integers in 0..order-1, same shape.
        order: The number of points.
        modulation: `"psk"` or `"qam"`.

    >>> safety_margin([3 + 1j, -2 + 5j], [0, 0], order=4).round(3)
    array([ 1., -2.])
    """
    constellation = find_constellation(modulation, order)
    sent = constellation.check_symbols(symbols)
    weights, offsets, used = (rows[sent] for rows in constellation.margins)
    margins = (weights * np.asarray(received)[..., None]).real - offsets
    return np.asarray(np.where(used, margins, np.inf).min(axis=-1))
