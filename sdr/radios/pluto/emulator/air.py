"""From the DAC's words to the ADC's: filters, mixers, the path, two clocks and noise.

It shares no code with the modem, so that a fault in one cannot hide in the other.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from precoder.arrays import Complex, Floats, Samples
from sdr.radios.pluto.emulator.chip import Chip, Side
from sdr.radios.pluto.emulator.scene import Scene

Words = NDArray[np.int16]

_TX_FULL_SCALE_DBM = 7.0  # at a gain of 0 dB
_RX_FULL_SCALE_DBM = -3.0  # likewise
_COMPRESSION = 0.05  # the loss of gain at full output
_IMAGE, _LEAKAGE = 0.004 + 0.004j, 0.003j  # the mixer's I/Q image and carrier, of full scale
_DC_COUNTS, _ADC_NOISE_COUNTS = 14 - 9j, 1.0
_JITTER_RAD, _LINEWIDTH_HZ = 0.006, 0.01  # white phase noise, and the walk between two crystals
_CROSSTALK = 0.4
_OVERSAMPLING = 4


@dataclass(frozen=True)
class Tuning:
    """The settings of one side of a radio at one moment."""

    lo_hz: float
    rate_hz: float
    bandwidth_hz: float
    gains_db: tuple[float, ...]
    fir: tuple[float, ...]
    fir_rate_hz: float
    tunings: int


def _tuning(chip: Chip, side: Side, ppm: float) -> Tuning:
    crystal = 1 + ppm * 1e-6
    return Tuning(
        side.lo_hz * crystal,
        chip.rate_hz / side.fpga_factor * crystal,
        side.bandwidth_hz,
        tuple(side.gains_db),
        chip.fir if chip.fir_on else (),
        chip.rate_hz * chip.fir_factor * crystal,
        side.tunings,
    )


@dataclass(frozen=True)
class Moment:
    """All that decides what a capture holds, so that an old one can be given late."""

    tx: Tuning
    rx: Tuning
    words: Words | None
    """What the DAC repeats, [sample, channel x (I, Q)]; None if nothing reaches the receiver."""
    digital: bool
    agc: tuple[bool, ...]


def _filters(tuning: Tuning, hz: Floats, corner: float) -> Complex:
    """The uploaded FIR and a third-order Butterworth filter at `corner` half bandwidths."""
    s = 1j * hz / (corner * tuning.bandwidth_hz / 2)
    response = (np.abs(hz) <= tuning.rate_hz / 2) / ((s + 1) * (s * s + s + 1))
    if tuning.fir:
        fir = np.array(tuning.fir) / sum(tuning.fir)
        response *= np.polyval(fir[::-1], np.exp(-2j * np.pi * hz / tuning.fir_rate_hz))
    return np.asarray(response)


def _phasor(angle: NDArray[np.float32]) -> Samples:
    values = np.empty(len(angle), np.complex64)
    values.real, values.imag = np.cos(angle), np.sin(angle)
    return values


def _tone_words(chip: Chip) -> Words | None:
    tone = chip.tones[0]
    if not tone.raw * tone.scale:
        return None
    cycles = round(1024 * tone.frequency / chip.rate_hz)
    wave = 32767 * tone.scale * np.exp(2j * np.pi * cycles * np.arange(1024) / 1024)
    return wave.view(np.float64).reshape(-1, 2).astype(np.int16)


class Air:
    """The path from the first radio's transmitters to the last radio's receivers."""

    def __init__(self, scene: Scene, chips: list[Chip]) -> None:
        self.scene, self._chips = scene, chips
        self._rng = np.random.default_rng([scene.seed, 0])
        phases = np.exp(2j * np.pi * self._rng.random((2, 2)))
        self.coupling: Complex = np.where(np.eye(2), 1, _CROSSTALK) * phases / phases[0, 0]
        """[receiver, transmitter]"""
        self.strongest_input_dbm = -np.inf
        self._response = functools.lru_cache(maxsize=4)(self._path_response)

    def moment(self, listener: Chip, words: Words | None) -> Moment:
        """What `listener` would hear now, while the first radio's DAC repeats `words`."""
        sender = self._chips[0]
        if words is None:
            words = _tone_words(sender)
        digital = listener.loopback == 1
        if digital:
            reaches = listener is sender
        else:
            oscillators_run = not (sender.tx.powered_down or listener.rx.powered_down)
            working = oscillators_run and sender.mode == listener.mode == "fdd"
            reaches = listener is self._chips[-1] and working and not sender.loopback
        return Moment(
            _tuning(sender, sender.tx, self.scene.ppm),
            _tuning(listener, listener.rx, 0),
            words if reaches else None,
            digital,
            tuple(mode != "manual" for mode in listener.gain_modes),
        )

    def _path_response(self, tx: Tuning, rx: Tuning, bins: int) -> Samples:
        hz = scipy.fft.fftfreq(bins, 1 / tx.rate_hz)
        paths = np.ones(bins, np.complex128)
        for echo in self.scene.echoes:
            angle = np.radians(echo.phase_deg) - 2 * np.pi * hz * echo.delay_ns * 1e-9
            paths += 10 ** (echo.gain_db / 20) * np.exp(1j * angle)
        both = _filters(tx, hz, 1.6) * _filters(rx, hz + tx.lo_hz - rx.lo_hz, 1.4)
        return (paths * both * 10 ** (-self.scene.loss_db / 20)).astype(np.complex64)

    def _sample(self, spectrum: Samples, step: float, count: int) -> Samples:
        """A periodic signal at `count` times `step` apart, from a random time on."""
        period = spectrum.shape[1]
        start = self._rng.uniform(0, period)
        if step == 1:
            turn = 2 * np.pi * (start % 1) * scipy.fft.fftfreq(period)
            signal = scipy.fft.ifft(spectrum * _phasor(turn.astype(np.float32)))
            repeats = np.tile(signal, count // period + 2)
            return repeats[:, int(start) : int(start) + count]
        padded = np.zeros((len(spectrum), period * _OVERSAMPLING), np.complex64)
        half = (period + 1) // 2
        padded[:, :half], padded[:, half - period or None :] = np.split(spectrum, [half], axis=1)
        fine = scipy.fft.ifft(padded) * _OVERSAMPLING
        times = (start + step * np.arange(count)) * _OVERSAMPLING
        nearest = np.rint(times).astype(np.intp)
        d = (times - nearest).astype(np.float32)
        a, b, c = (fine.take((nearest + k) % fine.shape[1], axis=1) for k in (-1, 0, 1))
        return np.asarray(b + d / 2 * (c - a + d * (a - 2 * b + c)))  # a parabola through three

    def _carrier(self, tx: Tuning, rx: Tuning, count: int) -> Samples:
        """The two oscillators' difference. One crystal keeps its phase until it is retuned."""
        scene, offset = self.scene, (tx.lo_hz - rx.lo_hz) / rx.rate_hz
        if offset:
            phase = self._rng.random()
        elif scene.phase_deg is None:
            phase = np.random.default_rng([scene.seed, 1, tx.tunings, rx.tunings]).random()
        else:
            phase = scene.phase_deg / 360
        turns = phase + offset * np.arange(count)
        angle = (2 * np.pi * (turns - np.floor(turns))).astype(np.float32)
        knots = count // 16 + 1
        noise = _JITTER_RAD * self._rng.standard_normal(knots)
        if scene.radios == 2:
            step_rad = np.sqrt(2 * np.pi * _LINEWIDTH_HZ * 16 / rx.rate_hz)
            noise += np.cumsum(step_rad * self._rng.standard_normal(knots))
        return _phasor(angle + np.repeat(noise.astype(np.float32), 16)[:count])

    def _at_input(self, moment: Moment, words: Words, channels: int, count: int) -> Samples:
        """The signal at the RX connectors in root milliwatts, [channel, sample]."""
        tx, rx = moment.tx, moment.rx
        dac = np.ascontiguousarray(((words >> 4) / np.float32(2048)).view(np.complex64).T)
        gains = 10 ** (np.array(tx.gains_db[: len(dac)], np.float32)[:, None] / 20)
        sent = (dac + _IMAGE * dac.conj() + _LEAKAGE) * gains
        sent *= (1 - _COMPRESSION * np.abs(sent) ** 2) * 10 ** (_TX_FULL_SCALE_DBM / 20)
        mixed = self.coupling[:channels, : len(sent)].astype(np.complex64) @ sent
        spectrum = np.asarray(scipy.fft.fft(mixed), np.complex64) * self._response(
            tx, rx, len(words)
        )
        power_mw = np.sum(np.abs(spectrum[0]) ** 2) / len(words) ** 2 + 1e-30
        self.strongest_input_dbm = max(self.strongest_input_dbm, 10 * np.log10(power_mw))
        return self._sample(spectrum, tx.rate_hz / rx.rate_hz, count) * self._carrier(tx, rx, count)

    def capture(self, moment: Moment, channels: int, count: int) -> Words:
        """`count` samples of the first `channels` receivers, [sample, channel x (I, Q)]."""
        words, rx = moment.words, moment.rx
        if moment.digital:
            looped = np.zeros((count, 2 * channels), np.int16)
            if words is not None:
                at = (self._rng.integers(len(words)) + np.arange(count)) % len(words)
                looped[:, : words.shape[1]] = words[at, : 2 * channels] >> 4
            return looped
        signal = np.zeros((channels, count), np.complex64)
        if words is not None:
            signal = self._at_input(moment, words, channels, count)
        noise_mw = 10 ** ((self.scene.noise_figure_db - 174) / 10) * rx.rate_hz
        counts = self._rng.standard_normal((count, 2 * channels), np.float32)
        for channel, (heard, column) in enumerate(
            zip(signal, counts.view(np.complex64).T, strict=True)
        ):
            gain = 2048 * 10 ** ((rx.gains_db[channel] - _RX_FULL_SCALE_DBM) / 20)
            if moment.agc[channel]:
                gain = 512 / float(np.sqrt(np.mean(np.abs(heard) ** 2) + noise_mw))
            column *= ((gain**2 * noise_mw + _ADC_NOISE_COUNTS**2) / 2) ** 0.5
            column += gain * heard + _DC_COUNTS
        return np.clip(np.rint(counts), -2048, 2047).astype(np.int16)
