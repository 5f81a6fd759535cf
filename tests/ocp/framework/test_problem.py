"""The general framework, against closed forms."""

import dataclasses
import math
import re

import casadi as ca
import numpy as np
import pytest
from scipy import stats
from support.textbook import GAIN, scalar

from swarm_gym import Prior, Scenario, ocp
from swarm_gym.ocp.framework.quadrature import make_quadrature
from swarm_gym.scenario.prior import Priors

REGULATOR = ocp.Problem(
    dynamics=lambda x, u, theta: [x[0] / 2 + u[0]],
    running_cost=lambda x, u, t, theta: u[0] ** 2 + x[0] * u[0] + 1.25 * x[0] ** 2,
    initial_state=lambda theta: [1],
    control_bounds=[(None, None)],
    horizon=1,
)
DECAY = ocp.Problem(
    dynamics=lambda x, u, theta: [-theta["rate"] * x[0] + ca.sin(x[0]) * u[0]],
    running_cost=lambda x, u, t, theta: x[0] ** 2 + u[0] ** 2,
    terminal_cost=lambda x, theta: x[0] ** 2,
    initial_state=lambda theta: [1 + theta["rate"] / 4],
    control_bounds=[(-5, 5)],
    horizon=1,
    prior={"rate": (0, 3)},
)


def test_the_regulator_has_a_constant_hamiltonian_that_is_not_zero():
    solution = ocp.solve(REGULATOR, intervals=100)
    t, middle = solution.times, solution.times[1:] - 0.005
    assert solution.converged
    assert solution.cost == pytest.approx(np.tanh(1), abs=1e-5)
    assert solution.costates[0, :, 0] == pytest.approx(2 * np.sinh(1 - t) / np.cosh(1), abs=1e-4)
    control = -(np.tanh(1 - middle) + 0.5) * np.cosh(1 - middle) / np.cosh(1)
    assert solution.controls[:, 0] == pytest.approx(control, abs=1e-4)
    assert solution.hamiltonian == pytest.approx(1 / np.cosh(1) ** 2, abs=1e-4)
    assert ocp.check(REGULATOR, solution.controls).passed
    assert not ocp.check(REGULATOR, solution.controls + 0.05).passed


def test_the_uncertain_gain():
    solution = ocp.solve(GAIN, nodes=8, intervals=50)
    assert solution.controls == pytest.approx(-0.2670623145, abs=1e-8)
    assert solution.cost == pytest.approx(0.6175816024, abs=1e-9)
    gains = np.array([theta["gain"] for theta in solution.thetas])
    expected = np.tile(5 * (1.5 - 5 * gains * 0.2670623145), (51, 1)).T
    assert solution.costates[..., 0] == pytest.approx(expected, abs=1e-7)


def test_a_constant_control_has_a_constant_hamiltonian_and_still_fails():
    report = ocp.check(GAIN, np.full(50, -0.3), nodes=8)
    slope = -0.3 + 5 * (1.5 - 1.5 * 13 / 12)
    assert report.variation < 1e-10
    assert report.gap == pytest.approx(5 * slope**2 / 2)
    assert not report.passed


def test_lemma_1_multipliers_over_weights_are_the_costates():
    solution = ocp.solve(DECAY, nodes=5, intervals=20)
    mapped = solution.weighted_costates / solution.weights[:, None, None]
    assert mapped == pytest.approx(solution.costates, abs=1e-7)
    assert np.ptp(solution.costates[:, 0]) > 1


def test_theorem_1_the_hamiltonian_converges_with_the_nodes():
    *coarse, fine = (ocp.solve(DECAY, nodes, 20).hamiltonian for nodes in (1, 2, 4, 8, 24))
    errors = [abs(hamiltonian - fine).max() for hamiltonian in coarse]
    assert all(np.diff(np.log10(errors)) < -0.3)
    assert errors[-1] < 1e-6 < 1e-2 < errors[0]


def test_a_control_constraint_and_a_start_that_depends_on_theta():
    problem = ocp.Problem(
        dynamics=lambda x, u, theta: u,
        terminal_cost=lambda x, theta: ca.sumsqr(x),
        initial_state=lambda theta: [theta["a"], theta["b"]],
        control_bounds=[(-2, 2)] * 2,
        control_constraint=lambda u: ca.sumsqr(u) - 1,
        horizon=2,
        prior={"a": (2, 4), "b": (3, 5)},
    )
    solution = ocp.solve(problem, 3, 10)
    assert solution.controls == pytest.approx(np.tile([-0.6, -0.8], (10, 1)), abs=1e-7)
    assert solution.cost == pytest.approx(9 + 2 / 3)
    assert ocp.check(problem, solution.controls, nodes=3).passed
    assert "g(u)" in ocp.check(problem, 2 * solution.controls, nodes=3).failures[-1]


def test_a_cost_that_depends_on_time_passes_with_a_moving_hamiltonian():
    problem = dataclasses.replace(
        REGULATOR, running_cost=lambda x, u, t, theta: (u[0] - t) ** 2 + t
    )
    solution = ocp.solve(problem)
    assert solution.controls[:, 0] == pytest.approx(solution.times[1:] - 0.01, abs=1e-7)
    assert np.ptp(solution.hamiltonian) > 0.9
    assert ocp.check(problem, solution.controls).passed


def test_active_bounds_hold_exactly():
    solution = ocp.solve(dataclasses.replace(GAIN, control_bounds=[(-0.1, 0.1)]), 4)
    assert -0.1 <= solution.controls.min() <= solution.controls.max() < -0.1 + 1e-8


def test_an_absurd_limit_on_iterations_is_no_limit():
    assert ocp.solve(GAIN, 2, 2, max_iterations=10**12).converged


def test_running_out_is_not_convergence():
    assert ocp.solve(DECAY, max_iterations=1).status == "iteration_limit"
    assert ocp.solve(DECAY, time_budget=1e-6).status == "time_budget"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"dynamics": lambda x, u, theta: [u[0], u[0]]}, "dynamics must return 1"),
        ({"dynamics": lambda x, u, theta: [theta["gian"]]}, "prior has only"),
        ({"running_cost": lambda x, u, t, theta: ca.log(u[0] - 20)}, "NaN"),
        ({"control_bounds": [(1, -1)]}, "reversed"),
        ({"prior": {"gain": (2, 1)}}, "reversed"),
        ({"horizon": -1}, "horizon must be positive"),
    ],
)
def test_a_bad_problem_names_its_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        ocp.solve(dataclasses.replace(GAIN, **change))


@pytest.mark.parametrize(
    ("rule", "nodes", "tolerance"),
    [("gauss", 3, 1e-12), ("sparse", 3, 1e-12), ("sobol", 1024, 2e-3), ("monte-carlo", 4096, 5e-2)],
)
def test_rules_integrate_a_quintic(rule, nodes, tolerance):
    priors = Priors({"a": (0, 1), "fixed": 2, "b": (1, 3), "c": (0, 2), "d": (0, 1)})
    quadrature = make_quadrature(priors, nodes, rule)
    a, fixed, b, c, d = quadrature.thetas.T
    exact = 1 / 3 * 2 * 2 + 32 / 6 + 1 / 2
    assert quadrature.weights @ (a**2 * b * c * fixed + c**5 + d) == pytest.approx(exact, tolerance)


def test_gauss_nodes_follow_a_scipy_prior():
    quadrature = make_quadrature(Priors({"x": Prior.scipy("beta", a=2, b=3)}), 3)
    assert quadrature.weights @ quadrature.thetas**5 == pytest.approx(stats.beta(2, 3).moment(5))


@pytest.mark.parametrize(
    ("law", "nodes", "moment"),
    [
        (stats.norm(3, 2), 11, stats.norm(3, 2).moment),
        (stats.expon(scale=2), 6, lambda k: 2**k * math.factorial(k)),
        (stats.gamma(2.5, scale=1e9), 6, lambda k: 1e9**k * math.gamma(2.5 + k) / math.gamma(2.5)),
        (stats.lognorm(0.5), 11, lambda k: math.exp(k**2 / 8)),
        (stats.t(30, 2), 2, stats.t(30, 2).moment),
    ],
)
def test_gauss_nodes_have_the_moments_of_an_unbounded_prior(law, nodes, moment):
    quadrature = make_quadrature(Priors({"x": law}, limited=False), nodes)
    for power in range(2 * nodes):
        found = quadrature.weights @ quadrature.thetas[:, 0] ** power
        assert found == pytest.approx(moment(power), rel=1e-9)


def test_a_prior_without_the_moments_has_no_gauss_rule():
    problem = dataclasses.replace(GAIN, prior={"gain": Prior.scipy("t", df=5, loc=1, scale=0.1)})
    with pytest.raises(ValueError, match=r'too heavy.*rule="sobol"'):
        ocp.solve(problem)
    assert ocp.solve(problem, 64, 5, rule="sobol").converged


def gain_optimum(mean, square):
    """The constant control and the cost of GAIN, from the gain's first two moments."""
    control = -7.5 * mean / (1 + 25 * square)
    return control, 2.5 * 1.5**2 + 18.75 * mean * control


@pytest.mark.parametrize("rule", ["gauss", "sparse"])
def test_a_gaussian_prior(rule):
    problem = dataclasses.replace(GAIN, prior={"gain": Prior.scipy("norm", loc=1, scale=0.4)})
    solution, (control, cost) = ocp.solve(problem, 3, 10, rule=rule), gain_optimum(1, 1.16)
    assert solution.controls == pytest.approx(control, abs=1e-8)
    assert solution.cost == pytest.approx(cost, abs=1e-9)


def test_a_problem_takes_a_prior_of_any_size_and_a_scenario_does_not():
    problem = dataclasses.replace(
        GAIN,
        dynamics=lambda x, u, theta: [theta["gain"] / 7e10 * u[0]],
        prior={"gain": (3.5e10, 10.5e10)},
    )
    solution = ocp.solve(problem, 3, 10)
    assert solution.cost == pytest.approx(0.6175816024, abs=1e-9)
    assert ocp.check(problem, solution.controls, ["gain"], 3).passed
    for prior in ((1, 2e6), 2e6, Prior.uniform(1, 2e6), stats.uniform(1, 2e6)):
        with pytest.raises(ValueError, match=r"d1: .* at most 1,000,000"):
            Scenario(prior={"d1": prior})
    with pytest.raises(ValueError, match="d1: expon is unbounded"):
        Scenario(prior={"d1": Prior.scipy("expon", loc=1)})


@pytest.mark.parametrize("prior", [GAIN.prior, None])
def test_weighted_samples_are_the_nodes(prior):
    gains, weights = np.array([0.5, 1.0, 2.0, 9.0]), np.array([1, 2, 5, 0])
    problem, given = dataclasses.replace(GAIN, prior=prior), {"gain": gains}
    solution = ocp.solve(problem, intervals=10, samples=given, weights=weights)
    control, cost = gain_optimum(weights @ gains / 8, weights @ gains**2 / 8)
    assert solution.cost == pytest.approx(cost, abs=1e-9)
    assert solution.weights == pytest.approx(weights / 8)
    assert solution.costates[:, 0, 0] == pytest.approx(5 * (1.5 + 5 * gains * control), abs=1e-7)
    assert ocp.check(problem, solution).passed
    assert ocp.check(problem, solution.controls, samples=solution.thetas, weights=weights).passed
    assert not ocp.check(problem, solution, samples=given).passed


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"samples": {"gian": [1, 2]}}, "lacks gain"),
        ({"samples": {"gain": [1, 2], "gian": [1, 2]}}, "'gian', which the problem does not use"),
        ({"samples": {"gain": [1, 2], "other": [1]}}, "one for each"),
        ({"samples": {"gain": []}}, "at least 1"),
        ({"samples": {"gain": [1, np.nan]}}, "finite"),
        ({"samples": {"gain": [1, 2]}, "weights": [1, -1]}, "zero or more"),
        ({"samples": {"gain": [1, 2]}, "weights": [1]}, "shape"),
        ({"samples": {"gain": [1, 2]}, "nodes": 2}, "neither nodes nor rule"),
        ({"weights": [1]}, "belong to samples"),
        ({"substeps": 10**9}, "substeps must be at most"),
        ({"intervals": 10**9}, "intervals must be at most"),
        ({"intervals": 10**5, "substeps": 10**3}, "intervals × substeps must be at most"),
        ({"intervals": 10**4, "nodes": 10**4, "rule": "sobol"}, "nodes × states must be at most"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ocp.solve(GAIN, **arguments)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"dynamics": lambda x, u, theta: [math.cos(x[0]) * u[0]]}, "^dynamics .*casadi.cos"),
        ({"terminal_cost": lambda x, theta: x if x[0] > 0 else -x}, "^terminal_cost .*if_else"),
        ({"control_constraint": lambda u: -1 <= u[0] <= 1}, "^control_constraint .*one by one"),
        (
            {
                "running_cost": lambda x, u, t, theta: ca.norm_2(u),
                "control_bounds": [(-1, 1)] * 2,
            },
            "^running_cost has no derivative.*norm of zero.*sumsqr",
        ),
        ({"dynamics": lambda x, u, theta: u - ca.sqrt(x)}, "^dynamics .*root of a negative.*fmax"),
        ({"terminal_cost": lambda x, theta: (1 - x) ** 0.3}, "^terminal_cost .*root of a negative"),
        ({"dynamics": lambda x, u, theta: u / (x - 1.5)}, "^dynamics divides by zero"),
        ({"dynamics": lambda x, u, t, theta: theta["gain"] * u}, r"^dynamics\(x, u, theta, t\)"),
        ({"running_cost": lambda x, u, t, theta: None}, "^running_cost.*returned None"),
        ({"horizon": (3, 1)}, "reversed"),
        ({"horizon": (1, np.inf)}, "finite"),
    ],
)
def test_an_error_names_the_function_and_the_way_out(change, cause):
    for call in (ocp.solve, lambda problem: ocp.check(problem, 0 * problem.bounds[[0] * 20])):
        with pytest.raises(ValueError, match=cause):
            call(dataclasses.replace(GAIN, **change))


def test_the_way_out_of_a_negative_root_works():
    def tank(root):
        return scalar(
            dynamics=lambda x, u, theta: u - root(x),
            running_cost=lambda x, u, t, theta: (x - 1) ** 2 + u**2,
            horizon=5,
        )

    for root in (ca.sqrt, lambda x: ca.sqrt(ca.fmax(x, 0))):
        with pytest.raises(ValueError, match=re.escape("x / (x**2 + 1e-6)**0.25")):
            ocp.solve(tank(root))
    smoothed = ocp.solve(tank(lambda x: x / (x**2 + 1e-6) ** 0.25))
    started = ocp.solve(tank(ca.sqrt), initial=np.full((50, 1), 0.5))
    assert (smoothed.status, started.status) == ("converged", "converged")
    assert smoothed.cost == pytest.approx(started.cost, rel=1e-5)


def test_dynamics_need_not_be_defined_at_a_bound():
    problem = ocp.Problem(
        dynamics=lambda x, u, theta: 1 / u,
        running_cost=lambda x, u, t, theta: u,
        terminal_cost=lambda x, theta: 4 * x,
        initial_state=lambda theta: [0],
        control_bounds=[(0, 5)],
        horizon=1,
    )
    assert ocp.solve(problem, intervals=5).controls == pytest.approx(2)


def test_dynamics_may_depend_on_time():
    problem = dataclasses.replace(GAIN, dynamics=lambda x, u, theta, t: ca.cos(t) * u, prior=None)
    solution = ocp.solve(problem)
    effects = np.diff(np.sin(solution.times)) * 10
    expected = -7.5 * effects / (1 + effects @ effects / 2)
    assert solution.controls[:, 0] == pytest.approx(expected, abs=1e-7)
    assert ocp.check(problem, solution).verdict == "stationary"
    assert not ocp.check(problem, np.roll(solution.controls, 2)).passed


def test_a_fourth_argument_that_binds_a_constant_is_not_time():
    problem = dataclasses.replace(GAIN, dynamics=lambda x, u, theta, k=1: k * theta["gain"] * u)
    assert ocp.solve(problem, 3, 5).cost == pytest.approx(0.6175816024, abs=1e-9)
