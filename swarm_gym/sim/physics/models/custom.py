"""A user's terms and their adjoints, and the loops that make of them a module like `potential`.

`model` is that module.
"""

from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

from numba.cpython.unsafe.numbers import trailing_zeros

from swarm_gym.common.checks import Array
from swarm_gym.scenario import SwarmModel
from swarm_gym.scenario.custom import expressions as e
from swarm_gym.scenario.custom import force as f
from swarm_gym.scenario.custom.expressions import ZERO
from swarm_gym.scenario.custom.formula import TERMS, Formula
from swarm_gym.sim.compiling import inline, kernel, made_module
from swarm_gym.sim.physics.blocks import in_reach, near_earlier_block, update_boxes
from swarm_gym.sim.physics.contacts import settle, settle_points, tally
from swarm_gym.sim.physics.models.custom_faults import check_adjoint, check_force, is_moderate
from swarm_gym.sim.physics.pairs import tiles_of
from swarm_gym.sim.physics.workspace import MOVING, Adjoint, Side, Workspace, World
from swarm_gym.sim.simd.arithmetic import dot_plus, if_less, rsqrt, total
from swarm_gym.sim.simd.formulas import Packs, compile_formulas, flat
from swarm_gym.sim.simd.memory import (
    add,
    add_total,
    lane_numbers,
    lanes,
    load,
    splat,
    store,
    subtract,
    tile,
    tile_zeros,
)
from swarm_gym.sim.simd.pack import Pack

_BETWEEN, _FROM_DEFENDER, _ALONE = range(3)  # These are in the order of TERMS.
# Scratch rows: each attacker's index, and how many earlier ones it meets, which is none in padding.
_INDEX, _PARTNERS = range(2)


@inline
def _number(work: Workspace, swarm: Side) -> None:
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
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
def _defender(world: World, swarm: Side, team: Side, j: int, k: int) -> Any:
    """Block j against defender k."""
    offset = load(swarm.position, j) - splat(team.position, k)
    slip = load(swarm.velocity, j) - splat(team.velocity, k)
    weight = load(swarm.presence, j) * splat(team.weight, k)
    return _pair(world, offset, slip, weight, weight)


@inline
def _defenders_near(
    world: World, work: Workspace, team: Side, j: int, first: int, reach: float
) -> int:
    block = j // lanes(team.weight)
    points = team.position
    return in_reach(work, block, reach, points, points, first, world.defenders)


@inline
def _alone(swarm: Side, j: int) -> Any:
    return load(swarm.position, j), load(swarm.velocity, j), load(swarm.presence, j)


@inline
def _add_forces(model: Any, world: World, work: Workspace) -> None:
    swarm, team = work.swarm, work.team
    known, reach, team_reach = model.find_known(work.theta, world.smoothing, swarm.weight)
    width = lanes(swarm.weight)
    update_boxes(work, swarm)
    if model.given[_BETWEEN]:
        _number(work, swarm)
        for start in range(0, swarm.counts[MOVING], width):
            blocks = near_earlier_block(work, start, reach)
            for i in tiles_of(world, work, start):
                force = tile_zeros(swarm.position)
                for n in range(blocks):
                    j = work.near[n]
                    pair = _attackers(world, work, swarm, i, j)
                    on_tile, on_block = model.between_attackers_force(known, pair, ())
                    force += on_tile
                    add(swarm.acceleration, j, on_block)
                add_total(swarm.acceleration, i, force)
        check_force(world, work, _BETWEEN)
    if model.given[_FROM_DEFENDER]:
        for j in range(0, swarm.counts[MOVING], width):
            push = load(swarm.acceleration, j)
            for first in range(0, world.defenders, width):
                hits = _defenders_near(world, work, team, j, first, team_reach)
                while hits:
                    contact = _defender(world, swarm, team, j, first + trailing_zeros(hits))
                    push += model.from_defender_force(known, contact, ())[0]
                    hits &= hits - 1
            store(swarm.acceleration, j, push)
        check_force(world, work, _FROM_DEFENDER)
    if model.given[_ALONE]:
        for j in range(0, swarm.counts[MOVING], width):
            add(swarm.acceleration, j, model.alone_force(known, _alone(swarm, j), ())[0])
        check_force(world, work, _ALONE)


@inline
def _gather(theta_grad: Array, changes: tuple[Pack, ...]) -> None:
    for entry, change in enumerate(changes):
        theta_grad[entry] += total(change)


@kernel
def _between_adjoint(model: Any, world: World, work: Workspace, adjoint: Adjoint) -> None:
    swarm, grad = work.swarm, adjoint.swarm
    known, reach, _ = model.find_known(work.theta, world.smoothing, swarm.weight)
    _number(work, swarm)
    for start in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        blocks = near_earlier_block(work, start, reach)
        for i in tiles_of(world, work, start):
            position_grad = velocity_grad = tile_zeros(swarm.position)
            weight_grad = tile_zeros(swarm.weight)
            for n in range(blocks):
                j = work.near[n]
                pair = _attackers(world, work, swarm, i, j)
                grads = tile(grad.acceleration, i), load(grad.acceleration, j)
                offset_grad, slip_grad, block_weight_grad, tile_weight_grad = (
                    model.between_attackers_adjoint(known, pair, grads)
                )
                position_grad += offset_grad
                subtract(grad.position, j, offset_grad)
                if model.reads_velocity:
                    velocity_grad += slip_grad
                    subtract(grad.velocity, j, slip_grad)
                if world.weighted:
                    add(grad.weight, j, _if_met(work, i, j, block_weight_grad))
                    weight_grad += _if_met(work, i, j, tile_weight_grad)
                if world.theta_derivatives:
                    _gather(adjoint.theta, model.between_attackers_theta_grad(known, pair, grads))
            add_total(grad.position, i, position_grad)
            if model.reads_velocity:
                add_total(grad.velocity, i, velocity_grad)
            if world.weighted:
                add_total(grad.weight, i, weight_grad)


@kernel
def _from_defender_adjoint(model: Any, world: World, work: Workspace, adjoint: Adjoint) -> None:
    swarm, team = work.swarm, work.team
    known, _, reach = model.find_known(work.theta, world.smoothing, swarm.weight)
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        grads = (load(adjoint.swarm.acceleration, j),)
        for first in range(0, world.defenders, lanes(swarm.weight)):
            hits = _defenders_near(world, work, team, j, first, reach)
            while hits:
                k = first + trailing_zeros(hits)
                pair = _defender(world, swarm, team, j, k)
                offset_grad, slip_grad, weight_grad = model.from_defender_adjoint(
                    known, pair, grads
                )
                add(adjoint.swarm.position, j, offset_grad)
                tally(work.point_tallies, k, -1.0 * offset_grad)
                if model.reads_velocity:
                    add(adjoint.swarm.velocity, j, slip_grad)
                    add_total(adjoint.team.velocity, k, -1.0 * slip_grad)
                if world.weighted:
                    tally(work.tallies, k, if_less(0.0, load(swarm.presence, j), weight_grad))
                if world.theta_derivatives:
                    _gather(adjoint.theta, model.from_defender_theta_grad(known, pair, grads))
                hits &= hits - 1
    settle_points(world, work.point_tallies, adjoint.team.position)
    settle(world, work.tallies, adjoint.team.weight)


@inline
def _alone_adjoint(model: Any, world: World, work: Workspace, adjoint: Adjoint) -> None:
    swarm = work.swarm
    known, _, _ = model.find_known(work.theta, world.smoothing, swarm.weight)
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        motion = _alone(swarm, j)
        grads = (load(adjoint.swarm.acceleration, j),)
        position_grad, velocity_grad, _ = model.alone_adjoint(known, motion, grads)
        add(adjoint.swarm.position, j, position_grad)
        add(adjoint.swarm.velocity, j, velocity_grad)
        if world.theta_derivatives:
            _gather(adjoint.theta, model.alone_theta_grad(known, motion, grads))


@inline
def _add_forces_adjoint(model: Any, world: World, work: Workspace, adjoint: Adjoint) -> None:
    update_boxes(work, work.swarm)
    blameless = is_moderate(world, adjoint)
    if model.given[_BETWEEN]:
        _between_adjoint(model, world, work, adjoint)
        check_adjoint(world, work, adjoint, _BETWEEN, blameless)
    if model.given[_FROM_DEFENDER]:
        _from_defender_adjoint(model, world, work, adjoint)
        check_adjoint(world, work, adjoint, _FROM_DEFENDER, blameless)
    if model.given[_ALONE]:
        _alone_adjoint(model, world, work, adjoint)
        check_adjoint(world, work, adjoint, _ALONE, blameless)


@inline
def _no_reach(world: World, theta: Array) -> float:
    return 0.0  # The loops here find their own defenders, since a term may reach them all.


# The weights of the force on this attacker, and of that on the other.
_WEIGHT = e.symbol("weight", e.SCALAR)
_OTHER_WEIGHT = e.symbol("other weight", e.SCALAR)
_PAIR: Packs = f.OFFSET, f.SLIP, [_WEIGHT], [f.SQUARE], [e.NEARNESS], [e.DISTANCE], [_OTHER_WEIGHT]
_GRADS: Packs = f.vector("grad"), f.vector("other grad")
_NO_FORCE = Formula((("number", 0.0),), (0, 0, 0))


class Outputs(NamedTuple):
    force: Packs  # It is weighted, and acts on this attacker and on any other of the pair.
    adjoint: Packs  # These are the derivatives in d, dv and each weight.
    theta_grad: Packs


def _outputs(force: f.Force, both_ways: bool, parameters: int) -> Outputs:
    sides = [(force.components, _WEIGHT, _GRADS[0]), (force.mirrored, _OTHER_WEIGHT, _GRADS[1])]
    forces, seeds, weight_grad = [], [], []
    for components, weight, grads in sides[: 1 + both_ways]:
        pairs = list(zip(components, grads, strict=True))
        forces.append([e.scaled(weight, component) for component in components])
        seeds += [(component, weight * grad) for component, grad in pairs]
        weight_grad.append([sum((component * grad for component, grad in pairs), ZERO)])
    theta_grad = e.pulled_back(seeds, map(f.parameter, range(max(parameters, 1))))
    return Outputs(
        forces, [*f.motion_adjoint(seeds), *weight_grad], [[node] for node in theta_grad]
    )


@cache
def module_for(model: SwarmModel) -> ModuleType:
    names = tuple(model.prior)
    formulas = dict.fromkeys(TERMS, _NO_FORCE) | model.formulas
    reaches = [f.reach_of(formulas[term], names) for term in list(TERMS)[:2]]
    variants: dict[str, tuple[Packs, Packs]] = {}
    for term, formula in formulas.items():
        both_ways = term == "between_attackers"
        forces = (f.force_of(formula, names, ramped) for ramped in (False, True))
        sharp, ramped = (_outputs(force, both_ways, len(names)) for force in forces)
        for kind, *both in zip(Outputs._fields, sharp, ramped, strict=True):
            variants[f"{term}_{kind}"] = both[0], both[1]
    digest, functions = compile_formulas(variants, (_PAIR, _GRADS), reaches, len(names))
    pair_forces = [*variants["between_attackers_force"][1], *variants["from_defender_force"][1]]
    functions["reads_velocity"] = not set(f.SLIP).isdisjoint(e.in_order(flat(pair_forces)))
    functions["given"] = given = tuple(term in model.formulas for term in TERMS)
    functions["defender_reach"] = _no_reach
    digest += "".join(str(int(each)) for each in given)
    return made_module(f"{__name__}_{digest}", functions, [_add_forces, _add_forces_adjoint])
