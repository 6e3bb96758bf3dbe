"""The named cases of a comparison: several channels, or single carrier against OFDM."""

import math
from collections.abc import Iterator
from typing import Any

from precoder.constellations.registry import FAMILIES
from sdr.channels.csi import is_papers_channel
from sdr.channels.settings import ChannelSettings
from testbed.config import Config

Cases = Iterator[tuple[str, Config]]

_CHANNELS: dict[str, dict[str, Any]] = {
    "Rayleigh, 3 taps": {},
    "Taps 0, -6, -12, -18 dB": {"channel.tap_powers_db": [0, -6, -12, -18]},
    "Taps -10, 0, -11 dB": {"channel.tap_powers_db": [-10, 0, -11]},
    "Correlated antennas": {"channel.correlation": 0.9},
    "TDL-C, 100 ns": {"channel.model": "tdl-c"},
}
_QAM = ("16-QAM", "64-QAM")


def _steady(name: str, config: Config) -> tuple[str, Config]:
    """A case with no lead-in leaves out its first taps - 1 slots instead."""
    if not config.keeps_first_defaults or config.link.waveform == "ofdm":
        return name, config
    if not is_papers_channel(config.channel):
        config = config.with_values({"channel.timing": 0, "channel.known_taps": "all"})
    taps = config.simulator().known_count
    if taps > config.link.slots_per_block:
        raise ValueError(f"{name} has {taps} taps; make link.slots_per_block at least that")
    return f"{name}, steady", config.with_values({"link.warmup_slots": taps - 1})


def channel_cases(base: Config) -> Cases:
    """The user's own channel; or else several kinds of channel, and QAM on the first."""
    if base.channel != ChannelSettings() or base.link.warmup_slots:
        yield "Your channel", base
        return
    single_carrier = base.link.waveform != "ofdm"
    if single_carrier:
        yield "Rayleigh, 3 taps, all slots", base
    for name, values in _CHANNELS.items():
        yield _steady(name, base.with_values(values))
    if single_carrier and base.link.modulation == "psk" and base.format > 1:
        for name in _QAM:
            yield _steady(f"{name}, Rayleigh, 3 taps", base.with_values({"link.modulation": name}))


def waveform_cases(base: Config) -> Cases:
    """Single carrier and OFDM with the same channels, sample rate, power and bits a block.

    The lead-in is as long as the prefix, so the overheads are equal too. In the third case OFDM
    leaves a guard band, and makes up for it with the next larger constellation.
    """
    link, size = base.link, base.ofdm.fft_size
    if base.ofdm.symbols != 1 or base.ofdm.prefix is not None or link.warmup_slots:
        raise ValueError(
            "this comparison keeps the overheads equal by itself; leave out ofdm.symbols, "
            "ofdm.prefix and link.warmup_slots"
        )
    ofdm = base.with_values({"link.waveform": "ofdm", "ofdm.subcarriers": size})
    extra = ofdm.sized().link.slots_per_block - size
    overhead = f"{extra / (extra + size):.1%}"
    warmup = extra if base.keeps_first_defaults else 0
    values = {"link.slots_per_block": size + warmup, "link.warmup_slots": warmup}
    single = base.with_values({"link.waveform": "single-carrier", **values})
    yield f"Single carrier, {link.constellation}, lead-in {overhead}", single
    yield f"OFDM, {link.constellation} on all {size} subcarriers, prefix {overhead}", ofdm
    for order in [order for order in FAMILIES[link.modulation].orders if order > link.order][:1]:
        used = 2 * round(size * link.constellation.bits / math.log2(order) / 2)
        guarded = ofdm.with_values({"link.order": order, "ofdm.subcarriers": used})
        name = f"OFDM, {guarded.link.constellation} on {used} of {size} subcarriers"
        yield f"{name}, prefix {overhead}", guarded
