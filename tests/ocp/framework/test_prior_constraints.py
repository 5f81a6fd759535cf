"""Constraints between and beyond the nodes of θ."""

import dataclasses

import numpy as np
import pytest
from scipy import stats
from support.textbook import GAIN, UNSTABLE, box, bump, riccati, scalar

from swarm_gym import ocp

# A constant control u ends at 1.5 + 5 × gain × u, and is -0.267 without constraints.
REACHING = dataclasses.replace(GAIN, terminal_constraint=lambda x, theta: x <= 0.25)


@pytest.mark.parametrize(
    ("changes", "control", "worst"),
    [
        ({"terminal_constraint": lambda x, theta: x <= 0.25}, -0.5, {"gain": 0.5}),
        ({"path_constraint": lambda x, u, t, theta: x >= 0.3}, -0.16, {"gain": 1.5}),
        (
            {
                "terminal_constraint": lambda x, theta: x <= 0.25,
                "prior": {"gain": stats.beta(9, 9, 0.5)},
            },
            -0.5,
            {"gain": 0.5},
        ),
        (
            {
                "dynamics": lambda x, u, theta: (
                    u * (theta["a"] + theta["b"] - theta["c"] * theta["d"])
                ),
                "terminal_constraint": lambda x, theta: x <= 0.25,
                "prior": {"a": (0.5, 1), "b": (0.5, 1), "c": (0, 1), "d": (0, 0.5)},
            },
            -0.5,
            {"a": 0.5, "b": 0.5, "c": 1, "d": 0.5},
        ),
        (
            {
                "terminal_constraint": lambda x, theta: x <= 0.25,
                "running_cost": lambda x, u, t, theta: theta["price"] ** 2 * u**2,
                "prior": {"price": stats.norm(1, 0.1), "gain": (0.5, 1.5)},
            },
            -0.5,
            {"gain": 0.5},
        ),
    ],
    ids=["terminal", "path", "thin tails", "a corner", "unbounded in the cost alone"],
)
def test_a_constraint_holds_to_the_ends_of_a_bounded_prior(changes, control, worst):
    problem = dataclasses.replace(GAIN, **changes)
    solution = ocp.solve(problem, 3, 5)
    assert (solution.status, solution.feasible_share) == ("converged", 1)
    assert solution.controls == pytest.approx(control)
    assert {name: solution.worst_thetas[0][name] for name in worst} == pytest.approx(worst)
    assert len(solution.thetas) == len(solution.states) == len(solution.costates)
    assert ocp.check(problem, solution).verdict == "stationary"
    assert ocp.check(problem, solution.controls, nodes=3).verdict == "stationary"


def test_a_constraint_holds_at_a_peak_between_the_nodes():
    def limit(gain):
        return 9 * (gain - 0.93) ** 2

    problem = dataclasses.replace(
        GAIN, terminal_constraint=lambda x, theta: x <= limit(theta["gain"])
    )
    solution, gains = ocp.solve(problem, 2, 5), np.linspace(0.5, 1.5, 100_001)
    assert solution.converged
    assert solution.controls == pytest.approx(((limit(gains) - 1.5) / 5 / gains).min(), rel=3e-5)
    assert ocp.check(problem, solution).verdict == "stationary"


@pytest.mark.slow
def test_a_constraint_holds_at_every_time_that_its_pulse_may_come():
    problem = scalar(
        running_cost=lambda x, u, t, theta: u**2,
        path_constraint=lambda x, u, t, theta: x >= 1.5 * box(t, theta["at"], 1e-3),
        prior={"at": (1, 1.9)},
    )
    assert ocp.solve(problem, 2, 2).cost == pytest.approx(0.25, rel=1e-4)


def test_the_drift_of_an_unstable_replay_breaks_no_uncertain_limit():
    problem = dataclasses.replace(
        UNSTABLE,
        path_constraint=lambda x, u, t, theta: x[0] ** 2 <= theta["limit"],
        prior={"limit": (1, 2)},
    )
    solution = ocp.solve(problem, 1, 40)
    assert (solution.status, solution.worst_thetas) == ("converged", [])
    assert solution.cost == pytest.approx(riccati(9.81, [0.1, 0], 15, 40)[0], rel=1e-5)


def test_a_limit_on_the_speed_of_an_unstable_system_that_starts_at_rest():
    problem = dataclasses.replace(UNSTABLE, path_constraint=lambda x, u, t, theta: x[1] >= -0.05)
    solution = ocp.solve(problem, intervals=40)
    assert solution.converged
    assert solution.states[0, :, 1].min() == pytest.approx(-0.05, rel=1e-4)


def test_the_worst_of_more_corners_than_are_tried():
    problem = dataclasses.replace(
        REACHING,
        dynamics=lambda x, u, theta: u * sum(theta.values()) / 14,
        prior={f"gain{k}": (0.5, 1.5) for k in range(14)},
    )
    assert ocp.solve(problem, 8, 2).controls == pytest.approx(-0.5)


def test_a_narrow_peak_in_theta():
    problem = dataclasses.replace(
        GAIN, terminal_constraint=lambda x, theta: x <= 9 - 9 * bump(theta["gain"], 0.777, 1e-3)
    )
    assert ocp.solve(problem, 2, 2).controls == pytest.approx(-0.3 / 0.777, rel=1e-4)


def test_samples_are_taken_as_given():
    solution = ocp.solve(REACHING, intervals=5, samples={"gain": [0.8, 1.2]})
    assert solution.controls == pytest.approx(-0.25 / 0.8)
    assert solution.worst_thetas == []
    assert ocp.check(REACHING, solution).passed


def test_a_control_that_holds_at_the_nodes_only_fails_the_check():
    gains, weights = np.polynomial.legendre.leggauss(3)
    solution = ocp.solve(REACHING, intervals=5, samples={"gain": 1 + gains / 2}, weights=weights)
    assert "is broken" in ocp.check(REACHING, solution.controls, nodes=3).failures[-1]


def test_what_only_the_nodes_allow_is_infeasible():
    band = dataclasses.replace(GAIN, terminal_constraint=lambda x, theta: [x <= 0.5, x >= -0.5])
    assert ocp.solve(band, 2, 5).status == "infeasible"


def test_the_share_of_an_unbounded_prior_is_stated():
    problem = dataclasses.replace(REACHING, prior={"gain": stats.norm(1, 0.2)})
    solution = ocp.solve(problem, 3, 5)  # The least of three Gauss nodes is at -√3 deviations.
    report = ocp.check(problem, solution)
    assert (solution.status, report.verdict) == ("converged", "stationary")
    for found, text in ((solution, solution.message), (report, report.explanation)):
        assert found.feasible_share == pytest.approx(stats.norm.cdf(3**0.5), abs=3e-4)
        assert "hold on 95.8" in text
    assert report.summary()["feasible_share"] == report.feasible_share
