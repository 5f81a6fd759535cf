"""A user's `DamageLaw`, as a module like `normal_law`. It has no cut-off, so every pair counts."""

import math
from functools import cache
from types import ModuleType
from typing import Any

from swarm_gym.common.checks import Array
from swarm_gym.scenario import DamageLaw
from swarm_gym.scenario.custom.damage_law import LEAST_SQUARE, shape_of
from swarm_gym.scenario.custom.expressions import DISTANCE, NEARNESS
from swarm_gym.scenario.custom.force import SQUARE
from swarm_gym.sim.compiling import inline, made_module
from swarm_gym.sim.physics.workspace import World
from swarm_gym.sim.simd import RUN, Pack, get_run, if_less, put, rsqrt
from swarm_gym.sim.simd.formulas import compile_formulas

# Less than this becomes zero, which keeps slow denormal numbers out of the arithmetic.
_NEGLIGIBLE = 1e-15


@inline
def _distances(square: Pack) -> tuple[Pack, Pack, Pack]:
    square = square + LEAST_SQUARE
    inverse = rsqrt(square)
    return square, inverse, square * inverse


@inline
def _damage_reach(law: Any, theta: Array) -> float:
    return math.inf


@inline
def _find_law(
    law: Any, world: World, theta: Array, sigma: int, squares: Array, slots: int, values: Array
) -> None:
    (known,) = law.prepare(theta[sigma:], world.smoothing, squares)
    for slot in range(0, slots, RUN):
        (value,) = law.value(known, _distances(get_run(squares, slot)), ())
        put(values, slot, value - if_less(value, _NEGLIGIBLE, value))


@inline
def _find_law_and_derivative(
    law: Any,
    world: World,
    theta: Array,
    sigma: int,
    squares: Array,
    slots: int,
    values: Array,
    derivatives: Array,
) -> None:
    (known,) = law.prepare(theta[sigma:], world.smoothing, squares)
    for slot in range(0, slots, RUN):
        value, derivative = law.with_derivative(known, _distances(get_run(squares, slot)), ())
        put(values, slot, value - if_less(value, _NEGLIGIBLE, value))
        put(derivatives, slot, derivative - if_less(value, _NEGLIGIBLE, derivative))


@inline
def _law_in_sigma(
    law: Any, world: World, theta: Array, sigma: int, like: Array, square: Pack, derivative: Pack
) -> Pack:
    (known,) = law.prepare(theta[sigma:], world.smoothing, like)
    return law.in_sigma(known, _distances(square), ())[0]


@cache
def module_for(law: DamageLaw) -> ModuleType:
    shapes = [shape_of(law, ramped) for ramped in (False, True)]
    variants = {
        "value": [[[shape.value]] for shape in shapes],
        "with_derivative": [[[shape.value], [shape.square_derivative]] for shape in shapes],
        "in_sigma": [[[shape.sigma_derivative]] for shape in shapes],
    }
    digest, functions = compile_formulas(variants, ([[SQUARE], [NEARNESS], [DISTANCE]], []), [], 1)
    methods = _damage_reach, _find_law, _find_law_and_derivative, _law_in_sigma
    return made_module(f"{__name__}_{digest}", functions, methods)
