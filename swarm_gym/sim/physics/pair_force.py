"""The paper's pair force, gain (rest / r - 1) d / r² within a cut-off, and its adjoint.

A `law` is (gain, rest, cutoff, smoothing). Here and in every adjoint, `x_grad` is the derivative of
the cost in `x`.
"""

import math
from typing import TypeAlias

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import inline
from swarm_gym.sim.physics.special import ramp, within
from swarm_gym.sim.physics.workspace import World
from swarm_gym.sim.simd.arithmetic import (
    all_less,
    dot,
    if_less,
    rough_rsqrt_factors,
    rsqrt,
    rsqrt_factors,
    total,
)
from swarm_gym.sim.simd.memory import get_run, put
from swarm_gym.sim.simd.pack import RUN, Pack

Law: TypeAlias = tuple[float, float, float, float]


@inline
def reach_of(law: Law) -> float:
    return law[2] + law[3] / 2


@inline
def _uncut(law: Law, root: Pack, unit: float) -> tuple[Pack, Pack]:
    """`strength` within the cut-off, where 1 / r is root * unit."""
    gain = law[0] * unit * unit
    derivative_gain = gain * unit * unit
    rest = law[1] * unit
    square = root * root
    value = (gain * rest * root - gain) * square
    return value, (2 * derivative_gain - 3 * derivative_gain * rest * root) * (square * square)


@inline
def _on_ramp(law: Law, square: Pack) -> bool:
    """Whether any pair may be so far apart that a smoothed cut-off weakens it. Few are."""
    inner = law[2] - law[3] / 2
    return not all_less(square, inner * math.fabs(inner))


@inline
def strength(law: Law, square: Pack, rough: bool) -> tuple[Pack, Pack]:
    """At a softened distance², the force over the offset, and its derivative in r, over r.

    A derivative that is not used compiles to nothing. `rough` lets float32 make do with 14 bits of
    each distance, for half the arithmetic.
    """
    cutoff, smoothing = law[2], law[3]
    root, unit = rough_rsqrt_factors(square) if rough else rsqrt_factors(square)
    if smoothing == 0 and cutoff < math.inf:
        root = if_less(square, cutoff * cutoff, root)
    value, derivative = _uncut(law, root, unit)
    if smoothing > 0 and _on_ramp(law, square):
        gate, gate_derivative = ramp(square * root * unit, cutoff, smoothing)
        return value * gate, derivative * gate - value * gate_derivative * root * unit
    return value, derivative


@inline
def find_strengths(
    law: Law, squares: Array, softening: float, slots: int, values: Array, rough: bool
) -> None:
    """The strengths of a row of pairs. `softening` is what the squares still lack."""
    for slot in range(0, slots, RUN):
        put(values, slot, strength(law, get_run(squares, slot) + softening, rough)[0])


@inline
def find_strengths_and_derivatives(
    law: Law, squares: Array, softening: float, slots: int, rows: Array
) -> None:
    """They go into the first two `rows`."""
    for slot in range(0, slots, RUN):
        value, derivative = strength(law, get_run(squares, slot) + softening, False)
        put(rows[0], slot, value)
        put(rows[1], slot, derivative)


@inline
def offset_adjoint(value: Pack, derivative: Pack, offset: Pack, force_grad: Pack) -> Pack:
    return value * force_grad + derivative * dot(force_grad, offset) * offset


@inline
def law_adjoint(world: World, law: Law, offset: Pack, force_grad: Pack) -> tuple[float, ...]:
    """The derivatives in the gain, the rest range and the cut-off."""
    gain, rest, cutoff, smoothing = law
    square = dot(offset, offset) + world.softening_squared
    inverse = rsqrt(square)
    gate, gate_derivative = within(square, inverse, cutoff, smoothing)
    scaled_grad = dot(force_grad, offset) * inverse * inverse
    shape_grad = (rest * inverse - 1.0) * scaled_grad
    rest_grad = gain * total(gate * inverse * scaled_grad)
    return total(gate * shape_grad), rest_grad, gain * total(gate_derivative * shape_grad)
