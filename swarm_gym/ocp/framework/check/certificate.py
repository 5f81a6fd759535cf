"""What the check needs beside the controls: states, costates, multipliers and the final time.

A replay gives the first two, unless the system is unstable. The rest comes from the optimum that
a solve finds when it starts at the controls. That can only help a control that is itself optimal,
since the conditions are then tested on the given controls.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.framework.integration import accuracy
from swarm_gym.ocp.framework.integration.faults import Undefined, fault_along
from swarm_gym.ocp.framework.integration.scales import diverges, largest, measure, state_sizes
from swarm_gym.ocp.framework.integration.trajectories import Grid, Multipliers, Trajectory
from swarm_gym.ocp.framework.nlp.optimisation import Optimisation, first_guess
from swarm_gym.ocp.framework.nlp.transcription import takes_single_shooting
from swarm_gym.ocp.framework.problem.times import middle_time

_ITERATIONS = 200
_NUDGE = 1e-6
# A system is unstable past this ratio of the states' relative change to the controls'.
_UNSTABLE = 30
_FIT = 1e-5


def certify(
    grid: Grid, controls: Array, final_time: float | None, states: Array | None
) -> Trajectory:
    """`states` (M, intervals + 1, n) are a hint, and are used only if they follow the controls."""
    equations, problem = grid.ensemble.equations, grid.ensemble.problem
    unknown = final_time is None and problem.is_free
    time = _likely_time(grid, controls) if unknown else final_time or problem.final_times[0]
    grid = first_guess(grid, controls, time).grid
    *_, replayed = accuracy.accurate_replay(grid, controls, time)
    defined = np.isfinite(replayed.cost) and np.isfinite(replayed.gradient[0]).all()
    if not defined and (fault := fault_along(replayed)):
        raise Undefined(fault)
    # Single shooting has no states of its own to offer.
    single = takes_single_shooting(grid) and not diverges(replayed.states)
    trusted = None if single else _trusted_states(replayed)
    if trusted is None and not (equations.constrains_states or unknown):
        return replayed

    if trusted is not None:
        trusted = trusted[np.searchsorted(replayed.grid.mesh[:-1], grid.mesh)]
        if states is not None and states.shape[1:] == (grid.intervals + 1, equations.states):
            trusted = np.nan_to_num(states).swapaxes(0, 1)[grid.mesh.astype(int)]
    guess = replayed if trusted is None else grid.through(controls, time, trusted)
    optimum = None
    with suppress(Undefined):
        optimum = Optimisation(guess, _ITERATIONS, warm=True).run().trajectory
    if optimum is None:
        return replayed
    time = optimum.final_time if unknown else time
    multipliers = _signed(optimum)
    fitted = optimum.grid.through(controls, time, optimum.states).with_multipliers(multipliers)
    if trusted is not None and accuracy.misfit(fitted) < _FIT:
        fitted = replace(fitted, given_costates=optimum.costates)
        if accuracy.costate_misfit(fitted) < _FIT:
            return fitted
    return optimum.grid.replay(controls, time).with_multipliers(multipliers)


def _signed(optimum: Trajectory) -> Multipliers:
    path, target = optimum.multipliers.path, optimum.multipliers.target
    return Multipliers(path, np.where(optimum.equations.target.is_equality, target, target.clip(0)))


def _trusted_states(replayed: Trajectory) -> Array | None:
    """None if a replay is stable. Otherwise its states, held still from where it is not."""
    controls = replayed.controls
    nudged = replayed.grid.replay(controls + _NUDGE * largest(controls), replayed.final_time)
    sizes = np.maximum(state_sizes(replayed.states), 1e-300)
    apart = np.nan_to_num(np.abs(nudged.states - replayed.states), nan=np.inf)
    if (apart / sizes).max() <= _UNSTABLE * _NUDGE:
        return None
    so_far = np.maximum.accumulate(np.abs(replayed.states).max((1, 2)))
    lost = np.flatnonzero(~(apart.max((1, 2)) <= so_far))
    last = lost[0] - 1 if lost.size else len(apart)
    return replayed.states[np.arange(len(apart)).clip(max=last)]


def _likely_time(grid: Grid, controls: Array) -> float:
    """The final time at which the controls best meet the constraints, and then cost least."""
    equations = grid.ensemble.equations
    (low, high) = grid.ensemble.problem.final_times
    middle = first_guess(grid, controls, middle_time(low, high))
    sizes = measure(middle)
    times = np.geomspace(low or high / 1e4, high, 200)
    node = np.argmax(grid.ensemble.weights)
    start, theta = grid.ensemble.start[node], grid.ensemble.thetas[node]
    states, running, limits = middle.grid.march(start, controls, times[:, None], theta)
    end = (states[-1], controls[-1], times[:, None], theta)
    target = equations.target
    costs = running.sum(0) + equations.terminal.values(*end)[0][:, 0]
    excess = (target.excess(target.values(*end)[0]) / np.maximum(sizes.target, 1e-300)).sum(-1)
    excess += (
        (limits.clip(0) / np.maximum(sizes.path[grid.scheme.limit_rows], 1e-300)).sum(-1).max(0)
    )
    return float(times[np.lexsort(np.nan_to_num([costs, excess], nan=np.inf))[0]])
