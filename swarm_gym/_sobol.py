"""Scrambled Sobol points. SciPy's module is slow to import, so this is not with the streams."""

import math

import numpy as np
from scipy.stats import qmc

from swarm_gym._checks import Array


def sobol(axes: int, count: int, random: np.random.Generator) -> Array:
    return qmc.Sobol(axes, rng=random).random_base2(math.ceil(math.log2(count)))[:count]
