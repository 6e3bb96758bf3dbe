"""The simulated path from the DACs to the users, shared by the link and by sweeps."""

import numpy as np

from precoder.arrays import Complex, Samples
from sdr.channel_settings import ChannelSettings
from sdr.flaws import FlawSettings
from sdr.seeds import block_rng, complex_normal


def file_sizes(channel: ChannelSettings) -> dict[str, int]:
    """`users` and `antennas` as the channel's file fixes them; empty for a model."""
    return {}


def add_noise(clean: Complex, noise: Complex, snr_db: float) -> Samples:
    """y = r + n / sqrt(SNR), for r at unit transmit power and n of unit variance."""
    return (clean + noise * 10 ** (-snr_db / 20)).astype(np.complex64)


class Passage:
    """One block's way through the channel, which remembers the slots already sent."""

    def __init__(self, taps: Complex) -> None:
        self._taps = taps / np.sqrt(2 * taps.shape[2])
        self._tail = np.zeros((len(taps) - 1, taps.shape[1]), np.complex128)

    def push(self, stream: Complex) -> Complex:
        """r_t = sum_l H_l x_{t-l} / sqrt(2N): [slot, antenna] in, [slot, user] out.

        The output may trail the input; the block's last slot brings out all that remain.
        """
        out = np.concatenate([self._tail, np.zeros((len(stream), self._tail.shape[1]))])
        for lag, tap in enumerate(self._taps):
            out[lag : lag + len(stream)] += stream @ tap.T
        self._tail = out[len(stream) :]
        return out[: len(stream)]


class Simulator:
    """Channels and noise that depend only on the seed and the block."""

    def __init__(
        self,
        channel: ChannelSettings,
        flaws: FlawSettings,
        *,
        seed: int,
        antennas: int,
        users: int,
        slots: int,
    ) -> None:
        self.seed, self.antennas, self.users, self.slots = seed, antennas, users, slots
        self._shape = (channel.taps, users, antennas)

    def known_taps(self, block: int) -> Complex:
        """What the precoder is told, [tap, user, antenna]; the same shape for every block."""
        draw = complex_normal(block_rng(self.seed, block, "channel"), self._shape)
        return draw / np.sqrt(self._shape[0])

    def open(self, block: int) -> Passage:
        """The block's true channel, from silence."""
        return Passage(self.known_taps(block))

    def noise(self, block: int) -> Complex:
        """The block's noise at unit variance, [slot, user]."""
        return complex_normal(block_rng(self.seed, block, "noise"), (self.slots, self.users))

    def describe(self) -> list[str]:
        """Short phrases for what is simulated here, noise apart."""
        return [f"Rayleigh channel of {self._shape[0]} taps"]
