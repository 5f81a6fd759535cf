"""Each of the four rules is a mean over neighbours, and keeps its sum (3) and count in four scratch
rows. The adjoint overwrites those rows with the derivatives in them."""

from typing import NamedTuple

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import inline
from swarm_gym.sim.physics.special import ramp
from swarm_gym.sim.physics.workspace import Workspace
from swarm_gym.sim.simd import Pack, if_less, store

ALIGN, COHERE, SEPARATE, HERD = range(4)
MEAN_ROWS = 16


class Mean(NamedTuple):
    sums: Array
    counts: Array


@inline
def mean(work: Workspace, rule: int) -> Mean:
    return Mean(work.scratch[4 * rule : 4 * rule + 3], work.scratch[4 * rule + 3])


@inline
def keep_mean(work: Workspace, rule: int, j: int, sums: Pack, counts: Pack) -> None:
    store(mean(work, rule).sums, j, sums)
    store(mean(work, rule).counts, j, counts)


@inline
def gated(square: Pack, inverse: Pack, cutoff: float, smoothing: float, value: Pack) -> Pack:
    """`value` within the cut-off."""
    if smoothing > 0:
        return value * ramp(square * inverse, cutoff, smoothing)[0]
    return if_less(square, cutoff * cutoff, value)
