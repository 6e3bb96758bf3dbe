"""The slot-by-slot methods of Nguyen, Liu, Linh-Trung and Swindlehurst.

- passive: maximise the least margin over the users in slot t.
- max-min: maximise the least margin over the users and slots t..t+L-1.
- max-sum-min: maximise the sum over slots t..t+L-1 of each slot's least margin.
"""

import functools

import numpy as np

from precoder.arrays import Complex
from precoder.checks import solver_option
from precoder.method import Engine, Method, Options, Size, TapWindow
from precoder.solvers import milp
from precoder.solvers.slot_program import PlainEngine, Rule, unit_scale

RULES = {
    "passive": Rule(active=False, summed=False),
    "max-min": Rule(active=True, summed=False),
    "max-sum-min": Rule(active=True, summed=True),
}
WEAK_TAP_DB = 4.0
"""A tap this far under the strongest costs the method that leans on it about tenfold in BER."""


def _engine(rule: Rule, channel: Complex, options: Options) -> Engine:
    # Numba and HiGHS are slow to import, and a job needs only one of them.
    if options.own["solver"] == "native":
        from precoder.solvers.simplex_engine import NativeEngine

        return NativeEngine(rule, channel, options.order)
    if options.own["solver"] == "exact":
        return PlainEngine(milp.solve, rule, channel, options.order)
    from precoder.solvers import highs

    return PlainEngine(highs.solve, rule, channel, options.order)


def _memory_bytes(rule: Rule, size: Size, options: Options) -> float:
    window = rule.window(size.taps)
    if options.own["solver"] == "exact":
        milp.check_size(size, window)
    rows, variables = 2.0 * size.users * window, 2.0 * size.antennas
    channel = 80.0 * size.taps * size.users * size.antennas
    stream = size.slots * (40.0 * size.antennas + 16.0 * size.users)
    if options.own["solver"] == "native":
        return channel + stream + 8 * (rows + 16) * (variables + rows + 128)
    return channel + stream + 200 * rows * variables


def _advice(weak: tuple[int, str] | None, channel: Complex) -> str | None:
    """A warning about a user with no channel, or about the tap that the method leans on."""
    power = (np.abs(unit_scale(channel)) ** 2).sum(axis=2)
    if len(unreached := np.flatnonzero(power.sum(axis=0) == 0)):
        return (
            f"user {unreached[0]} has no channel. That holds the least margin at zero, so expect "
            "a high BER for every user; leave that user out, or try horizon"
        )
    if weak is None:
        return None
    tap, warning = weak
    share = power[tap].sum() / power.sum(axis=1).max()
    if share >= 10 ** (-WEAK_TAP_DB / 10):
        return None
    return warning.format(
        f"about {-10 * np.log10(share):.0f} dB under the strongest" if share else "zero"
    )


def _method(name: str, csi: TapWindow, weak: tuple[int, str] | None = None) -> Method:
    rule = RULES[name]
    return Method(
        memory_bytes=functools.partial(_memory_bytes, rule),
        engine=functools.partial(_engine, rule),
        delay=lambda taps, _: rule.window(taps) - 1,
        options=solver_option("native", "highs", "exact"),
        uses_warmup=False,
        csi=csi,
        advice=functools.partial(_advice, weak),
    )


_WEAK_FIRST = (
    "the channel's first tap is {}. passive steers through that tap alone, so expect a high BER; "
    "try max-sum-min or horizon"
)
_WEAK_LAST = (
    "the channel's last tap is {}. That tap alone feeds the last slot of max-min's window and "
    "caps every margin, so expect a high BER; try max-sum-min or horizon"
)

# The windows gave the lowest BER, or nearly, on the 3GPP profiles and on ray-traced channels.
PASSIVE = _method("passive", TapWindow(3, 20), (0, _WEAK_FIRST))
MAX_MIN = _method("max-min", TapWindow(3, WEAK_TAP_DB), (-1, _WEAK_LAST))
MAX_SUM_MIN = _method("max-sum-min", TapWindow(12.5, 20))
