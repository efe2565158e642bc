"""The individuals with which runs begin."""

import numpy as np

from fe_refuge.support.arrays import Floats, Ints


def drawn(expected: Floats, random: np.random.Generator, runs: int) -> Ints:
    """(runs, sites) counts, with each fraction rounded at random so that the mean is right."""
    whole = np.floor(expected + 1e-9)
    counts, unsure = np.tile(whole.astype(np.int64), (runs, 1)), expected > whole
    counts[:, unsure] += random.random((runs, unsure.sum())) < (expected - whole)[unsure]
    return counts


def stream(seed: int, *key: int) -> np.random.Generator:
    """The random numbers of one piece of work, whichever rank does it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
