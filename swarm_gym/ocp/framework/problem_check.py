"""The minimum principle for any `Problem`."""

from typing import Any

import casadi as ca
import numpy as np

from swarm_gym._checks import Array, finite_array
from swarm_gym.ocp.framework.ipopt import Driver
from swarm_gym.ocp.framework.problem import Problem, Transcription
from swarm_gym.ocp.framework.quadrature import Quadrature
from swarm_gym.ocp.framework.verdict import (
    Evidence,
    Report,
    Tolerances,
    judge,
)

_RESTARTS = 4


def check_problem(
    problem: Problem, controls: Any, quadrature: Quadrature, substeps: int, tolerances: Tolerances
) -> Report:
    controls = np.atleast_1d(finite_array("controls", controls))
    width = problem.bounds.shape[1]
    controls = finite_array("controls", controls.reshape(len(controls), -1), (len(controls), width))
    steps, weights = Transcription(problem, len(controls), substeps), quadrature.weights
    states, costs = steps.replay(controls, quadrature.thetas)
    costates = steps.costates(states, controls, quadrature.thetas)

    u = ca.MX.sym("u", width, len(controls))
    (opening, opening_drift), (closing, closing_drift) = (
        steps.weighted_hamiltonian(
            states[:, end], costates[:, end], u, steps.times[end], quadrature
        )
        for end in (slice(None, -1), slice(1, None))
    )
    means = [
        steps.interval / 2 * (opening + closing),
        steps.interval / 2 * (opening_drift + closing_drift),
    ]
    measure = ca.Function("measure", [u], [opening, *means])
    hamiltonian, integrals, drifts = (output.full().ravel() for output in measure(controls.T))
    gap = float((integrals - _least_integrals(steps, measure, controls)).clip(0).sum())

    cost, conserved = float(weights @ costs), hamiltonian - (drifts.cumsum() - drifts)
    variation = float(np.ptp(conserved)) / 2
    broken = ("The controls break their bounds or g(u) <= 0.",) * (
        not _admissible(steps, controls).all()
    )
    evidence = Evidence(abs(cost), problem.horizon, gap, variation, 0, False, lambda: None, broken)
    verdict, failures = judge(evidence, tolerances)
    series = steps.times[:-1], hamiltonian
    return Report(
        cost, *series, variation, gap, costates[:, :-1], weights, tolerances, failures, verdict
    )


def _admissible(steps: Transcription, controls: Array) -> Array:
    low, high = steps.problem.bounds
    limits = steps.constraint.map(len(controls))(controls.T).full().reshape(-1, len(controls))
    return ((low - 1e-9 <= controls) & (controls <= high + 1e-9)).all(1) & (limits <= 1e-7).all(0)


def _least_integrals(steps: Transcription, measure: Any, controls: Array) -> Array:
    """The least ∫ H dt of each interval, from several starts since H need not be convex in u."""
    u = ca.MX.sym("u", *controls.T.shape)
    limits = ca.vec(steps.constraint.map(len(controls))(u))
    nlp = {"x": ca.vec(u), "f": ca.sum1(measure(u)[1]) / steps.interval, "g": limits}
    low, high = (np.tile(bound, len(controls)) for bound in steps.problem.bounds)
    given = controls.ravel().clip(low, high)
    reach = 10 * (1 + np.abs(given))
    near_low, near_high = np.maximum(low, given - reach), np.minimum(high, given + reach)
    scattered = np.random.default_rng(0).uniform(near_low, near_high, (_RESTARTS, given.size))
    least = np.full(len(controls), np.inf)
    for start in (given, near_low, near_high, *scattered):
        arguments = {"x0": start, "lbx": low, "ubx": high, "ubg": 0}
        found = Driver().run(nlp, arguments, {"max_iter": 200}).variables.reshape(controls.shape)
        integrals = measure(found.T)[1].full().ravel()
        least = np.fmin(least, np.where(_admissible(steps, found), integrals, np.inf))
    return least
