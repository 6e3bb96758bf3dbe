"""The simulated path from the DACs to the users, shared by the link and by sweeps."""

import functools
from collections.abc import Iterator

import numpy as np

from precoder.arrays import Complex, Floats, Ints, Samples
from precoder.limits import check_memory
from precoder.names import count_of
from sdr.channels import csi
from sdr.channels.doppler import Doppler
from sdr.channels.model import Realisation, find_model
from sdr.channels.registry import MODELS
from sdr.channels.settings import ChannelSettings
from sdr.channels.timing import align, main_tap, user_powers
from sdr.seeds import block_rng, complex_normal
from sdr.simulation.impairments import ImpairmentSettings, Transmitter
from sdr.simulation.propagation import MultipathChannel

_SURVEY_BLOCKS = 32
_KEPT_BLOCKS = 10  # the driver sounds this far ahead of the block that it sends
_KEPT_BYTES = 1 << 25


def add_noise(clean: Complex, noise: Complex, snr_db: float) -> Samples:
    """y = r + n / sqrt(SNR), for r at unit transmit power and n of unit variance."""
    return (clean + noise * 10 ** (-snr_db / 20)).astype(np.complex64)


class Simulator:
    """Channels and noise that depend only on the seed and the block.

    Attributes:
        model: The source of the draws.
        timing: The tap at which all receivers sample; None if each finds its own in each block.
        known_count: How many taps the precoder is told of, from that tap on.
        lead_in: The slots sent before the block's first symbol, so that it gets every tap.
        slots: The slots sent for a block, with the lead-in.
    """

    def __init__(
        self,
        channel: ChannelSettings,
        impairments: ImpairmentSettings,
        *,
        seed: int,
        antennas: int,
        users: int,
        slots: int,
        config_format: int = 2,
        rule: csi.Rule = csi.ALL_TAPS,
        lead_in: bool = False,
    ) -> None:
        self.seed, self.antennas, self.users = seed, antennas, users
        self._channel, self._impairments = channel, impairments
        impairments.check(antennas, channel.symbol_rate_hz)
        self.model = find_model(channel.model, config_format)(channel, users, antennas)
        self.lead_in = len(self.model.powers) - 1 if lead_in else 0
        self.slots = slots = self.lead_in + slots
        self._gains = self._path_gains()
        cycles_per_slot = channel.doppler_hz / channel.symbol_rate_hz
        self._doppler = Doppler(cycles_per_slot, slots) if cycles_per_slot else None
        terms = self._doppler.terms + 1 if self._doppler else 1
        draw_bytes = 16 * terms * len(self.model.powers) * users * antennas
        check_memory(
            6 * draw_bytes + 48 * terms * slots * users,
            "the channel",
            "Use fewer antennas, users, taps or slots a block, or less Doppler",
        )
        self._keep = min(_KEPT_BLOCKS, _KEPT_BYTES // draw_bytes)
        self._kept: dict[int, tuple[Realisation, list[Complex]]] = {}
        self.rule = rule
        self.timing = csi.choose_timing(channel, self.model, rule)
        self.known_count = csi.choose_known_taps(
            channel, self.model, rule, self.timing, self._powers_from_timing()
        )

    def true_taps(self, block: int) -> Complex:
        """The whole channel at the block's first slot, [tap, user, antenna]; not to be changed."""
        return self._after_loss(self._draws(block)[0].taps)

    def user_timing(self, block: int) -> Ints:
        """The tap that each receiver locks to in this block, [user]."""
        if self.timing is None:
            return main_tap(user_powers(self.true_taps(block)))
        return np.full(self.users, self.timing)

    def window(self, taps: Complex, block: int, count: int) -> Complex:
        """`count` of each user's taps from its timing on; zeros where the channel has ended."""
        timing = self.user_timing(block)
        there = align(taps, timing)[timing.max() :][:count]
        return np.concatenate([there, np.zeros((count - len(there), *there.shape[1:]))])

    def known_taps(self, block: int) -> Complex:
        """The precoder's CSI, [tap, user, antenna]; the same shape for every block."""
        known = self.window(self._taps_when_sounded(block), block, self.known_count)
        if (snr_db := self._channel.pilot_snr_db) is not None:
            # Least squares on orthogonal pilots that are one slot long for each tap.
            errors = complex_normal(block_rng(self.seed, block, "pilots"), known.shape)
            known += errors * 10 ** (-snr_db / 20) / np.sqrt(len(known))
        return known

    def transmitter(self, block: int) -> Transmitter | None:
        """The block's impaired hardware; None if it has no impairment."""
        if not self._impairments.describe():
            return None
        rate_hz = self._channel.symbol_rate_hz
        return Transmitter(self._impairments, self.seed, block, self.antennas, rate_hz)

    def open(self, block: int) -> MultipathChannel:
        """The block's true channel, from silence."""
        draw, later = self._draws(block)
        taps, weights = draw.taps, None
        if self._doppler:
            direct = [] if draw.direct is None else [draw.direct]
            taps = np.stack([draw.scattered, *later, *direct])
            weights = self._weights[:, : len(taps)]
        timing = self.user_timing(block)
        return MultipathChannel(
            align(self._after_loss(taps), timing),
            slots=self.slots,
            timing=int(timing.max()),
            weights=weights,
            transmitter=self.transmitter(block),
        )

    def noise(self, block: int) -> Complex:
        """The block's noise at unit variance, [slot, user]. No one listens to the lead-in."""
        shape = (self.slots - self.lead_in, self.users)
        noise = complex_normal(block_rng(self.seed, block, "noise"), shape)
        return np.concatenate([np.zeros((self.lead_in, self.users)), noise])

    def describe(self) -> list[str]:
        """Short phrases for what is simulated here, noise apart."""
        channel, phrases = self._channel, [self.model.summary]
        if idle := self._idle_keys():
            phrases[0] += f" [no effect here: {', '.join(f'channel.{key}' for key in idle)}]"
        if channel.correlation and "correlation" in self.model.keys:
            phrases.append(f"antenna correlation {channel.correlation:g}")
        if channel.path_loss_db:
            phrases.append(f"path loss {'/'.join(f'{db:g}' for db in channel.path_loss_db)} dB")
        if self._doppler:
            phrases.append(f"Doppler {channel.doppler_hz:g} Hz")
        if self.timing != 0 or self.known_count != len(self.model.powers):
            tap = "each user's main tap" if self.timing is None else f"tap {self.timing}"
            phrases.append(
                f"timing at {tap} with {count_of(self.known_count, 'tap')} known from there"
            )
        if self.lead_in:
            share = f"{self.lead_in / self.slots:.1%} of the slots sent"
            phrases.append(f"a lead-in of {count_of(self.lead_in, 'slot')} a block ({share})")
        if channel.pilot_snr_db is not None:
            phrases.append(f"taps estimated from pilots at {channel.pilot_snr_db:g} dB")
        if channel.age_slots and self._doppler:
            phrases.append(f"known taps {channel.age_slots:,} slots old")
        return phrases + self._impairments.describe()

    def _idle_keys(self) -> list[str]:
        """Keys that were changed and do nothing. They are let be, so that models can be swept."""
        idle = {key for name in MODELS for key in find_model(name).keys} - set(self.model.keys)
        if not self._doppler:
            idle.add("age_slots")
        fields = ChannelSettings.model_fields
        return sorted(key for key in idle if getattr(self._channel, key) != fields[key].default)

    def _path_gains(self) -> Floats:
        losses_db = self._channel.path_loss_db or [0.0] * self.users
        if len(losses_db) != self.users:
            raise ValueError(
                f"channel.path_loss_db lists {len(losses_db)} values for {self.users} users; "
                "give one for each user"
            )
        return np.asarray(10 ** (-np.array(losses_db)[:, None] / 20))

    def _after_loss(self, taps: Complex) -> Complex:
        return taps * self._gains if self._channel.path_loss_db else taps

    def _powers_from_timing(self) -> Iterator[Floats]:
        taps = len(self.model.powers)
        for block in range(min(_SURVEY_BLOCKS, self.model.distinct_draws or _SURVEY_BLOCKS)):
            yield user_powers(self.window(self.true_taps(block), block, taps))

    def _draws(self, block: int) -> tuple[Realisation, list[Complex]]:
        """The block's draw, and the further ones that Doppler mixes in."""
        if block in self._kept:
            return self._kept[block]
        draw, later = self.model.draw(block_rng(self.seed, block, "channel"), block), []
        if self._doppler:
            rng = block_rng(self.seed, block, "doppler")
            later = [self.model.scatter(rng, block) for _ in range(self._doppler.terms - 1)]
        self._kept[block] = draw, later
        if len(self._kept) > max(1, self._keep):
            del self._kept[next(iter(self._kept))]
        return draw, later

    def _taps_when_sounded(self, block: int) -> Complex:
        if not (self._doppler and self._channel.age_slots):
            return self.true_taps(block)
        draw, later = self._draws(block)
        then = np.array([-float(self._channel.age_slots)])
        weights = self._doppler.scattered(then)[0]
        # The terms that the block itself has no use for add up to one more independent draw.
        rest = np.sqrt(max(0.0, 1 - np.sum(weights**2)))
        taps = rest * self.model.scatter(block_rng(self.seed, block, "age"), block)
        for weight, term in zip(weights, [draw.scattered, *later], strict=True):
            taps += weight * term
        if draw.direct is not None:
            taps += self._doppler.direct(then) * draw.direct
        return self._after_loss(taps)

    @functools.cached_property
    def _weights(self) -> Complex:
        """Doppler's weights, [slot, term]; the last term is a line of sight's."""
        assert self._doppler
        slots = np.arange(self.slots, dtype=float)
        return np.column_stack([self._doppler.scattered(slots), self._doppler.direct(slots)])
