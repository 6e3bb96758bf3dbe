"""Where OFDM's quantisation error goes: each subcarrier's error, and the out-of-band power."""

import numpy as np

from precoder.arrays import Complex, Floats, Ints
from precoder.constellations.base import Constellation
from precoder.waveforms.ofdm import Ofdm

_MOST_VALUES = 1024


def _spectra(ofdm: Ofdm, slots: Complex) -> Complex:
    """[slot, column] to [OFDM symbol, FFT bin, column]."""
    windows = slots.reshape(-1, ofdm.symbol_slots, slots.shape[1])[:, ofdm.prefix :]
    return np.fft.fft(windows, axis=1, norm="ortho")


def out_of_band(ofdm: Ofdm, signal: Complex) -> float:
    """The share of the antennas' power [slot, antenna] that lies on unused subcarriers."""
    power = (np.abs(_spectra(ofdm, signal)) ** 2).sum(axis=(0, 2))
    return float(np.delete(power, ofdm.used).sum() / (power.sum() or 1.0))


def error_by_subcarrier(
    ofdm: Ofdm, constellation: Constellation, samples: Complex, symbols: Ints
) -> Floats:
    """The mean of |y / gain - s|^2 over users, in rising frequency; s = 0 on unused subcarriers.

    A long FFT is averaged down to at most 1,024 values.
    """
    spectra = _spectra(ofdm, samples)
    values = spectra[:, ofdm.used].reshape(symbols.shape)
    spectra /= np.maximum(constellation.fitted_gain(values, symbols), 1e-30)
    spectra[:, ofdm.used] -= constellation.points[symbols].reshape(len(spectra), len(ofdm.used), -1)
    errors = np.fft.fftshift((np.abs(spectra) ** 2).mean(axis=(0, 2)))
    starts = np.arange(0, len(errors), -(-len(errors) // _MOST_VALUES))
    return np.asarray(np.add.reduceat(errors, starts) / np.diff(starts, append=len(errors)))
