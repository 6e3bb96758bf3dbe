"""A first pass over a channel file: which draws can be used, and how many taps they need."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from precoder.arrays import Complex, Floats, Ints
from precoder.limits import MAX_TAPS
from sdr.channels.alignment.forms import UserChannel
from sdr.channels.alignment.reader import Reader, spread_runs
from sdr.channels.timing import user_powers

_SCAN_VALUES = 1 << 24  # a larger file is scanned in part
_WORK = 1 << 22  # values; this many take about a second to synchronise
_WORK_A_USER, _WORK_A_FILL = 6_000, 30_000
_LONGEST_DRAWS = 4
_LAGS = np.arange(1 - MAX_TAPS, MAX_TAPS)


@dataclass(frozen=True)
class Survey:
    """What a file's users are like. The arrays have an entry for each user that was examined."""

    scanned: int
    """How many draws were searched for blocked users: all, unless the file is large."""

    blocked: Ints
    """The draws in which a user has no signal."""

    examined: int
    """How many usable draws were synchronised."""

    before: int
    """How many taps are kept before each user's main tap."""

    after: int
    """How many taps are kept after each user's main tap."""

    profile: Floats
    """Each kept tap's mean share of a user's power."""

    power: float
    """A user's mean power in the kept taps, in the file's own units."""

    kept: Floats
    """The share of the user's power that the kept taps hold, noise apart."""

    noise: Floats
    """The share of the user's saved power that is a noise floor."""

    delays: Floats
    """The delay in symbols that was removed. For paths it counts from the user's first path."""

    span: float
    """The longest time in symbols from a user's first path to its last; 0 for other forms."""

    has_noise_only: bool
    """Whether a draw was blocked because no tap of a user stands out of its noise."""


class _User(NamedTuple):
    draw: int
    powers: Floats  # at _LAGS from the main tap
    total: float
    stored: float
    before: int
    after: int
    noise: float
    delay: float
    featureless: bool


def _examine(draw: int, user: UserChannel, stored: float) -> _User:
    arrival = user.arrival
    count = len(arrival.powers)
    powers = arrival.powers[(arrival.main + _LAGS) % count] * arrival.holds(_LAGS)
    total, noise = arrival.powers.sum() / user.reached, user.noise
    delay = arrival.delay + user.origin
    reach = (arrival.before, arrival.after)
    return _User(
        draw, powers, total, stored, *reach, noise / (noise + total), delay, user.featureless
    )


def stored_powers(values: Complex) -> Floats:
    """Each user's sum of squares, [draw, delay, user, antenna] -> [draw, user]."""
    parts = values.view(np.float64)
    with np.errstate(over="ignore"):
        return np.asarray(np.einsum("dlka,dlka->dk", parts, parts))


def _reach(reader: Reader, values: Complex, delays: Floats | None) -> Floats:
    """How far from its strongest tap a draw's other strong taps lie, [draw, early or late]."""
    if reader.unused is not None:
        values = np.fft.ifft(values, axis=1)
    powers, count = user_powers(values), values.shape[1]
    times = np.arange(count)[:, None] if delays is None else delays.max(axis=3)
    times = np.broadcast_to(times, powers.shape)
    lags = times - np.take_along_axis(times, powers.argmax(axis=1, keepdims=True), 1)
    if reader.unused is not None or reader.circular:
        lags = (lags + count // 2) % count - count // 2
    lags = np.where(powers > 0.02 * powers.max(axis=1, keepdims=True), lags, 0)
    return np.column_stack([-lags.min(axis=(1, 2)), lags.max(axis=(1, 2))])


class _Scan(NamedTuple):
    scanned: int
    blocked: Ints
    mean_stored: float
    longest_draws: set[int]
    span: float


def _scan(reader: Reader, whole: bool) -> _Scan:
    """Read the file, or runs spread through a large one, without synchronising anything."""
    draws = reader.draws
    affordable = _SCAN_VALUES // (draws.length * draws.users * draws.antennas)
    scanned, total, span, blocked = 0, 0.0, 0.0, []
    longest: list[list[tuple[float, int]]] = [[], []]
    for first, last in spread_runs(draws.count, draws.count if whole else affordable):
        for start in range(first, last, draws.piece):
            values, delays = reader.read(start, min(start + draws.piece, last))
            powers = stored_powers(values)
            if not (powers < 1e200).all():
                raise ValueError(f"{draws.path} has values beyond 1e100. Scale them down")
            usable = np.all(powers > 1e-200, axis=1)
            blocked.append(start + np.flatnonzero(~usable))
            total += powers[usable].sum()
            span = max(span, 0.0 if delays is None else float(delays.max()))
            if scanned <= affordable:
                for side, reach in zip(longest, _reach(reader, values, delays).T, strict=True):
                    far = np.argsort(-reach * usable)[:_LONGEST_DRAWS]
                    side += [(reach[index], start + int(index)) for index in far]
            scanned += len(values)
    found = np.concatenate(blocked)
    far_draws = {draw for side in longest for _, draw in sorted(side)[-_LONGEST_DRAWS:]}
    mean_stored = total / max(1, draws.users * (scanned - len(found)))
    return _Scan(scanned, found, mean_stored, far_draws, span)


def _window(shares: Floats, before: int, after: int) -> tuple[int, int]:
    """The window that all users need or, if that is too long, the best for the worst of them."""
    if before + after < MAX_TAPS:
        return before, after
    running = np.cumsum(np.pad(shares, [(0, 0), (1, 0)]), axis=1)
    held = running[:, MAX_TAPS:] - running[:, :MAX_TAPS]  # by the window's first lag
    after = int(np.argmax(held.min(axis=0) + 1e-3 * held.mean(axis=0)))
    return MAX_TAPS - 1 - after, after


def survey_file(reader: Reader, scan_all: bool = False) -> Survey:
    """Scan the file, and synchronise a sample of its draws that includes the longest ones."""
    draws = reader.draws
    scanned, blocked, mean_stored, far_draws, span = _scan(reader, scan_all)
    fills = reader.unused is not None and bool(reader.unused.any())
    work = draws.antennas * max(draws.length, 64) + _WORK_A_USER + fills * _WORK_A_FILL
    affordable = _WORK // (work * draws.users) * scanned // max(1, scanned - len(blocked))
    runs = spread_runs(draws.count, affordable)
    extra = sorted(draw for draw in far_draws if not any(a <= draw < b for a, b in runs))
    users: list[_User] = []
    for first, last in [*runs, *((draw, draw + 1) for draw in extra[: 2 * affordable + 1])]:
        for start in range(first, last, draws.piece):
            values, delays = reader.read(start, min(start + draws.piece, last))
            for index, powers in enumerate(stored_powers(values)):
                if np.all(powers > 1e-200):
                    found = reader.users(values[index], None if delays is None else delays[index])
                    users += map(_examine, [start + index] * draws.users, found, powers)
    if not users:
        raise ValueError(
            f"{draws.path}: in every draw a user has no power. Check `axes`, or leave that user "
            "out with channel.pick_users"
        )
    # Among users with clear taps, one with none is noise. If most have none, the taps are equal.
    noisy = {user.draw for user in users if user.featureless}
    clear = [user for user in users if user.draw not in noisy]
    has_noise_only = 0 < 2 * sum(user.featureless for user in users) < len(users) and bool(clear)
    if has_noise_only:
        users, blocked = clear, np.union1d(blocked, sorted(noisy))

    shares = np.array([user.powers / user.total for user in users])
    before, after = _window(shares, max(u.before for u in users), max(u.after for u in users))
    shares = shares[:, MAX_TAPS - 1 - before : MAX_TAPS + after]
    kept = shares.sum(axis=1)
    kept_per_stored = kept @ [user.total for user in users] / sum(user.stored for user in users)
    return Survey(
        scanned,
        blocked,
        len(users) // draws.users,
        before,
        after,
        np.mean(shares / kept[:, None], axis=0),
        float(mean_stored * kept_per_stored),
        kept,
        np.array([user.noise for user in users]),
        np.array([user.delay for user in users]),
        span,
        has_noise_only,
    )
