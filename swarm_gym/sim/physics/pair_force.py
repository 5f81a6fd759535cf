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
from swarm_gym.sim.simd import (
    RUN,
    Pack,
    all_less,
    dot,
    get_run,
    if_less,
    put,
    rough_rsqrt_factors,
    rsqrt,
    rsqrt_factors,
    total,
)

Law: TypeAlias = tuple[float, float, float, float]


@inline
def reach_of(law: Law) -> float:
    return law[2] + law[3] / 2


@inline
def _uncut_strength(law: Law, root: Pack, unit: float) -> Pack:
    """The force over the offset, within the cut-off, where 1 / r is root * unit."""
    gain = law[0] * unit * unit
    rest = law[1] * unit
    return (gain * rest * root - gain) * (root * root)


@inline
def _derivative(law: Law, root: Pack, unit: float) -> Pack:
    """The derivative of `_uncut_strength` in r, over r."""
    gain = law[0] * unit * unit * unit * unit
    rest = law[1] * unit
    square = root * root
    return (2 * gain - 3 * gain * rest * root) * (square * square)


@inline
def _on_ramp(law: Law, square: Pack) -> bool:
    """Whether any pair may be so far apart that a smoothed cut-off weakens it. Few are."""
    inner = law[2] - law[3] / 2
    return not all_less(square, inner * math.fabs(inner))


@inline
def strength_and_derivative(law: Law, square: Pack) -> tuple[Pack, Pack]:
    """At a softened distance², the force over the offset, and its derivative in r, over r."""
    (root, unit) = rsqrt_factors(square)
    cutoff = law[2]
    smoothing = law[3]
    if smoothing == 0 and cutoff < math.inf:
        root = if_less(square, cutoff * cutoff, root)
    value, derivative = _uncut_strength(law, root, unit), _derivative(law, root, unit)
    if smoothing > 0 and _on_ramp(law, square):
        gate, gate_derivative = ramp(square * root * unit, cutoff, smoothing)
        return value * gate, derivative * gate - value * gate_derivative * root * unit
    return value, derivative


@inline
def strength(law: Law, square: Pack, rough: bool) -> Pack:
    """`rough` lets float32 make do with 14 bits of each distance, for half the arithmetic."""
    cutoff, smoothing = law[2], law[3]
    root, unit = rough_rsqrt_factors(square) if rough else rsqrt_factors(square)
    value = _uncut_strength(law, root, unit)
    if smoothing == 0 and cutoff < math.inf:
        return if_less(square, cutoff * cutoff, value)
    if smoothing > 0 and _on_ramp(law, square):
        return value * ramp(square * root * unit, cutoff, smoothing)[0]
    return value


@inline
def find_strengths(
    law: Law, squares: Array, softening: float, slots: int, values: Array, rough: bool
) -> None:
    """The strengths of a row of pairs. `softening` is what the squares still lack."""
    for slot in range(0, slots, RUN):
        put(values, slot, strength(law, get_run(squares, slot) + softening, rough))


@inline
def find_strengths_and_derivatives(
    law: Law, squares: Array, softening: float, slots: int, values: Array, derivatives: Array
) -> None:
    for slot in range(0, slots, RUN):
        value, derivative = strength_and_derivative(law, get_run(squares, slot) + softening)
        put(values, slot, value)
        put(derivatives, slot, derivative)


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
