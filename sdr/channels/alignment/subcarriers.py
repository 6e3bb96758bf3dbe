"""Finding the unused subcarriers of a frequency response, and filling them.

Left as they are, guard bands and DC would turn a few taps into a long impulse response.
"""

import numpy as np

from precoder.arrays import Bits, Complex, Floats
from sdr.channels.alignment.synchronise import frequencies, mean_power, noise_threshold, oversampled

_LEAST_SUBCARRIERS = 16
_ROUNDS = 4
_FEWEST_DELAYS, _MOST_DELAYS = 64, 640
_LEAST_NOISE = 1e-9  # of the response's power; it keeps the linear system well conditioned


def runs(marked: Bits) -> list[tuple[int, int]]:
    """The start and stop of each run of True.

    >>> runs(np.array([True, True, False, True]))
    [(0, 2), (3, 4)]
    """
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return [(int(start), int(stop)) for start, stop in edges.reshape(-1, 2)]


def _off_level(levels_db: Floats, unused: Bits) -> Bits:
    """Runs that step to 10 dB above or below the middle of a smooth band."""
    count, off = len(levels_db), np.zeros_like(unused)
    used = np.flatnonzero(~unused)
    levels_db, steps = levels_db[used], np.abs(np.diff(levels_db[used]))
    if np.median(steps) < 1.5:
        middle = np.median(levels_db[np.argsort(np.abs(used - count // 2))[: len(used) // 3]])
        steps = np.pad(steps, 1, constant_values=np.inf)
        for start, stop in runs(np.abs(levels_db - middle) > 10):
            off[used[start:stop]] = min(steps[start], steps[stop]) > 8
    return off


def _unrelated(responses: Complex, unused: Bits) -> Bits:
    """Subcarriers that are unlike both neighbours, in a band where neighbours are alike."""
    used, unrelated = np.flatnonzero(~unused), np.zeros_like(unused)
    values = responses[..., used]
    norms = np.linalg.norm(values, axis=1)
    inner = np.abs(np.sum(values[..., 1:] * values[..., :-1].conj(), axis=1))
    products = np.maximum(norms[:, 1:] * norms[:, :-1], 1e-300)
    unlike = np.mean(1 - inner / products, axis=0)
    breaks = np.pad(unlike > max(0.3, 4 * float(np.median(unlike))), 1, constant_values=True)
    unrelated[used] = breaks[:-1] & breaks[1:]
    return unrelated


def find_unused(responses: Complex) -> Bits:
    """The subcarriers that hold no channel. [user, antenna, rising frequency] -> [frequency].

    They hold zeros, NaN, a constant, or values of another level or unlike their neighbours. A deep
    fade that is taken for one does no harm, because the fill finds its value again.
    """
    count = responses.shape[-1]
    blank = ~np.isfinite(responses) | (responses == 0)
    responses = np.where(blank, 0, responses)[~blank.all(axis=(1, 2))]
    if count < _LEAST_SUBCARRIERS or not len(responses):
        return np.zeros(count, bool)
    unused = np.asarray(blank.all(axis=(0, 1)))
    constant = np.isclose(responses, responses[:1, :1], rtol=1e-6, atol=0).all(axis=(0, 1))
    if not constant.all():
        unused |= constant
    responses = responses / np.median(np.abs(responses[responses != 0]))
    if np.sum(~unused) >= _LEAST_SUBCARRIERS:
        # The median level, so that neither one strong user nor large junk decides it.
        powers = np.mean(np.abs(responses) ** 2, axis=1)
        unused |= _off_level(np.median(10 * np.log10(powers + 1e-30), axis=0), unused)
    if np.sum(~unused) >= _LEAST_SUBCARRIERS:
        unused |= _unrelated(responses, unused)
    return unused


def fill(response: Complex, unused: Bits) -> Complex:
    """`response` [antenna, bin], with the `unused` bins estimated from the others.

    The estimate is the linear MMSE one for independent paths at every half symbol. The paths'
    powers and the noise are learnt from the used bins of all antennas, by sparse Bayesian
    learning. Far inside a wide gap, where the data say nothing, the estimate falls to zero.
    """
    antennas, count = response.shape
    used, band = ~unused, frequencies(count)
    known, size = np.where(used, response, 0), int(used.sum())
    total = mean_power(known).sum() / size
    edges = band[used].min() - 1 / count, band[used].max() + 1 / count
    profile = mean_power(oversampled(known * np.sin(np.pi * np.interp(band, edges, (0, 1))) ** 2))
    floor = max(np.quantile(profile, 0.25) * noise_threshold(antennas), 1e-5 * profile.max())
    wanted = np.clip(np.sum(profile > floor), _FEWEST_DELAYS, _MOST_DELAYS)
    delays = np.argsort(-profile)[:wanted]
    if (comb := int(np.gcd.reduce(np.diff(np.flatnonzero(np.fft.fftshift(used)))))) > 1:
        # With only every n-th subcarrier each path has n aliases. Keep the strongest's neighbours.
        distances = np.abs((delays - delays[0] + count) % (2 * count) - count)
        delays = delays[distances < count / comb]
    powers, noise = profile[delays] * total / profile[delays].sum(), 1e-3 * total

    matched = oversampled(known).T * count / size
    overlaps = oversampled(used.astype(np.complex128)) * count / size
    for _ in range(_ROUNDS):
        delays, powers = (values[powers > 1e-6 * powers.max()] for values in (delays, powers))
        gram, roots = overlaps[delays[:, None] - delays], np.sqrt(powers)[:, None]
        # An eigendecomposition, because the system is too ill conditioned for a plain inverse.
        strengths, vectors = np.linalg.eigh(roots * gram * roots.T)
        strengths = np.maximum(strengths, 0)
        weighted = vectors / (strengths + noise / size)
        gains = roots * (weighted @ (vectors.conj().T @ (roots * matched[delays])))
        determined = np.maximum((weighted * vectors.conj()).real @ strengths, 1e-12)
        residual = total - np.vdot(gains, 2 * matched[delays] - gram @ gains).real / antennas
        noise = max(residual * size / max(size - determined.sum(), 1), _LEAST_NOISE * total)
        powers = mean_power(gains.T) / determined
    paths = np.zeros((antennas, 2 * count), np.complex128)
    paths[:, delays] = gains.T
    return np.where(used, response, np.fft.fft(paths)[:, np.rint(band * count).astype(int)])
