"""Hardware impairments of the simulated transmitter; see docs/impairments.md."""

from typing import Annotated

import numpy as np
from pydantic import Field

from precoder.arrays import Complex, Floats
from sdr.seeds import block_rng
from sdr.settings import Count, Settings, one_of

_Index = Annotated[Count, Field(ge=0)]
_PHRASES = {
    "dac_mismatch": "DAC level mismatch {:g}",
    "dac_offset": "DAC offset {:g}",
    "iq_gain_db": "I/Q gain imbalance {:g} dB",
    "iq_phase_deg": "I/Q phase imbalance {:g} deg",
    "gain_error_db": "antenna gain error {:g} dB",
    "phase_error_deg": "antenna phase error {:g} deg",
    "dead_antennas": "dead antennas {}",
    "phase_noise_deg": "phase noise {:g} deg a slot ({} oscillators)",
    "carrier_offset_hz": "carrier offset {:g} Hz",
}


class ImpairmentSettings(Settings):
    """The `[impairments]` section of the config. Each impairment is off by default."""

    dac_mismatch: float = Field(default=0.0, ge=0, le=1)
    """Standard deviation of each DAC's level error e; 0.02 is 2%."""
    dac_offset: float = Field(default=0.0, ge=0, le=1)
    """Standard deviation of each DAC's offset o, where the levels are ±1."""
    iq_gain_db: float = Field(default=0.0, ge=-20, le=20)
    """A: the gain of I over that of Q, the same on all antennas."""
    iq_phase_deg: float = Field(default=0.0, ge=-90, le=90)
    """P: how far I and Q are beyond 90° apart, the same on all antennas."""
    gain_error_db: float = Field(default=0.0, ge=0, le=20)
    """Standard deviation of the size of the antenna gain g, in dB."""
    phase_error_deg: float = Field(default=0.0, ge=0, le=360)
    """Standard deviation of the angle of the antenna gain g."""
    dead_antennas: _Index | list[_Index] = 0
    """Antennas that send nothing: how many, chosen at random, or a list such as `[0, 17]`."""
    phase_noise_deg: float = Field(default=0.0, ge=0, le=360)
    """Standard deviation of the phase's step from slot to slot (a Wiener process)."""
    oscillators: Annotated[str, one_of("kind of oscillators", "shared", "separate")] = "shared"
    """`shared`: one phase noise for the array. `separate`: one for each antenna."""
    carrier_offset_hz: float = 0.0
    """f: adds 2 pi f t / `channel.symbol_rate_hz` to the phase in slot t."""

    def describe(self) -> list[str]:
        """A phrase for each impairment that is on."""
        return [
            phrase.format(value, self.oscillators)
            for key, phrase in _PHRASES.items()
            if (value := getattr(self, key))
        ]

    def check(self, antennas: int, symbol_rate_hz: float) -> None:
        """Refuse impairments that this link cannot have."""
        dead = self.dead_antennas
        if isinstance(dead, list) and max(dead, default=0) >= antennas:
            raise ValueError(
                f"impairments.dead_antennas has {max(dead)}; the antennas are 0 to {antennas - 1}"
            )
        if (len(set(dead)) if isinstance(dead, list) else dead) >= antennas:
            raise ValueError(f"impairments.dead_antennas leaves none of {antennas} antennas alive")
        if abs(self.carrier_offset_hz) > symbol_rate_hz / 2:
            raise ValueError(
                "impairments.carrier_offset_hz is beyond half of channel.symbol_rate_hz "
                f"({symbol_rate_hz:g}), where it would pass for a smaller offset; lower it"
            )


class Transmitter:
    """One block's DACs, mixers and antennas:

        I' = (1 + e_I) I + o_I,   Q' = (1 + e_Q) Q + o_Q
        x' = g exp(j phi_t) (a I' + j Q' / a),   a = 10^(A / 40) exp(-j P / 2)

    Each impairment has its own random stream, so turning one on does not change the others.
    """

    def __init__(
        self, impairments: ImpairmentSettings, seed: int, block: int, antennas: int, rate_hz: float
    ) -> None:
        def errors(key: str, *shape: int) -> Floats:
            if spread := getattr(impairments, key):
                return block_rng(seed, block, key).normal(0, spread, shape)
            return np.zeros(shape)

        gains = 10 ** (errors("gain_error_db", antennas) / 20)
        gains = gains * np.exp(1j * np.radians(errors("phase_error_deg", antennas)))
        if isinstance(dead := impairments.dead_antennas, list):
            gains[dead] = 0
        elif dead:
            gains[block_rng(seed, block, "dead_antennas").permutation(antennas)[:dead]] = 0
        gain_db, phase_deg = impairments.iq_gain_db, impairments.iq_phase_deg
        skew = 10 ** (gain_db / 40) * np.exp(-0.5j * np.radians(phase_deg))
        rails = np.array([[skew], [1j / skew]]) * gains
        self._in_phase, self._quadrature = rails * (1 + errors("dac_mismatch", 2, antennas))
        self._offset = np.sum(rails * errors("dac_offset", 2, antennas), axis=0)

        self._rng = block_rng(seed, block, "phase_noise_deg")
        self._step_spread = np.radians(impairments.phase_noise_deg)
        self._drift = 2 * np.pi * impairments.carrier_offset_hz / rate_hz
        self._phase = np.zeros((1, antennas if impairments.oscillators == "separate" else 1))

    def send(self, stream: Complex) -> Complex:
        """What the antennas radiate for the block's next slots, [slot, antenna]."""
        sent: Complex = stream.real * self._in_phase
        sent += stream.imag * self._quadrature
        sent += self._offset
        if self._step_spread or self._drift:
            shape = (len(stream), self._phase.shape[1])
            steps = self._rng.normal(self._drift, self._step_spread, shape)
            phases = np.cumsum(np.concatenate([self._phase, steps]), axis=0)
            self._phase = phases[-1:]
            sent *= np.exp(1j * phases[:-1])
        return sent
