"""The sums of the rule of separation, which are pair forces of strength 1 / r.

`flocking` counts its neighbours. The callers pass `smoothing` as a constant where it is 0.
"""

from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.blocks import near_earlier_block
from swarm_gym.sim.physics.models.boids.means import SEPARATE, gated, mean
from swarm_gym.sim.physics.pairs import (
    measure_pairs,
    pair_force_grad,
    pair_offsets,
    push_pairs,
    push_pairs_adjoint,
    tiles_of,
)
from swarm_gym.sim.physics.special import within
from swarm_gym.sim.physics.workspace import Side, Workspace, World
from swarm_gym.sim.simd import RUN, dot, dot_plus, get_run, put, rsqrt, total


@inline
def separate(
    world: World, work: Workspace, swarm: Side, start: int, r_sep: float, smoothing: float
) -> None:
    blocks = near_earlier_block(work, start, r_sep + smoothing / 2)
    for slot in range(0, measure_pairs(world, work, swarm, start, blocks), RUN):
        square = get_run(work.pairs[0], slot)
        inverse = rsqrt(square)
        put(work.pairs[0], slot, gated(square, inverse, r_sep, smoothing, inverse))
    push_pairs(world, work, swarm, mean(work, SEPARATE).sums, start, blocks)


@inline
def separate_adjoint(
    world: World,
    work: Workspace,
    swarm: Side,
    grad: Side,
    start: int,
    r_sep: float,
    smoothing: float,
) -> float:
    """Return the derivative in r_sep, if those in θ are wanted."""
    blocks = near_earlier_block(work, start, r_sep + smoothing / 2)
    for slot in range(0, measure_pairs(world, work, swarm, start, blocks), RUN):
        square = get_run(work.pairs[0], slot)
        inverse = rsqrt(square)
        strength = gated(square, inverse, r_sep, smoothing, inverse)
        fall = strength + within(square, inverse, r_sep, smoothing)[1]
        put(work.pairs[0], slot, strength)
        put(work.pairs[1], slot, -1.0 * inverse * inverse * fall)
    push_pairs_adjoint(world, work, swarm, mean(work, SEPARATE).sums, grad, start, blocks)
    if smoothing > 0 and world.theta_derivatives:
        return _range_derivative(world, work, swarm, start, blocks, r_sep)
    return 0.0


@kernel
def _range_derivative(
    world: World, work: Workspace, swarm: Side, start: int, blocks: int, r_sep: float
) -> float:
    derivative = 0.0
    for i in tiles_of(world, swarm, start):
        for j in work.near[:blocks]:
            offset = pair_offsets(swarm, i, j)
            square = dot_plus(offset, offset, world.softening_squared)
            inverse = rsqrt(square)
            _, gate_derivative = within(square, inverse, r_sep, world.smoothing)
            force_grad = pair_force_grad(swarm, mean(work, SEPARATE).sums, i, j, j != start)
            derivative += total(gate_derivative * inverse * dot(force_grad, offset))
    return derivative
