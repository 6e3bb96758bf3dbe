"""Finding a burst in time and frequency, and moving samples between clocks."""

import functools

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from precoder.arrays import Floats, Samples
from sdr.modem.frame import CENTRE, PREAMBLE, SAMPLES_PER_SYMBOL, frame_for, shape


def tone(cycles_per_sample: float, count: int) -> Samples:
    """exp(j 2 pi f n) for n in 0..count-1, as an outer product of two short tones."""
    steps = 2j * np.pi * cycles_per_sample * np.arange(int(np.sqrt(count)) + 1)
    fine, coarse = (np.exp(s).astype(np.complex64) for s in (steps, steps * len(steps)))
    return np.asarray(np.outer(coarse, fine).ravel()[:count])


def phasor(angles: Floats) -> Samples:
    """exp(j angles) in single precision, which is several times faster than `np.exp`."""
    single = angles.astype(np.float32)
    values = np.empty(angles.shape, np.complex64)
    values.real, values.imag = np.cos(single), np.sin(single)
    return values


def filtered(samples: Samples, response: NDArray[np.inexact], before: int, after: int) -> Samples:
    """[channel, sample] through a filter that reaches `before` samples back and `after` ahead.

    Overlap-save, in blocks as long as its frequency `response`: many short FFTs are several times
    faster than one long one.
    """
    count, step = samples.shape[1], len(response) - before - after
    padded = np.pad(samples, ((0, 0), (before, after + -count % step)))
    spectra = scipy.fft.fft(sliding_window_view(padded, len(response), axis=1)[:, ::step])
    spectra *= response
    blocks = scipy.fft.ifft(spectra, overwrite_x=True)[..., before : before + step]
    return np.asarray(blocks.reshape(len(samples), -1)[:, :count])


def _rough_symbols(samples: Samples) -> Samples:
    """Baseband at two samples a symbol. A sum over one symbol has nulls at DC and the image."""
    even = samples.shape[-1] // 2 * 2
    mixed = samples[..., :even] * tone(-CENTRE, even)
    halves = mixed[..., ::2] + mixed[..., 1::2]
    return np.asarray(halves[..., :-1] + halves[..., 1:])


def _turns(rough: Samples) -> Samples:
    """The phase of y_t conj(y_{t-1}), which a carrier offset rotates by a constant only.

    Dropping the magnitude keeps a loud second antenna or interferer from drowning the preamble.
    """
    turns = rough[..., 2:] * rough[..., :-2].conj()
    return np.asarray(turns * (1 / (np.abs(turns) + np.float32(1e-12))))


@functools.cache
def _preamble_filter() -> Samples:
    waveform = shape(frame_for(1).known)[: PREAMBLE * SAMPLES_PER_SYMBOL]
    turns = _turns(_rough_symbols(waveform))
    return np.asarray(scipy.fft.fft(turns - turns.mean(), 8 * PREAMBLE).conj())


def find_preamble(capture: Samples, starts: int) -> tuple[int, int, float]:
    """The likeliest preamble that begins in the first `starts` samples of [channel, sample].

    Returns:
        The channel that hears it best, its first sample, and its carrier offset in cycles a
        sample. There is always an answer; only the equaliser can tell whether it is a burst.
    """
    rough = _rough_symbols(capture[:, : starts + (PREAMBLE + 2) * SAMPLES_PER_SYMBOL])
    match = filtered(_turns(rough), _preamble_filter(), 0, 2 * PREAMBLE)
    strength = np.abs(match[:, 1 : starts // 2])
    channel, index = divmod(int(strength.argmax()), strength.shape[1])

    # Each rough value sums four samples from its own on, so it peaks one place early.
    bare = rough[channel, index : index + 2 * PREAMBLE : 2] * frame_for(1).known[:PREAMBLE].conj()
    bins = 32 * PREAMBLE
    line = int(np.abs(scipy.fft.fft(bare, bins)).argmax())
    return channel, 2 * (index + 1), float((line / bins + 0.5) % 1 - 0.5) / SAMPLES_PER_SYMBOL


def locate(pattern: Samples, within: Samples) -> tuple[float, complex]:
    """The tau that maximises |c(tau)|, c = sum_n within(n + tau) conj(pattern(n)), and that c.

    Both are oversampled, of shape [channel, sample]; tau is in samples and need not be whole.
    """
    bins = scipy.fft.next_fast_len(within.shape[1] + 1)
    cross = (scipy.fft.fft(within, bins) * scipy.fft.fft(pattern, bins).conj()).sum(axis=0)
    last = within.shape[1] - pattern.shape[1]
    tau = float(np.abs(scipy.fft.ifft(cross)[: last + 1]).argmax())
    omega = 2 * np.pi * scipy.fft.fftfreq(bins)
    for _ in range(4):  # Newton's method on |c|^2
        terms = cross * np.exp(1j * omega * tau)
        c, slope, bend = terms.sum(), 1j * (terms @ omega), -(terms @ omega**2)
        curvature = abs(slope) ** 2 + (bend * c.conjugate()).real
        if curvature >= 0:
            break
        tau -= float(np.clip((slope * c.conjugate()).real / curvature, -0.5, 0.5))
    return tau, complex(c)


def interpolate(samples: Samples, times: Floats) -> Samples:
    """Cubic Lagrange interpolation of [channel, sample] at `times`, counted in samples."""
    index = times.astype(np.intp)
    mu = (times - index).astype(np.float32)
    inner, outer = (mu + 1) * (mu - 2) / 2, mu * (mu - 1) / 6
    weights = (outer * (2 - mu), inner * (mu - 1), inner * -mu, outer * (mu + 1))
    values = np.zeros((len(samples), len(times)), np.complex64)
    for offset, weight in enumerate(weights, start=-1):
        values += samples.take(index + offset, axis=1) * weight
    return values


def advance(samples: Samples, by: float) -> Samples:
    """x(n + by) for oversampled x of shape [channel, sample]. The ends wrap round."""
    count = samples.shape[1]
    bins = scipy.fft.next_fast_len(count)
    ramp = np.exp(2j * np.pi * by * scipy.fft.fftfreq(bins)).astype(np.complex64)
    return np.asarray(scipy.fft.ifft(scipy.fft.fft(samples, bins) * ramp)[:, :count])
