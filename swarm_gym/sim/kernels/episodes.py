"""The entry points: run episodes forward, run them forward and back, and clip their controls."""

import importlib
import math
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

from numba import float64

from swarm_gym.common.checks import Array
from swarm_gym.scenario import DamageLaw, Scenario, SwarmModel
from swarm_gym.sim.compiling import EntryPoint, inline, kernel, made_module
from swarm_gym.sim.hits import ONE_HIT, Hits
from swarm_gym.sim.kernels import observation
from swarm_gym.sim.kernels.packing import (
    arrange_swarm,
    pack_costate,
    pack_side,
    reorder,
    side_size,
    unpack_costate,
    unpack_side,
)
from swarm_gym.sim.physics.attrition import custom_law, normal_law, one_hit, several_hits
from swarm_gym.sim.physics.contacts import contact_count
from swarm_gym.sim.physics.integrator import copy_rows, substep, substep_adjoint
from swarm_gym.sim.physics.models import custom
from swarm_gym.sim.physics.models.custom_faults import raising_faults
from swarm_gym.sim.physics.workspace import LIVING, MOVING, PUSHING, Adjoint, Side, Workspace, World
from swarm_gym.sim.simd import lanes, load, store
from swarm_gym.sim.state import HVU_DAMAGE, TIME
from swarm_gym.sim.threads import Tickets, take_ticket

_OF_THE_MODEL = "add_forces", "add_forces_adjoint", "defender_reach"
_OF_THE_LAW = "damage_reach", "find_law", "find_law_and_derivative", "law_in_sigma"
_OF_THE_HITS = "find_survival", "take_doses", "fatal_share"


def _physics_of(scenario: Scenario) -> ModuleType:
    """One module with the functions of its swarm model, its law of damage and its rule of hits.

    Kernels are compiled from these parts alone, so a scenario pays for no other.
    """
    return _physics(scenario.model, scenario.damage, Hits.of(scenario) != ONE_HIT)


@cache
def _physics(model: str | SwarmModel, damage: DamageLaw | None, counts_hits: bool) -> ModuleType:
    forces = (
        importlib.import_module(f"swarm_gym.sim.physics.models.{model}")
        if isinstance(model, str)
        else custom.module_for(model)
    )
    law = custom_law.module_for(damage) if damage else normal_law
    hits = several_hits if counts_hits else one_hit
    parts = {forces: _OF_THE_MODEL, law: _OF_THE_LAW, hits: _OF_THE_HITS}
    members = {name: getattr(part, name) for part, names in parts.items() for name in names}
    members["acts_from_afar"] = not isinstance(model, str)  # Its defenders are not the contacts.
    members["observe"] = observation.observe_several_hits if counts_hits else observation.observe
    labels = [
        part.__name__.rpartition(".")[2] for part in parts if part not in (normal_law, one_hit)
    ]
    return made_module(f"{__name__}.{'_'.join(labels)}", members)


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
    team_state = state[side_size(world.attackers) :]
    for held in controls:
        arrange_swarm(world, state, swarm)
        unpack_side(state, swarm.order, swarm.state)
        unpack_side(team_state, team.order, team.state)
        physics.find_survival(world, swarm)
        physics.find_survival(world, team)
        for i in range(swarm.counts[LIVING] * world.sampled):
            swarm.luck[i] = luck[swarm.order[i]]
        for k in range(world.defenders):
            _copy(held[k], team.acceleration[:, k], 3)
            if world.sampled:
                team.luck[k] = luck[world.attackers + k]
        step = int(state[TIME])
        if adjoint is not None:
            _copy(swarm.order, adjoint.order_tape[step], world.attackers)
            _copy(swarm.counts, adjoint.count_tape[step], 3)
        first = step * world.substeps
        for tick in range(first, first + world.substeps):
            _record(work, adjoint, tick)
            dose = substep(physics, world, work, theta, tick)
            state[HVU_DAMAGE] += dose
            if adjoint is not None:
                adjoint.damage_tape[tick] = dose
                adjoint.contact_tape[tick] = contact_count(work) > 0 or physics.acts_from_afar
        _record(work, adjoint, first + world.substeps)
        state[TIME] += 1
        pack_side(swarm.state, swarm.order, state)
        pack_side(team.state, team.order, team_state)
        for i in range(swarm.counts[LIVING] * world.sampled):
            luck[swarm.order[i]] = swarm.luck[i]
        for k in range(world.defenders * world.sampled):
            luck[world.attackers + k] = team.luck[k]


def _kernel_of(
    scenario: Scenario, precision: str, entry: Callable[[ModuleType, str], EntryPoint]
) -> Callable[..., None]:
    compiled = entry(_physics_of(scenario), precision)
    return compiled if isinstance(scenario.model, str) else raising_faults(scenario.model, compiled)


def forward_kernel(scenario: Scenario, precision: str) -> Callable[..., None]:
    return _kernel_of(scenario, precision, _forward)


def adjoint_kernel(scenario: Scenario, precision: str) -> Callable[..., None]:
    return _kernel_of(scenario, precision, _forward_and_back)


def _label(physics: ModuleType, precision: str) -> str:
    return f"{physics.__name__.rpartition('.')[2]} {precision}"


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

    return EntryPoint(forward, _label(physics, precision))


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
        reorder(adjoint.swarm.state, swarm.order, order, work.scratch[0])
        reorder(
            adjoint.swarm_tape[(step + 1) * world.substeps], swarm.order, order, work.scratch[0]
        )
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
        controls_grad: Array,
        thetas_grad: Array,
        costates: Array,
        tickets: Tickets,
    ) -> None:
        control_grad = adjoint.team.acceleration
        while True:
            row = take_ticket(tickets)
            if row < 0:
                return
            opening = int(states[row, TIME])
            theta = thetas[row]
            _copy(luck[row], work.luck, luck.shape[1])
            row_controls = controls[row % len(controls)]
            _run(physics, world, work, adjoint, theta, row_controls, states[row], work.luck)
            _clear(adjoint.swarm.state)
            _clear(adjoint.team.state)
            theta_grad = thetas_grad[row]
            damage_grad = 1.0
            team_first = side_size(world.attackers)
            if len(final_costates):
                final = final_costates[row]
                damage_grad = final[HVU_DAMAGE]
                unpack_costate(final, work.swarm, adjoint.swarm.state)
                unpack_costate(final[team_first:], work.team, adjoint.team.state)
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
                    substep_adjoint(
                        physics, backward, work, adjoint, theta, theta_grad, damage_grad, tick
                    )
                    for k in range(world.defenders):
                        for axis in range(3):
                            controls_grad[row, held, k, axis] += control_grad[axis, k]
                if backward.costate_cap:
                    _cap_costate(world, adjoint, backward.costate_cap * damage_to_come)
                if held < costates.shape[1]:
                    costate = costates[row, held]
                    pack_costate(adjoint.swarm.state, work.swarm, costate)
                    pack_costate(adjoint.team.state, work.team, costate[team_first:])

    return EntryPoint(forward_and_back, f"{_label(physics, precision)} adjoint")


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
