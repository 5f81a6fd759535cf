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
from swarm_gym.sim.physics.workspace import Workspace, World
from swarm_gym.sim.simd.arithmetic import if_less, rsqrt
from swarm_gym.sim.simd.formulas import compile_formulas
from swarm_gym.sim.simd.pack import Pack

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
def _prepare(law: Any, world: World, work: Workspace, sigma: int) -> Any:
    (known,) = law.find_known(work.theta[sigma:], world.smoothing, work.contact_squares)
    return known


@inline
def _value(law: Any, known: Any, square: Pack) -> Pack:
    (value,) = law.shape(known, _distances(square), ())
    return value - if_less(value, _NEGLIGIBLE, value)


@inline
def _value_and_derivative(law: Any, known: Any, square: Pack) -> tuple[Pack, Pack]:
    value, derivative = law.shape_and_derivative(known, _distances(square), ())
    kept = value - if_less(value, _NEGLIGIBLE, value)
    return kept, derivative - if_less(value, _NEGLIGIBLE, derivative)


@inline
def _sigma_derivative(law: Any, known: Any, square: Pack, derivative: Pack) -> Pack:
    return law.shape_in_sigma(known, _distances(square), ())[0]


@cache
def module_for(law: DamageLaw) -> ModuleType:
    shapes = [shape_of(law, ramped) for ramped in (False, True)]
    variants = {
        "shape": [[[shape.value]] for shape in shapes],
        "shape_and_derivative": [[[shape.value], [shape.square_derivative]] for shape in shapes],
        "shape_in_sigma": [[[shape.sigma_derivative]] for shape in shapes],
    }
    digest, functions = compile_formulas(variants, ([[SQUARE], [NEARNESS], [DISTANCE]], []), [], 1)
    methods = _damage_reach, _prepare, _value, _value_and_derivative, _sigma_derivative
    return made_module(f"{__name__}_{digest}", functions, methods)
