"""The loops around a user's terms, which make of them a module like `potential`.

`model` is that module. It also holds the functions of `own_terms`.
"""

import sys
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

from numba.cpython.unsafe.numbers import trailing_zeros

from swarm_gym._checks import Array
from swarm_gym.scenario import SwarmModel
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.blocks import in_reach, near_block
from swarm_gym.sim.physics.contacts import settle, settle_points, tally
from swarm_gym.sim.physics.models.custom_faults import check_adjoint, check_force, is_moderate
from swarm_gym.sim.physics.models.custom_terms import compile_terms
from swarm_gym.sim.physics.workspace import Side, Workspace, World
from swarm_gym.sim.simd import (
    TILE,
    Pack,
    add,
    add_total,
    dot_plus,
    if_less,
    lane_numbers,
    lanes,
    load,
    rsqrt,
    splat,
    store,
    subtract,
    tile,
    tile_zeros,
    total,
)

_BETWEEN, _FROM_DEFENDER, _ALONE = range(3)  # in the order of TERMS
# Scratch rows: each attacker's index, and how many earlier ones it meets, which is none in padding.
_INDEX, _PARTNERS = range(2)


@inline
def _number(world: World, work: Workspace, swarm: Side) -> None:
    for j in range(0, world.attackers, lanes(swarm.weight)):
        index = lane_numbers(swarm.weight) + j
        store(work.scratch[_INDEX], j, index)
        store(work.scratch[_PARTNERS], j, index * load(swarm.presence, j))


@inline
def _if_met(work: Workspace, i: int, j: int, value: Pack) -> Pack:
    """Each pair counts once, and an attacker does not meet itself."""
    return if_less(load(work.scratch[_INDEX], j), tile(work.scratch[_PARTNERS], i), value)


@inline
def _pair(world: World, offset: Pack, slip: Pack, weight: Pack, other_weight: Pack) -> Any:
    square = dot_plus(offset, offset, world.softening_squared)
    inverse = rsqrt(square)
    return offset, slip, weight, square, inverse, square * inverse, other_weight


@inline
def _attackers(world: World, work: Workspace, swarm: Side, i: int, j: int) -> Any:
    """Tile i against block j."""
    offset = tile(swarm.position, i) - load(swarm.position, j)
    slip = tile(swarm.velocity, i) - load(swarm.velocity, j)
    on_tile = _if_met(work, i, j, load(swarm.weight, j))
    return _pair(world, offset, slip, on_tile, _if_met(work, i, j, tile(swarm.weight, i)))


@inline
def _defender(world: World, swarm: Side, guard: Side, j: int, k: int) -> Any:
    """Block j against defender k."""
    offset = load(swarm.position, j) - splat(guard.position, k)
    slip = load(swarm.velocity, j) - splat(guard.velocity, k)
    weight = load(swarm.presence, j) * splat(guard.weight, k)
    return _pair(world, offset, slip, weight, weight)


@inline
def _defenders_near(
    world: World, work: Workspace, guard: Side, j: int, first: int, reach: float
) -> int:
    block, points = j // lanes(guard.weight), guard.position
    return in_reach(work, block, reach, points, points, first, world.defenders)


@inline
def _alone(swarm: Side, j: int) -> Any:
    return load(swarm.position, j), load(swarm.velocity, j), load(swarm.presence, j)


@inline
def _add_forces(
    model: Any, world: World, work: Workspace, theta: Array, swarm: Side, guard: Side
) -> None:
    known, reach, guard_reach = model.prepare(theta, world.smoothing, swarm.weight)
    width = lanes(swarm.weight)
    if model.given[_BETWEEN]:
        _number(world, work, swarm)
        for start in range(0, world.attackers, width):
            blocks = near_block(work, start, reach, True)
            for i in range(start, min(start + width, world.attackers), TILE):
                force = tile_zeros(swarm.position)
                for n in range(blocks):
                    j = work.near[n]
                    pair = _attackers(world, work, swarm, i, j)
                    on_tile, on_block = model.between_attackers_force(known, pair, ())
                    force += on_tile
                    add(swarm.acceleration, j, on_block)
                add_total(swarm.acceleration, i, force)
        check_force(world, work, theta, swarm, _BETWEEN)
    if model.given[_FROM_DEFENDER]:
        for j in range(0, world.attackers, width):
            push = load(swarm.acceleration, j)
            for first in range(0, world.defenders, width):
                hits = _defenders_near(world, work, guard, j, first, guard_reach)
                while hits:
                    contact = _defender(world, swarm, guard, j, first + trailing_zeros(hits))
                    push += model.from_defender_force(known, contact, ())[0]
                    hits &= hits - 1
            store(swarm.acceleration, j, push)
        check_force(world, work, theta, swarm, _FROM_DEFENDER)
    if model.given[_ALONE]:
        for j in range(0, world.attackers, width):
            add(swarm.acceleration, j, model.alone_force(known, _alone(swarm, j), ())[0])
        check_force(world, work, theta, swarm, _ALONE)


@inline
def _gather(theta_bar: Array, changes: tuple[Pack, ...]) -> None:
    for entry, change in enumerate(changes):
        theta_bar[entry] += total(change)


@kernel
def _between_adjoint(
    model: Any,
    world: World,
    work: Workspace,
    theta: Array,
    swarm: Side,
    theta_bar: Array,
    bar: Side,
) -> None:
    known, reach, _ = model.prepare(theta, world.smoothing, swarm.weight)
    _number(world, work, swarm)
    for start in range(0, world.attackers, lanes(swarm.weight)):
        blocks = near_block(work, start, reach, True)
        for i in range(start, min(start + lanes(swarm.weight), world.attackers), TILE):
            position_bar = velocity_bar = tile_zeros(swarm.position)
            weight_bar = tile_zeros(swarm.weight)
            for n in range(blocks):
                j = work.near[n]
                pair = _attackers(world, work, swarm, i, j)
                bars = tile(bar.acceleration, i), load(bar.acceleration, j)
                by_offset, by_slip, by_block, by_tile = model.between_attackers_adjoint(
                    known, pair, bars
                )
                position_bar += by_offset
                subtract(bar.position, j, by_offset)
                if model.reads_velocity:
                    velocity_bar += by_slip
                    subtract(bar.velocity, j, by_slip)
                if world.weighted:
                    add(bar.weight, j, _if_met(work, i, j, by_block))
                    weight_bar += _if_met(work, i, j, by_tile)
                if world.theta_derivatives:
                    _gather(theta_bar, model.between_attackers_by_theta(known, pair, bars))
            add_total(bar.position, i, position_bar)
            if model.reads_velocity:
                add_total(bar.velocity, i, velocity_bar)
            if world.weighted:
                add_total(bar.weight, i, weight_bar)


@kernel
def _from_defender_adjoint(
    model: Any,
    world: World,
    work: Workspace,
    theta: Array,
    swarm: Side,
    guard: Side,
    theta_bar: Array,
    swarm_bar: Side,
    guard_bar: Side,
) -> None:
    known, _, reach = model.prepare(theta, world.smoothing, swarm.weight)
    for j in range(0, world.attackers, lanes(swarm.weight)):
        bars = (load(swarm_bar.acceleration, j),)
        for first in range(0, world.defenders, lanes(swarm.weight)):
            hits = _defenders_near(world, work, guard, j, first, reach)
            while hits:
                k = first + trailing_zeros(hits)
                pair = _defender(world, swarm, guard, j, k)
                by_offset, by_slip, by_weight = model.from_defender_adjoint(known, pair, bars)
                add(swarm_bar.position, j, by_offset)
                tally(work.point_tallies, k, -1.0 * by_offset)
                if model.reads_velocity:
                    add(swarm_bar.velocity, j, by_slip)
                    add_total(guard_bar.velocity, k, -1.0 * by_slip)
                if world.weighted:
                    tally(work.tallies, k, if_less(0.0, load(swarm.presence, j), by_weight))
                if world.theta_derivatives:
                    _gather(theta_bar, model.from_defender_by_theta(known, pair, bars))
                hits &= hits - 1
    settle_points(world, work.point_tallies, guard_bar.position)
    settle(world, work.tallies, guard_bar.weight)


@inline
def _add_forces_adjoint(
    model: Any,
    world: World,
    work: Workspace,
    theta: Array,
    swarm: Side,
    guard: Side,
    theta_bar: Array,
    swarm_bar: Side,
    guard_bar: Side,
) -> None:
    blameless = is_moderate(world, swarm_bar, theta_bar)
    if model.given[_BETWEEN]:
        _between_adjoint(model, world, work, theta, swarm, theta_bar, swarm_bar)
        check_adjoint(world, work, theta, theta_bar, swarm_bar, _BETWEEN, blameless)
    if model.given[_FROM_DEFENDER]:
        _from_defender_adjoint(
            model, world, work, theta, swarm, guard, theta_bar, swarm_bar, guard_bar
        )
        check_adjoint(world, work, theta, theta_bar, swarm_bar, _FROM_DEFENDER, blameless)
    if model.given[_ALONE]:
        known = model.prepare(theta, world.smoothing, swarm.weight)[0]
        for j in range(0, world.attackers, lanes(swarm.weight)):
            own, bars = _alone(swarm, j), (load(swarm_bar.acceleration, j),)
            by_position, by_velocity, _ = model.alone_adjoint(known, own, bars)
            add(swarm_bar.position, j, by_position)
            add(swarm_bar.velocity, j, by_velocity)
            if world.theta_derivatives:
                _gather(theta_bar, model.alone_by_theta(known, own, bars))
        check_adjoint(world, work, theta, theta_bar, swarm_bar, _ALONE, blameless)


@inline
def _no_reach(world: World, theta: Array) -> float:
    return 0.0  # the loops here find their own defenders, since a term may reach them all


@cache
def module_for(model: SwarmModel) -> ModuleType:
    """Named for a digest of its operations, and Numba's symbols and cache keys take that name."""
    digest, functions = compile_terms(model)
    module = ModuleType(f"{__name__}_{digest}")

    def bound(function: Callable[..., None]) -> Callable[..., None]:
        def call(*arguments: Any) -> None:
            function(module, *arguments)

        call.__qualname__ = f"{function.__name__}_{digest}"
        return kernel(call)

    vars(module).update(functions, defender_reach=_no_reach)
    vars(module).update(
        add_forces=bound(_add_forces), add_forces_adjoint=bound(_add_forces_adjoint)
    )
    return sys.modules.setdefault(module.__name__, module)  # Numba pickles it by name
