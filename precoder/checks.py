"""Checks on what callers hand to a precoder."""

import numpy as np
from numpy.typing import ArrayLike

from precoder import limits
from precoder.arrays import Complex
from precoder.constellations.psk import check_order
from precoder.method import Method, Options, Size
from precoder.names import choose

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


def _whole(value: object, name: str, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not 0 <= value <= most:
        raise ValueError(f"{name} must be a whole number from 0 to {most:,}, not {value!r}")
    return int(value)


def check_options(name: str, method: Method, given: Options) -> Options:
    """`given` in plain types, if `method` can work with it."""
    solver = choose(given.solver, SOLVERS, "solver")
    if solver not in method.solvers:
        raise ValueError(f"{name} has no solver {solver!r}; use {' or '.join(method.solvers)}")
    lookahead: int | None = given.lookahead
    if lookahead is not None:
        if not method.takes_lookahead:
            raise ValueError(f"{name} has no lookahead option; leave it out, or use horizon")
        lookahead = _whole(lookahead, "lookahead", limits.MAX_TAPS)
    snr_db: object = given.snr_db
    if snr_db is None:
        if method.snr == "needed":
            raise ValueError(f"{name} designs for a noise level; pass snr_db")
    elif (
        isinstance(snr_db, bool)
        or not isinstance(snr_db, int | float | np.integer | np.floating)
        or not abs(float(snr_db)) <= limits.MAX_SNR_DB
    ):
        raise ValueError(f"snr_db must be a number within ±{limits.MAX_SNR_DB:g}, not {snr_db!r}")
    return Options(
        check_order(given.order),
        solver,
        lookahead,
        None if given.snr_db is None or method.snr == "unused" else float(given.snr_db),
        _whole(given.warmup_slots, "warmup_slots", limits.MAX_SLOTS),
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
