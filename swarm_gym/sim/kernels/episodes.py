"""The entry points: run episodes forward, run them forward and back, and clip their controls."""

import importlib
import math
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

from numba import float64, intp

from swarm_gym.common.checks import Array
from swarm_gym.scenario import Scenario
from swarm_gym.sim.compiling import EntryPoint, inline, kernel, made_module
from swarm_gym.sim.hits import ONE_HIT, Hits
from swarm_gym.sim.kernels import observation, packing
from swarm_gym.sim.physics.attrition import custom_law, normal_law, one_hit, several_hits
from swarm_gym.sim.physics.contacts import contact_count
from swarm_gym.sim.physics.integrator import copy_rows, substep, substep_adjoint
from swarm_gym.sim.physics.models import custom
from swarm_gym.sim.physics.models.custom_faults import raising_faults
from swarm_gym.sim.physics.workspace import LIVING, MOVING, PUSHING, Adjoint, Side, Workspace, World
from swarm_gym.sim.simd.memory import lanes, load, store
from swarm_gym.sim.state import HVU_DAMAGE, TIME
from swarm_gym.sim.threads import Tickets, take_ticket


def kernels_for(scenario: Scenario, precision: str) -> list[Callable[..., None]]:
    """`forward` and `forward_and_back`, each of which is compiled when it is first called."""
    physics = _physics_of(scenario)
    kernels = _forward(physics, precision), _forward_and_back(physics, precision)
    if isinstance(scenario.model, str):
        return list(kernels)
    return [raising_faults(scenario.model, each) for each in kernels]


def _physics_of(scenario: Scenario) -> ModuleType:
    """One module that holds its swarm `model`, its `law` of damage and its rule of `hits`.

    Kernels are compiled from these parts alone, so a scenario pays for no other.
    """
    model = scenario.model
    counts_hits = Hits.of(scenario) != ONE_HIT
    forces = (
        importlib.import_module(f"swarm_gym.sim.physics.models.{model}")
        if isinstance(model, str)
        else custom.module_for(model)
    )
    law = custom_law.module_for(scenario.damage) if scenario.damage else normal_law
    hits = several_hits if counts_hits else one_hit
    members = {
        "model": forces,
        "law": law,
        "hits": hits,
        "acts_from_afar": not isinstance(model, str),  # Its defenders are not the contacts.
        "observe": observation.observe_several_hits if counts_hits else observation.observe,
    }
    named = [_name(part) for part in (forces, law, hits) if part not in (normal_law, one_hit)]
    return made_module(f"{__name__}.{'_'.join(named)}", members)


def _name(module: ModuleType) -> str:
    return module.__name__.rpartition(".")[2]


@inline
def _copy(source: Array, target: Array, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@kernel
def _record(work: Workspace, adjoint: Adjoint | None, tick: int) -> None:
    if adjoint is not None:
        copy_rows(work.swarm.state, adjoint.swarm_tape[tick])
        copy_rows(work.team.state, adjoint.team_tape[tick])


@kernel
def _run(
    physics: Any,
    world: World,
    work: Workspace,
    adjoint: Adjoint | None,
    theta: Array,
    controls: Array,
    state: Array,
    luck: Array,
) -> None:
    swarm = work.swarm
    team = work.team
    team_state = state[packing.side_size(world.attackers) :]
    _copy(theta, work.theta, len(theta))
    for held in controls:
        packing.arrange_swarm(world, state, swarm)
        packing.unpack_side(state, swarm.order, swarm.state)
        packing.unpack_side(team_state, team.order, team.state)
        physics.hits.find_survival(world, swarm)
        physics.hits.find_survival(world, team)
        for i in range(swarm.counts[LIVING] * world.sampled):
            swarm.luck[i] = luck[swarm.order[i]]
        for k in range(world.defenders):
            _copy(held[k], team.acceleration[:, k], 3)
            if world.sampled:
                team.luck[k] = luck[world.attackers + k]
        step = intp(state[TIME])
        if adjoint is not None:
            _copy(swarm.order, adjoint.order_tape[step], world.attackers)
            _copy(swarm.counts, adjoint.count_tape[step], 3)
        first = step * world.substeps
        for tick in range(first, first + world.substeps):
            _record(work, adjoint, tick)
            dose = substep(physics, world, work, tick)
            state[HVU_DAMAGE] += dose
            if adjoint is not None:
                adjoint.damage_tape[tick] = dose
                adjoint.contact_tape[tick] = contact_count(work) > 0 or physics.acts_from_afar
        _record(work, adjoint, first + world.substeps)
        state[TIME] += 1
        packing.pack_side(swarm.state, swarm.order, state)
        packing.pack_side(team.state, team.order, team_state)
        for i in range(swarm.counts[LIVING] * world.sampled):
            luck[swarm.order[i]] = swarm.luck[i]
        for k in range(world.defenders * world.sampled):
            luck[world.attackers + k] = team.luck[k]


@cache
def _forward(physics: ModuleType, precision: str) -> EntryPoint:
    def forward(
        world: World,
        work: Workspace,
        thetas: Array,
        controls: Array,
        states: Array,
        luck: Array,
        observations: Array,
        tickets: Tickets,
    ) -> None:
        while True:
            row = take_ticket(tickets)
            if row < 0:
                return
            held = controls[row % len(controls)]
            _run(physics, world, work, None, thetas[row], held, states[row], luck[row])
            if len(observations):
                physics.observe(world, states[row], observations[row])

    return EntryPoint(forward, f"{_name(physics)} {precision}")


@kernel
def _clear(rows: Array) -> None:
    for row in range(len(rows)):
        for j in range(0, rows.shape[1], lanes(rows)):
            store(rows[row], j, 0.0)


@kernel
def _damage_between(adjoint: Adjoint, first: int, end: int) -> float:
    damage = 0.0
    for tick in range(first, end):
        damage += adjoint.damage_tape[tick]
    return damage


@kernel
def _sum_of_squares(rows: Array, count: int) -> float:
    squares = 0.0
    for row in range(len(rows)):
        for i in range(count):
            squares += float64(rows[row, i]) ** 2
    return squares


@kernel
def _scale(rows: Array, factor: float) -> None:
    for row in range(len(rows)):
        for j in range(0, rows.shape[1], lanes(rows)):
            store(rows[row], j, factor * load(rows[row], j))


@kernel
def _cap_costate(world: World, adjoint: Adjoint, limit: float) -> None:
    """Shorten the whole costate until the norm of its positions' part is at most `limit`."""
    squares = _sum_of_squares(adjoint.swarm.position, world.attackers)
    squares += _sum_of_squares(adjoint.team.position, world.defenders)
    if squares > limit * limit:
        factor = limit / math.sqrt(squares)
        _scale(adjoint.swarm.state, factor)
        _scale(adjoint.team.state, factor)


@inline
def _leave_out(swarm: Side) -> None:
    swarm.counts[LIVING] = swarm.counts[PUSHING] = swarm.counts[MOVING] = 0


@kernel
def _restore_order(world: World, work: Workspace, adjoint: Adjoint, step: int) -> None:
    """Put the costates, and the state that this step reached, back in the order that it had."""
    swarm = work.swarm
    order = adjoint.order_tape[step]
    if world.weighted and adjoint.count_tape[step, LIVING] != swarm.counts[LIVING]:
        for rows in (adjoint.swarm.state, adjoint.swarm_tape[(step + 1) * world.substeps]):
            packing.reorder(rows, swarm.order, order, work.scratch[0])
        _copy(order, swarm.order, world.attackers)
    _copy(adjoint.count_tape[step], swarm.counts, 3)


@cache
def _forward_and_back(physics: ModuleType, precision: str) -> EntryPoint:
    def forward_and_back(
        world: World,
        work: Workspace,
        backward: World,  # Its adjoint is taken, along the states that `world` reached.
        adjoint: Adjoint,
        thetas: Array,
        controls: Array,
        states: Array,
        luck: Array,
        final_costates: Array,  # With no rows, they are those of the HVU's final damage.
        controls_grad: Array,  # These two start as zeros.
        thetas_grad: Array,
        costates: Array,
        tickets: Tickets,
    ) -> None:
        control_grad = adjoint.team.acceleration
        while True:
            row = take_ticket(tickets)
            if row < 0:
                return
            opening = intp(states[row, TIME])
            row_controls = controls[row % len(controls)]
            _run(physics, world, work, adjoint, thetas[row], row_controls, states[row], luck[row])
            _clear(adjoint.swarm.state)
            _clear(adjoint.team.state)
            _copy(thetas_grad[row], adjoint.theta, len(adjoint.theta))
            damage_grad = 1.0
            team_first = packing.side_size(world.attackers)
            if len(final_costates):
                final = final_costates[row]
                damage_grad = final[HVU_DAMAGE]
                packing.unpack_costate(final, work.swarm, adjoint.swarm.state)
                packing.unpack_costate(final[team_first:], work.team, adjoint.team.state)
            end = (opening + controls.shape[1]) * world.substeps
            whole_damage = _damage_between(adjoint, opening * world.substeps, end)
            damage_to_come = 0.0
            # Until the sides first meet, no control can affect the swarm.
            wants_controls_only = not (backward.theta_derivatives or costates.shape[1])
            meeting = opening * world.substeps
            while wants_controls_only and meeting < end and not adjoint.contact_tape[meeting]:
                meeting += 1
            for held in range(controls.shape[1] - 1, -1, -1):
                first = (opening + held) * world.substeps
                damage_to_come += _damage_between(adjoint, first, first + world.substeps)
                _restore_order(world, work, adjoint, opening + held)
                if damage_to_come < backward.skipped_share * whole_damage:
                    continue
                for tick in range(first + world.substeps - 1, first - 1, -1):
                    if tick < meeting:
                        _leave_out(work.swarm)
                    substep_adjoint(physics, backward, work, adjoint, damage_grad, tick)
                    for k in range(world.defenders):
                        for axis in range(3):
                            controls_grad[row, held, k, axis] += control_grad[axis, k]
                if backward.costate_cap:
                    _cap_costate(world, adjoint, backward.costate_cap * damage_to_come)
                if held < costates.shape[1]:
                    costate = costates[row, held]
                    packing.pack_costate(adjoint.swarm.state, work.swarm, costate)
                    packing.pack_costate(adjoint.team.state, work.team, costate[team_first:])
            _copy(adjoint.theta, thetas_grad[row], len(adjoint.theta))

    return EntryPoint(forward_and_back, f"{_name(physics)} {precision} adjoint")


def _clip(controls: Array, squares: Array) -> None:
    for row in range(len(controls)):
        control = controls[row, 0]
        square = 0.0
        for k in range(len(control)):
            for axis in range(3):
                value = control[k, axis]
                control[k, axis] = clipped = -1.0 if value < -1 else 1.0 if value > 1 else value
                square += clipped * clipped if math.isfinite(value) else math.nan
        squares[row] = square


@cache
def clipping_kernel() -> EntryPoint:
    """Clips (envs, 1, K, 3) in place, and fills (envs,) with |u|², or NaN if u was not finite.

    NumPy would need five calls, which a single env would feel.
    """
    return EntryPoint(_clip, "clipping", announced=False)
