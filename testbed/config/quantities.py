"""Numbers as people write them: with a unit, or as a range."""

import math
import re
from decimal import Decimal

MAX_RANGE = 10_000
_NUMBER = r"[-+]?(?:\d{1,30}\.?\d{0,30}|\.\d{1,30})(?:[eE][-+]?\d{1,3})?"
_QUANTITY = re.compile(rf"\s*({_NUMBER})\s*([^\W\d_][^\s:]*|°)?\s*")

_RATES = ("hz", "s/s", "sps", "bd", "baud", "sym/s")
_PREFIXES = {"": "1", "k": "1e3", "m": "1e6", "g": "1e9"}  # people write "mhz" for MHz
_TIMES = {"ps": "1e-12", "ns": "1e-9", "us": "1e-6", "μs": "1e-6", "ms": "1e-3", "s": "1"}
_UNITS = {
    **{p + rate: ("a frequency", size) for p, size in _PREFIXES.items() for rate in _RATES},
    **{unit: ("a time", size) for unit, size in (_TIMES | {"min": "60", "h": "3600"}).items()},
    **dict.fromkeys(("deg", "°"), ("an angle", "1")),
    "rad": ("an angle", repr(math.degrees(1))),
    "db": ("a ratio in dB", "1"),
    "dbm": ("a power in dBm", "1"),
}
_EXAMPLES = {"a frequency": "2.4 GHz", "a time": "300 ns", "an angle": "5 deg"}


def _unit(text: str) -> tuple[str, Decimal] | None:
    """A unit's kind and size."""
    if text == "mHz":
        return "a frequency", Decimal("1e-3")
    found = _UNITS.get(text.casefold())
    return (found[0], Decimal(found[1])) if found else None


def _in_unit_of(key: str, number: str, unit: str | None) -> Decimal:
    """The number in the unit with which `key` ends, such as `_hz`."""
    if not unit:
        return Decimal(number)
    wanted, given = _unit(key.rpartition("_")[2]), _unit(unit)
    if not wanted:
        raise ValueError(f"has no unit, so leave out {unit!r}")
    if not given or given[0] != wanted[0]:
        found = f"{unit!r} is {given[0]}" if given else f"the unit {unit!r} is unknown"
        example = _EXAMPLES.get(wanted[0], "3 dB")
        raise ValueError(f'must be {wanted[0]}, such as "{example}", but {found}')
    return Decimal(number) * given[1] / wanted[1]


def _plain(number: Decimal) -> int | float:
    return int(number) if abs(number) < 2**63 and number % 1 == 0 else float(number)


def with_unit(key: str, text: str) -> int | float | None:
    """The value for `key` of a number with a unit; None if `text` is not one.

    >>> with_unit("radio.carrier_hz", "2.4 GHz"), with_unit("channel.delay_spread_ns", "0.3us")
    (2400000000, 300)
    """
    found = _QUANTITY.fullmatch(text.replace("\u2212", "-"))
    return _plain(_in_unit_of(key, found[1], found[2])) if found and found[2] else None


def from_range(key: str, text: str) -> list[int | float] | None:
    """The values of `start:step:stop` or `start:stop`, as in MATLAB; None if `text` is neither.

    A unit at the end holds for the numbers that have none.

    >>> from_range("link.snr_db", "0:0.1:0.3"), from_range("channel.doppler_hz", "1:3 kHz")
    ([0.0, 0.1, 0.2, 0.3], [1000, 2000, 3000])
    """
    found = [_QUANTITY.fullmatch(part) for part in text.replace("\u2212", "-").split(":")]
    parts = [part for part in found if part]
    if len(parts) != len(found) or len(parts) not in (2, 3):
        return None
    numbers = [_in_unit_of(key, part[1], part[2] or parts[-1][2]) for part in parts]
    if len(numbers) == 2:
        numbers.insert(1, _in_unit_of(key, "1", parts[-1][2]))
    start, step, stop = numbers
    if not step or (steps := (stop - start) / step) < 0:
        raise ValueError(f"the range {text!r} never reaches its end; write start:step:stop")
    if steps < 1 and start != stop:  # Python's order, as in 0:20:2, would give one value
        raise ValueError(f"the range {text!r} steps over its end; write start:step:stop")
    if steps >= MAX_RANGE:
        raise ValueError(f"the range {text!r} has over {MAX_RANGE:,} values; use a larger step")
    values = [_plain(start + index * step) for index in range(int(steps) + 1)]
    return values if all(isinstance(v, int) for v in values) else [*map(float, values)]
