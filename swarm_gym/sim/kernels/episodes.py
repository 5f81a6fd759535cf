"""The two entry points: run episodes forward, and run them forward and back."""

import importlib
import math
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

from numba import float64

from swarm_gym._checks import Array
from swarm_gym.scenario import SwarmModel
from swarm_gym.sim.compiling import EntryPoint, inline, kernel
from swarm_gym.sim.kernels.observation import observe
from swarm_gym.sim.kernels.packing import (
    pack_costate,
    pack_side,
    side_size,
    unpack_costate,
    unpack_side,
)
from swarm_gym.sim.physics.integrator import copy_rows, substep, substep_adjoint
from swarm_gym.sim.physics.models.custom import module_for
from swarm_gym.sim.physics.models.custom_faults import raising_faults
from swarm_gym.sim.physics.workspace import Adjoint, Workspace, World
from swarm_gym.sim.simd import lanes, load, store
from swarm_gym.sim.state import HAZARD, TIME
from swarm_gym.sim.threads import Tickets, take_ticket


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
    model: Any,
    world: World,
    work: Workspace,
    adjoint: Adjoint | None,
    theta: Array,
    controls: Array,
    state: Array,
) -> None:
    team_state = state[side_size(world.attackers) :]
    control = work.team.acceleration
    for held in controls:
        unpack_side(state, world.attackers, work.swarm.state)
        unpack_side(team_state, world.defenders, work.team.state)
        for k in range(world.defenders):
            _copy(held[k], control[:, k], 3)
        first = int(state[TIME]) * world.substeps
        for tick in range(first, first + world.substeps):
            _record(work, adjoint, tick)
            hazard = substep(model, world, work, theta, tick)
            state[HAZARD] += hazard
            if adjoint is not None:
                adjoint.hazard_tape[tick] = hazard
        _record(work, adjoint, first + world.substeps)
        state[TIME] += 1
        pack_side(work.swarm.state, world.attackers, state)
        pack_side(work.team.state, world.defenders, team_state)


@inline
def _read_luck(world: World, luck: Array, work: Workspace) -> None:
    _copy(luck, work.swarm.luck, world.attackers)
    _copy(luck[world.attackers :], work.team.luck, world.defenders)


def _kernel_of(
    model: str | SwarmModel, precision: str, entry: Callable[[ModuleType, str], EntryPoint]
) -> Callable[..., None]:
    if isinstance(model, str):
        return entry(importlib.import_module(f"swarm_gym.sim.physics.models.{model}"), precision)
    return raising_faults(model, entry(module_for(model), precision))


def forward_kernel(model: str | SwarmModel, precision: str) -> Callable[..., None]:
    return _kernel_of(model, precision, _forward)


def adjoint_kernel(model: str | SwarmModel, precision: str) -> Callable[..., None]:
    return _kernel_of(model, precision, _forward_and_back)


def _label(model: ModuleType, precision: str) -> str:
    return f"{model.__name__.rpartition('.')[2]} {precision}"


@cache
def _forward(model: ModuleType, precision: str) -> EntryPoint:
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
        swarm_luck = work.swarm.luck
        team_luck = work.team.luck
        while True:
            row = take_ticket(tickets)
            if row < 0:
                return
            if world.sampled:
                _read_luck(world, luck[row], work)
            _run(model, world, work, None, thetas[row], controls[row % len(controls)], states[row])
            if world.sampled:
                _copy(swarm_luck, luck[row], world.attackers)
                _copy(team_luck, luck[row, world.attackers :], world.defenders)
            if len(observations):
                observe(world, states[row], observations[row])

    return EntryPoint(forward, _label(model, precision))


@kernel
def _clear(rows: Array) -> None:
    for row in range(len(rows)):
        for j in range(0, rows.shape[1], lanes(rows)):
            store(rows[row], j, 0.0)


@kernel
def _hazard_between(adjoint: Adjoint, first: int, end: int) -> float:
    hazard = 0.0
    for tick in range(first, end):
        hazard += adjoint.hazard_tape[tick]
    return hazard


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


@cache
def _forward_and_back(model: ModuleType, precision: str) -> EntryPoint:
    def forward_and_back(
        world: World,
        work: Workspace,
        backward: World,  # Its adjoint is taken, along the states that `world` reached.
        adjoint: Adjoint,
        thetas: Array,
        controls: Array,
        states: Array,
        luck: Array,
        final_costates: Array,  # With no rows, they are those of the final hazard.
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
            if world.sampled:
                _read_luck(world, luck[row], work)
            _run(model, world, work, adjoint, theta, controls[row % len(controls)], states[row])
            _clear(adjoint.swarm.state)
            _clear(adjoint.team.state)
            theta_grad = thetas_grad[row]
            hazard_grad = 1.0
            count = world.attackers
            if len(final_costates):
                final = final_costates[row]
                hazard_grad = final[HAZARD]
                unpack_costate(final, work.swarm.state, count, adjoint.swarm.state)
                team_final = final[side_size(count) :]
                unpack_costate(team_final, work.team.state, world.defenders, adjoint.team.state)
            end = (opening + controls.shape[1]) * world.substeps
            whole_hazard = _hazard_between(adjoint, opening * world.substeps, end)
            hazard_to_come = 0.0
            for held in range(controls.shape[1] - 1, -1, -1):
                first = (opening + held) * world.substeps
                hazard_to_come += _hazard_between(adjoint, first, first + world.substeps)
                if hazard_to_come < backward.skipped_share * whole_hazard:
                    continue
                for tick in range(first + world.substeps - 1, first - 1, -1):
                    substep_adjoint(
                        model, backward, work, adjoint, theta, theta_grad, hazard_grad, tick
                    )
                    for k in range(world.defenders):
                        for axis in range(3):
                            controls_grad[row, held, k, axis] += control_grad[axis, k]
                if backward.costate_cap:
                    _cap_costate(world, adjoint, backward.costate_cap * hazard_to_come)
                if held < costates.shape[1]:
                    costate = costates[row, held]
                    pack_costate(adjoint.swarm.state, adjoint.swarm_tape[first], count, costate)
                    pack_costate(
                        adjoint.team.state,
                        adjoint.team_tape[first],
                        world.defenders,
                        costate[side_size(count) :],
                    )

    return EntryPoint(forward_and_back, f"{_label(model, precision)} adjoint")
