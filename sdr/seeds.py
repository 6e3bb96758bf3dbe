"""Random streams that depend only on the seed, the block and what they are for."""

import zlib

import numpy as np

from precoder.arrays import Complex


def block_rng(seed: int, block: int, purpose: str) -> np.random.Generator:
    """A generator that is independent of those of any other seed, block or purpose."""
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), block))
    return np.random.Generator(np.random.PCG64(sequence))


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Complex:
    """CN(0, 1) values. Drawing the first axis in pieces gives the same values."""
    pairs = rng.standard_normal((*shape, 2)) * np.sqrt(0.5)
    return np.asarray(pairs.view(np.complex128)[..., 0])
