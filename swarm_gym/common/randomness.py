"""Separate random streams, so that no seed can make a solver or a trainer see a test θ."""

import math
from enum import IntEnum

import numpy as np

from swarm_gym.common.checks import Array, whole


class Stream(IntEnum):
    """An env's `reset(seed=...)` uses the unlabelled stream, which is none of these."""

    NODES = 1
    SEARCH = 2
    MONITOR = 3
    TRAINING = 4
    VALIDATION = 5
    TEST = 6
    SHIFTED = 7
    BOOTSTRAP = 8
    SENSITIVITY = 9
    WARM_UP = 10
    CHECK = 11
    WORST_CASE = 12


def generator(stream: Stream, seed: int, *labels: int) -> np.random.Generator:
    key = (int(stream), *labels)
    return np.random.default_rng(np.random.SeedSequence(whole("seed", seed, 0), spawn_key=key))


def sobol(axes: int, count: int, random: np.random.Generator) -> Array:
    """Scrambled Sobol points in the unit cube."""
    from scipy.stats import qmc  # It is slow to import, and an env needs none.

    return qmc.Sobol(axes, rng=random).random_base2(math.ceil(math.log2(count)))[:count]
