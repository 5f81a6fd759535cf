"""Solve, rescale and refine, until a finer integration agrees with the result."""

import math
from dataclasses import dataclass, replace

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.framework import accuracy
from swarm_gym.ocp.framework.equations import OutOfTime
from swarm_gym.ocp.framework.events import path_excess, with_time_events
from swarm_gym.ocp.framework.faults import Undefined, fault_along
from swarm_gym.ocp.framework.scales import (
    Sizes,
    diverges,
    largest,
    measure,
    perturbed,
    positive,
    reach,
    state_sizes,
)
from swarm_gym.ocp.framework.trajectories import Grid, Trajectory
from swarm_gym.ocp.framework.transcription import ROUGH, WARM, Iterate, run_ipopt

_MAX_ROUNDS = 48  # Closing in on a small obstacle adds one mesh point in each round.
_MAX_RETRIES = 2
_MISSCALED = 100
_SHRINK = 1e-6
_THROUGH = 1e-2  # A path that breaks a constraint by this share of its size runs through it.
_REPLAYED = 1e-4  # A replay from the start should give the states this closely.

_OVERFLOW = "The dynamics, a cost or a derivative of one overflows to NaN or infinity."
_UNSTABLE = (
    "The system is unstable: the states follow the dynamics over each interval, but a replay of "
    "the controls without feedback drifts away from them."
)
MESSAGES = {
    "converged": "IPOPT converged, and a finer integration agrees.",
    "acceptable": "IPOPT stopped a little short of its tolerance.",
    "iteration_limit": "Raise max_iterations, or give an `initial` control nearer the optimum.",
    "time_budget": "Raise time_budget, or use fewer nodes or intervals.",
    "stalled": "IPOPT makes no progress. Smooth any kinks, or try another `initial` control.",
    "infeasible": "IPOPT found no control near its start that meets the constraints at every "
    "node. If there is one, give a guess at it as `initial=`.",
    "failed": "IPOPT failed. The cost may have no lower bound, or the equalities be too many.",
    "interval_limit": "Shorter intervals still gain over 1% of J, so the optimum may be an impulse "
    "or may chatter. Bound the control or give it a cost, or fix `intervals`.",
    "unverified": "No integration within the limits agrees with a finer one. Raise substeps, "
    "shorten the horizon, or smooth the dynamics.",
}


@dataclass(frozen=True, eq=False)
class Result:
    status: str
    message: str
    iterations: int
    iterate: Iterate | None
    """The last of IPOPT, or None if it never ran."""
    grid: Grid
    trajectory: Trajectory | None = None
    """The iterate's, if that converged and was verified."""
    grid_error: float = math.nan
    feasible_share: float = math.nan

    def ended(self, status: str, message: str | None = None) -> "Result":
        return replace(self, status=status, message=message or MESSAGES[status])


def first_guess(grid: Grid, controls: Array, final_time: float) -> Trajectory:
    """The replay of `controls`, or a system at rest if that runs away."""

    def at_rest(grid: Grid) -> Trajectory:
        return grid.through(controls, final_time, np.stack([grid.ensemble.start] * (len(grid) + 1)))

    most = max(accuracy.most_segments(grid), len(grid))
    if len(grid := with_time_events(grid, final_time)) > most:
        raise ValueError(
            f"The problem's functions of time change so often that they need {len(grid):,} "
            f"segments, and the limit is {most:,.0f}. Average their fastest parts, shorten the "
            "horizon, or use fewer nodes."
        )
    grid = accuracy.suited(at_rest(grid))
    guess = grid.replay(controls, final_time)
    if (suited := accuracy.suited(guess)) is not grid:
        guess = suited.replay(controls, final_time)
    if not np.isfinite(guess.states).all() and (fault := fault_along(guess, ("dynamics",))):
        low, high = grid.ensemble.problem.bounds
        # IPOPT also starts inside the bounds, where 1 / u cannot fail.
        margin = np.minimum(high - low, 1) / 100
        if np.array_equal(inside := controls.clip(low + margin, high - margin), controls):
            raise Undefined(fault)
        return first_guess(grid, inside, final_time)
    return at_rest(guess.grid) if diverges(guess.states) else guess


@dataclass(eq=False)
class Optimisation:
    """A `warm` guess is taken to be at an optimum. Of a `rough` result, only J is wanted."""

    guess: Trajectory
    max_iterations: int
    warm: bool = False
    sizes: Sizes | None = None
    rough: bool = False

    def run(self) -> Result:
        self._last = self._verified = Result("", "", 0, None, self.guess.grid)
        try:
            result = self._rounds()
        except OutOfTime:
            result = self._last.ended("time_budget")
        # An attempt to improve on a verified result may fail, and takes nothing from it.
        if self._verified.trajectory:
            return replace(self._verified, iterations=result.iterations)
        return result

    def _rounds(self) -> Result:
        guess, warm = self.guess, self.warm
        retries = 0
        tolerance = accuracy.TOLERANCE
        if _is_broken_at_the_start(guess):
            return self._last.ended("infeasible", "The initial state breaks path_constraint.")
        self._anchor = sizes = self.sizes or first_sizes(guess)
        self._last_cost_size = 0.0
        for _ in range(_MAX_ROUNDS):
            options = (WARM if warm else {}) | (ROUGH if self.rough else {})
            options |= {"max_iter": self.max_iterations - self._last.iterations}
            iterate = run_ipopt(guess, sizes, options, self.guess.is_replay)
            outcome = iterate.outcome
            if outcome.ipopt_status == "Invalid_Number_Detected" and not self._last.iterate:
                raise Undefined(iterate.fault or fault_along(guess) or _OVERFLOW)
            iterations = self._last.iterations + outcome.iterations
            message = iterate.fault or MESSAGES[outcome.status]
            self._last = Result(outcome.status, message, iterations, iterate, guess.grid)
            if outcome.status in ("time_budget", "iteration_limit"):
                return self._last
            found = _trajectory_of(iterate, guess.grid, sizes)
            used = sizes
            sizes = self._rescaled(found, sizes)
            misscaled = _misscaled(used, sizes)
            if outcome.status != "converged":
                retries += 1
                grid = accuracy.suited(found)
                if retries > _MAX_RETRIES or not (misscaled or grid is not guess.grid):
                    return self._last
                guess = _moved_to(grid, found)
                warm = False
                continue
            warm = True
            if misscaled or accuracy.misfit(found) > accuracy.TOLERANCE:
                guess = found
                continue
            finer = accuracy.refined(found, tolerance)
            if finer is found and not accuracy.crosses_a_jump(found):
                drift = 0 if self.rough else _drift(found)
                message = _UNSTABLE if drift > _REPLAYED else message
                self._verified = replace(self._last, message=message, trajectory=found)
                # Mild instability only magnifies the error, so a finer mesh may still cure it.
                if self.warm or not (_REPLAYED < drift < 1e3 and tolerance > 1e-11):
                    return self._verified
                tolerance = min(tolerance, accuracy.integration_error(found)) / 1e3
                finer = accuracy.refined(found, max(tolerance, 1e-13))
            if (grid := accuracy.suited(found)) is not found.grid:
                finer = _moved_to(grid, found)
            elif finer is None:
                break
            elif accuracy.crosses_a_jump(finer):
                return self._last.ended("unverified", accuracy.JUMPS)
            guess = finer
            # From dead centre, neither way around an obstacle looks better than the other.
            if path_excess(found, measure(found)).max(initial=0) > _THROUGH:
                guess = perturbed(finer, self._anchor)
                warm = False
        return self._last.ended("unverified")

    def _rescaled(self, found: Trajectory, used: Sizes) -> Sizes:
        """The sizes at `found`, but not far below the first, since an optimum may be at rest.

        One that keeps its size from round to round is truly that small.
        """
        latest = measure(found)
        if self._last_cost_size / 10 < latest.cost < self._last_cost_size * 10:
            self._anchor = used
        self._last_cost_size = latest.cost
        sizes = np.maximum(latest.variables, _SHRINK * self._anchor.variables)
        return positive(measure(found, *np.split(sizes, [len(latest.states)])), used)


def continued(result: Result, guess: Trajectory, max_iterations: int) -> Result:
    """Go on from `guess`, with the iterations that `result` has left."""
    further = Optimisation(guess, max_iterations - result.iterations).run()
    if not further.iterate:
        return result.ended(further.status, further.message)
    return replace(further, iterations=result.iterations + further.iterations)


def _moved_to(grid: Grid, found: Trajectory) -> Trajectory:
    """A guess on `grid`. States from a grid that did not suit them are worthless."""
    return found if grid is found.grid else first_guess(grid, found.controls, found.final_time)


def first_sizes(guess: Trajectory) -> Sizes:
    states, controls = reach(guess)
    states = np.maximum(states, largest(guess.states).clip(max=1e3 * states))
    moved = guess.grid.through(guess.controls + controls, guess.final_time, guess.states + states)
    # At rest a cost can be flat, so it is also measured a step away.
    here, there = (measure(each, states, controls) for each in (guess, moved))
    sizes = replace(here, cost=here.cost if here.cost > 1e-3 * there.cost else there.cost)
    return positive(sizes)


def _misscaled(used: Sizes, found: Sizes) -> bool:
    """Whether IPOPT's tolerances meant much less than they should have."""
    loose = [np.r_[s.cost, s.path, s.target, s.admissible] for s in (used, found)]
    return bool(np.r_[loose[0] / loose[1], found.variables / used.variables].max() > _MISSCALED)


def _is_broken_at_the_start(guess: Trajectory) -> bool:
    equations, ensemble = guess.equations, guess.ensemble
    values = equations.path.values(ensemble.start, guess.controls[0], 0, ensemble.thetas)[0]
    broken = values > 1e-9 * measure(guess).path
    return bool(np.delete(broken, equations.mixed, 1).any())


def _trajectory_of(iterate: Iterate, grid: Grid, sizes: Sizes) -> Trajectory:
    """By replay and by integration backward, where instability lets those follow IPOPT's own."""
    controls, final_time = iterate.controls, iterate.final_time
    if iterate.states is None or iterate.costates is None:
        return grid.replay(controls, final_time)
    own = grid.through(controls, final_time, iterate.states)
    replayed = grid.replay(controls, final_time).with_multipliers(iterate.multipliers)
    follows = (np.abs(replayed.states - own.states) <= 1e-7 * state_sizes(own.states)).all()
    apart = largest(np.nan_to_num(replayed.costates - iterate.costates, nan=1e300)) @ sizes.states
    size = max(sizes.cost, float(largest(iterate.costates) @ sizes.states))
    if not follows or apart > 1e-7 * size:
        return replace(own, given_multipliers=iterate.multipliers, given_costates=iterate.costates)
    # An interior-point method ends just short of a bound, and rounding just beside zero.
    for exact in (*grid.ensemble.problem.bounds, 0):
        controls = np.where(np.abs(controls - exact) < 1e-7 * sizes.controls, exact, controls)
    if np.array_equal(controls, iterate.controls):
        return replayed
    snapped = grid.replay(controls.clip(*grid.ensemble.problem.bounds), final_time)
    snapped = snapped.with_multipliers(iterate.multipliers)
    as_good = snapped.cost <= replayed.cost and snapped.excess <= replayed.excess
    return snapped if as_good and np.isfinite(snapped.gradient[0]).all() else replayed


def _drift(found: Trajectory) -> float:
    """How far a replay from the start on a finer mesh strays from the states, by their sizes."""
    replayed = replace(found.grid, mesh=found.grid.divided(2)).replay(
        found.controls, found.final_time
    )
    apart = np.abs(replayed.states[::2] - found.states)
    shares = apart / np.maximum(state_sizes(found.states), 1e-300)
    return float(np.nan_to_num(shares.max(), nan=np.inf))
