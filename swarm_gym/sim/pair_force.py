"""The paper's pair force, gain (rest / r - 1) d / r² within a cut-off, and its adjoint.

A `law` is (gain, rest, cutoff, smoothing). Here and in every adjoint, `x_bar` is the derivative of
the hazard in `x`.
"""

from typing import TypeAlias

from swarm_gym._checks import Array
from swarm_gym.sim.compiling import inline
from swarm_gym.sim.simd import (
    TILE,
    Pack,
    dot,
    get_tile,
    if_less,
    put,
    rough_rsqrt_factors,
    rsqrt,
    rsqrt_factors,
    total,
)
from swarm_gym.sim.special import within
from swarm_gym.sim.workspace import World

Law: TypeAlias = tuple[float, float, float, float]


@inline
def reach_of(law: Law) -> float:
    return law[2] + law[3] / 2


@inline
def strength_and_slope(law: Law, square: Pack) -> tuple[Pack, Pack]:
    """At a softened distance², the force over the offset, and its derivative in r, over r."""
    gain, rest, cutoff, smoothing = law
    inverse = rsqrt(square)
    inverse_square, push = inverse * inverse, gain * rest * inverse
    gated = if_less(square, cutoff * cutoff, inverse_square)
    slope = (2 * gain - 3.0 * push) * inverse_square
    if smoothing > 0:
        gate, gate_slope = within(square, inverse, cutoff, smoothing)
        gated = gate * inverse_square
        slope = slope * gated - (push - gain) * inverse_square * gate_slope * inverse
    else:
        slope *= gated
    return (push - gain) * gated, slope


@inline
def find_strengths(
    law: Law, squares: Array, softening: float, slots: int, values: Array, rough: bool
) -> None:
    """The strengths of a row of pairs. `softening` is what the squares still lack.

    `rough` lets float32 make do with 14 bits of each distance, for half the arithmetic.
    """
    gain, rest, cutoff, smoothing = law
    if smoothing > 0:
        for slot in range(0, slots, TILE):
            put(values, slot, strength_and_slope(law, get_tile(squares, slot) + softening)[0])
        return
    for slot in range(0, slots, TILE):
        square = get_tile(squares, slot) + softening
        root, unit = rough_rsqrt_factors(square) if rough else rsqrt_factors(square)
        full = (gain * rest * unit**3 * root - gain * unit**2) * (root * root)
        put(values, slot, if_less(square, cutoff * cutoff, full))


@inline
def find_strengths_and_slopes(
    law: Law, squares: Array, softening: float, slots: int, values: Array, slopes: Array
) -> None:
    for slot in range(0, slots, TILE):
        value, slope = strength_and_slope(law, get_tile(squares, slot) + softening)
        put(values, slot, value)
        put(slopes, slot, slope)


@inline
def offset_adjoint(value: Pack, slope: Pack, offset: Pack, force_bar: Pack) -> Pack:
    return value * force_bar + slope * dot(force_bar, offset) * offset


@inline
def law_adjoint(world: World, law: Law, offset: Pack, force_bar: Pack) -> tuple[float, ...]:
    """The derivatives in the gain, the rest range and the cut-off."""
    gain, rest, cutoff, smoothing = law
    square = dot(offset, offset) + world.softening_squared
    inverse = rsqrt(square)
    gate, gate_slope = within(square, inverse, cutoff, smoothing)
    scaled_bar = dot(force_bar, offset) * inverse * inverse
    shape_bar = (rest * inverse - 1.0) * scaled_bar
    by_rest = gain * total(gate * inverse * scaled_bar)
    return total(gate * shape_bar), by_rest, gain * total(gate_slope * shape_bar)
