"""The 3GPP delay profiles, sampled at the symbol rate."""

import numpy as np

from precoder.arrays import Complex, Floats
from precoder.limits import MAX_TAPS
from precoder.names import count_of
from sdr.channels.alignment.synchronise import taps_needed
from sdr.channels.model import Model, Realisation, correlate, with_line_of_sight
from sdr.channels.profiles import PROFILES
from sdr.channels.sampling import pulse, tap_count
from sdr.channels.settings import ChannelSettings
from sdr.seeds import complex_normal

TOO_LONG = "Lower channel.delay_spread_ns or channel.symbol_rate_hz"
_NOMINAL_SPREAD_NS = 100.0


class TdlModel(Model):
    """H_l = sum_p a_p sinc(l - first - R tau_p), with a_p ~ CN(0, P_p), scaled to unit power."""

    keys = ("delay_spread_ns", "correlation")

    def __init__(self, settings: ChannelSettings, users: int, antennas: int) -> None:
        super().__init__(settings, users, antennas)
        profile = PROFILES[settings.model]
        delays, powers_db = np.array(profile.paths, float).T
        powers = 10 ** (powers_db / 10)
        direct = 0.0 if profile.direct_db is None else 10 ** (profile.direct_db / 10)
        if profile.normalised:
            listed_spread, spread_ns = 1.0, _NOMINAL_SPREAD_NS
        else:
            mean = np.average(delays, weights=powers)
            listed_spread = spread_ns = np.sqrt(np.average((delays - mean) ** 2, weights=powers))
        if settings.delay_spread_ns is not None:
            spread_ns = settings.delay_spread_ns
        symbols = delays / listed_spread * spread_ns * 1e-9 * settings.symbol_rate_hz
        self._first, taps = self._window(symbols, powers / (powers.sum() + direct))
        mixing = pulse(symbols, self._first, taps) * np.sqrt(powers)
        if taps < len(powers):
            # The covariance's square root gives the same law from fewer random numbers.
            vectors, values, _ = np.linalg.svd(mixing, full_matrices=False)
            mixing = vectors * values @ vectors.T
        total = np.sum(mixing**2) + direct
        self._mixing, self._direct_power = mixing / np.sqrt(total), direct / total
        self.powers = np.sum(self._mixing**2, axis=1)
        self.powers[self._first] += self._direct_power
        self.summary = (
            f"{settings.model.upper()} channel ({spread_ns:.4g} ns delay spread, "
            f"{count_of(taps, 'tap')} at {settings.symbol_rate_hz / 1e6:g} MHz)"
        )

    def _window(self, symbols: Floats, shares: Floats) -> tuple[int, int]:
        """The first path's tap, and the number of taps: every path, and the tails that matter."""
        span = tap_count(symbols.max(), 2, TOO_LONG) - 4
        powers = pulse(symbols, MAX_TAPS, span + 2 * MAX_TAPS) ** 2 @ shares
        room = (MAX_TAPS - span) // 2
        before = min(taps_needed(powers[:MAX_TAPS][::-1]), room)
        return before, before + span + min(taps_needed(powers[-MAX_TAPS:]), room)

    def scatter(self, rng: np.random.Generator, block: int) -> Complex:
        white = complex_normal(rng, (self._mixing.shape[1], self.users * self.antennas))
        taps = (self._mixing @ white.view(np.float64)).view(np.complex128)
        return correlate(taps.reshape(-1, self.users, self.antennas), self.settings.correlation)

    def draw(self, rng: np.random.Generator, block: int) -> Realisation:
        scattered = self.scatter(rng, block)
        if not self._direct_power:
            return Realisation(scattered)
        return with_line_of_sight(rng, scattered, self._first, self._direct_power)
