"""Checks on what callers hand to a precoder."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from precoder import limits
from precoder.arrays import Complex
from precoder.method import Method, Option, Options, Size
from precoder.names import choose, hint
from precoder.waveforms.base import Waveform

SOLVERS = ("native", "highs", "exact")


def check_size(size: Size) -> None:
    """Refuse more users than antennas, and any dimension beyond its limit."""
    most = Size(limits.MAX_ANTENNAS, limits.MAX_USERS, limits.MAX_TAPS, limits.MAX_SLOTS)
    for name, value, limit in zip(Size._fields, size, most, strict=True):
        if value > limit:
            raise ValueError(f"{value:,} {name} is beyond the limit of {limit:,}; use fewer")
    if size.users > size.antennas:
        raise ValueError(
            f"more users ({size.users}) than antennas ({size.antennas}); "
            "use fewer users or more antennas"
        )


def check_channel(channel: ArrayLike) -> Complex:
    """A contiguous complex128 copy of `channel`, if it is a finite [tap, user, antenna] array."""
    array = np.asarray(channel)
    if array.dtype.kind not in "iufc":
        raise ValueError(f"the channel must hold numbers, not {array.dtype}")
    if array.ndim != 3 or array.size == 0:
        raise ValueError(
            f"the channel must have shape (tap, user, antenna), none of them 0, not {array.shape}. "
            "For a flat channel H, pass H[None]"
        )
    if not np.isfinite(array).all():
        tap, user, antenna = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(
            f"the channel has NaN or infinity at tap {tap}, user {user}, antenna {antenna}; "
            "every tap must be finite"
        )
    taps, users, antennas = array.shape
    check_size(Size(antennas, users, taps, 1))
    return np.array(array, np.complex128, order="C")


def check_whole(value: object, name: str, most: int) -> int:
    """`value` as an int, if it is a whole number from 0 to `most`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not 0 <= value <= most:
        raise ValueError(f"{name} must be a whole number from 0 to {most:,}, not {value!r}")
    return int(value)


def _check_snr(snr_db: object) -> float:
    if isinstance(snr_db, Real) and not isinstance(snr_db, bool):  # noqa: SIM102
        if abs(float(snr_db)) <= limits.MAX_SNR_DB:
            return float(snr_db)
    raise ValueError(f"snr_db must be a number within ±{limits.MAX_SNR_DB:g}, not {snr_db!r}")


def solver_option(*solvers: str) -> dict[str, Option]:
    """The option of a method that has several solvers."""
    return {"solver": Option("native", lambda name: choose(name, solvers, "solver"))}


def _check_support(name: str, method: Method, modulation: str, waveform: str) -> None:
    if not method.supports(modulation, waveform):
        from precoder.registry import BUILT_IN, find_method

        what, key = (
            (modulation, "modulation") if waveform in method.waveforms else (waveform, "waveform")
        )
        others = ", ".join(
            other for other in BUILT_IN if find_method(other).supports(modulation, waveform)
        )
        own = "" if name in BUILT_IN else f". If your function can, give it an argument named {key}"
        raise ValueError(f"{name} does not work with {what.upper()}; use one of {others}{own}")


def check_options(name: str, method: Method, given: Options) -> Options:
    """`given` in plain types and with the method's defaults, if `method` can work with it."""
    constellation = given.constellation
    _check_support(name, method, constellation.name, given.waveform.name)
    own = {key: option.default for key, option in method.options.items()}
    for key, value in given.own.items():
        if key not in own:
            remedy = hint(key, own) if own else "leave it out"
            raise ValueError(f"{name} has no {key} option; {remedy}")
        if value is not own[key]:  # a default is not checked
            own[key] = method.options[key].check(value)
    snr_db = None if given.snr_db is None else _check_snr(given.snr_db)
    if snr_db is None and method.snr == "needed":
        raise ValueError(f"{name} designs for a noise level; pass snr_db")
    return Options(
        constellation.order,
        None if method.snr == "unused" else snr_db,
        check_whole(given.warmup_slots, "warmup_slots", limits.MAX_SLOTS),
        own,
        constellation.name,
        given.waveform,
    )


def check_job(name: str, method: Method, size: Size, options: Options) -> None:
    """Refuse a job that is too large for the method or for this machine."""
    check_size(size)
    limits.check_memory(
        method.memory_bytes(size, options),
        f"{name} with {size.antennas:,} antennas, {size.users} users, {size.taps} taps "
        f"and {size.slots:,} slots",
        "Make one of them smaller, or choose another method",
    )


def isi_warning(waveform: Waveform, taps: int) -> str | None:
    """A warning if the waveform has a cyclic prefix that is too short for this many taps."""
    prefix = getattr(waveform, "prefix", taps)
    if prefix >= taps - 1:
        return None
    return (
        f"the cyclic prefix is {prefix} samples, and the channel's {taps} taps need {taps - 1}, so "
        "OFDM symbols interfere. Leave the prefix out, and it will be long enough"
    )
