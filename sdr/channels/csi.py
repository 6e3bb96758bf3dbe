"""Where the receivers sample, and which taps a precoder is told of: its CSI."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from precoder.arrays import Floats
from precoder.method import TapWindow
from sdr.channels.model import Model
from sdr.channels.settings import ChannelSettings
from sdr.channels.timing import main_tap, taps_worth_knowing


class Rule(NamedTuple):
    """The default CSI, as two functions of the mean tap powers."""

    timing: Callable[[Floats], int]
    """The tap at which the receivers sample."""

    known_taps: Callable[[Floats], int]
    """How many taps the precoder is told of, given the powers from that tap on."""

    own_delays: bool
    """Whether each receiver looks for its own main tap, if users' delays differ."""


ALL_TAPS = Rule(lambda powers: 0, len, own_delays=False)
FORMAT_1 = Rule(lambda powers: int(main_tap(powers)), taps_worth_knowing, own_delays=True)
"""Config format 1 gives every method this rule, and no lead-in."""


def is_papers_channel(channel: ChannelSettings) -> bool:
    """Whether the taps are Rayleigh and of equal power. The paper then fixes the timing."""
    return channel.model == "rayleigh" and len(set(channel.tap_powers_db or [0])) == 1


def rule_for(window: TapWindow | None) -> Rule:
    """The rule that gives a method the taps that it asks for.

    >>> rule = rule_for(TapWindow(first_db=3, last_db=6))
    >>> rule.timing(np.array([0.1, 1, 0.5, 0.1])), rule.known_taps(np.array([1, 0.5, 0.1]))
    (1, 2)
    """
    if window is None:
        return ALL_TAPS

    def within(powers: Floats, decibels: float) -> list[int]:
        return list(map(int, np.flatnonzero(powers >= powers.max() * 10 ** (-decibels / 10))))

    return Rule(
        lambda powers: within(powers, window.first_db)[0],
        lambda powers: within(powers, window.last_db)[-1] + 1,
        own_delays=True,
    )


def choose_timing(channel: ChannelSettings, model: Model, rule: Rule) -> int | None:
    """The tap at which all receivers sample; None if each finds its own in each block."""
    if channel.timing == "per-user":
        return None
    if channel.timing == "auto":
        return None if model.own_delays and rule.own_delays else rule.timing(model.powers)
    if channel.timing >= len(model.powers):
        raise ValueError(
            f"channel.timing is {channel.timing}, but this channel has taps 0 to "
            f"{len(model.powers) - 1}; `onebit channel` shows them"
        )
    return channel.timing


def choose_known_taps(
    channel: ChannelSettings, model: Model, rule: Rule, timing: int | None, seen: Iterable[Floats]
) -> int:
    """How many taps the precoder is told of.

    If each receiver has its own timing, `seen` gives some blocks' powers from there, [tap, user].
    """
    if isinstance(channel.known_taps, int):
        return channel.known_taps
    if channel.known_taps == "all":
        return len(model.powers) - (timing or 0)
    if timing is not None:
        return rule.known_taps(model.powers[timing:])
    shares = [np.sum(powers / np.maximum(powers.sum(axis=0), 1e-300), axis=1) for powers in seen]
    return rule.known_taps(np.sum(shares, axis=0))
