"""The default law of damage, Φ(-r²/sigma), as a function of the `square` r².

`sigma` is its index in θ. `prepare` works out what θ alone decides, which the others then get.
"""

import math

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import inline
from swarm_gym.sim.physics.special import TAIL_END, tail, tail_and_derivative
from swarm_gym.sim.physics.workspace import SIGMA_A, SIGMA_D, Workspace, World
from swarm_gym.sim.simd.arithmetic import maximum
from swarm_gym.sim.simd.pack import Pack


@inline
def damage_reach(theta: Array) -> float:
    return math.sqrt(TAIL_END * maximum(theta[SIGMA_D], theta[SIGMA_A]))


@inline
def prepare(world: World, work: Workspace, sigma: int) -> float:
    return 1 / work.theta[sigma]


@inline
def value(per_sigma: float, square: Pack) -> Pack:
    return tail(square * per_sigma)


@inline
def value_and_derivative(per_sigma: float, square: Pack) -> tuple[Pack, Pack]:
    """The derivative is in r²."""
    value, derivative = tail_and_derivative(square * per_sigma)
    return value, derivative * per_sigma


@inline
def sigma_derivative(per_sigma: float, square: Pack, derivative: Pack) -> Pack:
    """Given the `derivative` in r²."""
    return square * derivative * -per_sigma
