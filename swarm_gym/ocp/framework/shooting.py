"""`solve`: Problem P^M by multiple shooting."""

import math
import time
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym._checks import Array, finite_array, positive, whole
from swarm_gym.ocp.framework.ipopt import Driver
from swarm_gym.ocp.framework.problem import Problem, Transcription
from swarm_gym.ocp.framework.quadrature import make_quadrature

SUBSTEPS = 4


@dataclass(frozen=True, eq=False)
class Solution:
    """With M nodes, n states and m controls."""

    cost: float
    controls: Array
    """(intervals, m), each held from one of `times` to the next."""
    times: Array
    """(intervals + 1,)"""
    states: Array
    """(M, intervals + 1, n)"""
    costates: Array
    """(M, intervals + 1, n): λ(t, θ) at each node, integrated backward. The paper's λ̃."""
    weighted_costates: Array
    """The same shape: the NLP's multipliers, which are weight × costate. The paper's λ̄."""
    hamiltonian: Array
    """(intervals,): the weighted Hamiltonian at the start of each interval."""
    thetas: list[dict[str, float]]
    weights: Array
    status: str
    iterations: int

    @property
    def converged(self) -> bool:
        return self.status == "converged"


def deadline_after(time_budget: float | None) -> float:
    seconds = math.inf if time_budget is None else positive("time_budget", time_budget)
    return time.monotonic() + seconds


def solve(
    problem: Problem,
    nodes: int | None = None,
    intervals: int = 50,
    *,
    rule: str = "auto",
    substeps: int = SUBSTEPS,
    initial: Any = None,
    max_iterations: int = 1000,
    time_budget: float | None = None,
    seed: int = 0,
) -> Solution:
    """Find one open-loop control for all θ. `initial` is a guess (intervals, m).

    Look at `converged` before you trust the result.
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"solve takes a Problem, got {problem!r}. For a scenario use solve_swarm.")
    driver = Driver(deadline_after(time_budget))
    steps = Transcription(problem, intervals, substeps)
    quadrature = make_quadrature(problem.priors, nodes, rule, seed)
    thetas, weights = quadrature.thetas, quadrature.weights
    count, shape = len(weights), (intervals, problem.bounds.shape[1])
    guess = np.zeros(shape) if initial is None else finite_array("initial", initial, shape)
    guess = guess.clip(*problem.bounds)
    guessed = steps.replay(guess, thetas)[0]
    if not np.isfinite(guessed[:, 0]).all():
        raise ValueError("initial_state holds NaN or infinity.")
    guessed = np.where(np.isfinite(guessed), guessed, guessed[:, :1])

    # One column of x for each time and node, with the node changing fastest.
    u, x = (
        ca.MX.sym("u", shape[1], intervals),
        ca.MX.sym("x", guessed.shape[2], guessed[..., 0].size),
    )
    held = u[:, np.arange(intervals).repeat(count)]
    reached, running = steps.step.map(count * intervals)(
        x[:, :-count], held, steps.times[None, :-1].repeat(count, 1), np.tile(thetas.T, intervals)
    )
    terminal = steps.terminal.map(count)(x[:, -count:], thetas.T)[0]
    defects = ca.vec(ca.horzcat(guessed[:, 0].T, reached) - x)
    limits = ca.vec(steps.constraint.map(intervals)(u))
    nlp = {
        "x": ca.veccat(u, x),
        "f": ca.horzcat(running, terminal) @ np.tile(weights, intervals + 1),
        "g": ca.vertcat(defects, limits),
    }
    free = np.full(x.numel(), np.inf)
    arguments = {
        "x0": np.concatenate([guess.ravel(), guessed.swapaxes(0, 1).ravel()]),
        "lbx": np.concatenate([np.tile(problem.bounds[0], intervals), -free]),
        "ubx": np.concatenate([np.tile(problem.bounds[1], intervals), free]),
        "lbg": np.concatenate([np.zeros(x.numel()), np.full(limits.numel(), -np.inf)]),
        "ubg": 0,
    }
    options = {"max_iter": whole("max_iterations", max_iterations, 0), "tol": 1e-10}
    outcome = driver.run(nlp, arguments, options)
    if outcome.ipopt_status == "Invalid_Number_Detected":
        raise ValueError("The dynamics, a cost or a derivative of one gave NaN or infinity.")

    controls = outcome.variables[: u.numel()].reshape(shape).clip(*problem.bounds)
    states, costs = steps.replay(controls, thetas)
    costates = steps.costates(states, controls, thetas)
    hamiltonian, _ = steps.weighted_hamiltonian(
        states[:, :-1], costates[:, :-1], ca.DM(controls.T), steps.times[:-1], quadrature
    )
    return Solution(
        cost=float(weights @ costs),
        controls=controls,
        times=steps.times,
        states=states,
        costates=costates,
        weighted_costates=outcome.multipliers[: x.numel()]
        .reshape(intervals + 1, count, -1)
        .swapaxes(0, 1),
        hamiltonian=hamiltonian.full().ravel(),
        thetas=problem.priors.as_dicts(thetas),
        weights=weights,
        status=outcome.status,
        iterations=outcome.iterations,
    )
