"""Clips controls and sums their squares in one call. For a single env NumPy would need five."""

import math
from functools import cache

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import EntryPoint


def _clip(controls: Array, squares: Array) -> None:
    for row in range(len(controls)):
        control = controls[row, 0]
        square = 0.0
        for k in range(len(control)):
            for axis in range(3):
                value = control[k, axis]
                control[k, axis] = clipped = -1.0 if value < -1 else 1.0 if value > 1 else value
                square += clipped * clipped if math.isfinite(value) else math.nan
        squares[row] = square


@cache
def clipping_kernel() -> EntryPoint:
    """Clips (envs, 1, K, 3) in place, and fills (envs,) with |u|², or NaN if u was not finite."""
    return EntryPoint(_clip, "clipping", announced=False)
