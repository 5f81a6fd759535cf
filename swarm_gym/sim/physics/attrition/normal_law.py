"""The default law of damage, Φ(-r²/sigma). `sigma` is its index in θ, and `squares` hold r²."""

import math

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.special import TAIL_END, tail, tail_and_derivative
from swarm_gym.sim.physics.workspace import SIGMA_A, SIGMA_D, World
from swarm_gym.sim.simd import RUN, Pack, get_run, put


@inline
def damage_reach(theta: Array) -> float:
    return math.sqrt(TAIL_END * max(theta[SIGMA_D], theta[SIGMA_A]))


@kernel
def find_law(
    world: World, theta: Array, sigma: int, squares: Array, slots: int, values: Array
) -> None:
    per_sigma = 1 / theta[sigma]
    for slot in range(0, slots, RUN):
        put(values, slot, tail(get_run(squares, slot) * per_sigma))


@kernel
def find_law_and_derivative(
    world: World,
    theta: Array,
    sigma: int,
    squares: Array,
    slots: int,
    values: Array,
    derivatives: Array,
) -> None:
    """The derivative is in r²."""
    per_sigma = 1 / theta[sigma]
    for slot in range(0, slots, RUN):
        value, derivative = tail_and_derivative(get_run(squares, slot) * per_sigma)
        put(values, slot, value)
        put(derivatives, slot, derivative * per_sigma)


@inline
def law_in_sigma(
    world: World, theta: Array, sigma: int, like: Array, square: Pack, derivative: Pack
) -> Pack:
    """The derivative in sigma, given that in r². `like` is any array of the kernel's precision."""
    return square * derivative * (-1 / theta[sigma])
