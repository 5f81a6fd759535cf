"""Samples in place of the prior, and the forms that θ and controls may take."""

import gymnasium as gym
import numpy as np
import pytest
from support.common import FLAGSHIP, SMALL, random_controls

from swarm_gym import benchmark, load_plan, load_scenario, ocp, rl, simulate
from swarm_gym.gradients.sampler import ImportanceSampler, Samples

SMOOTH = load_scenario("SwarmDefenseSmall-v0").with_uncertain(["h0", "lambda_A"])
POSTERIOR = {"h0": [2.0, 2.1, 2.3], "lambda_A": [0.09, 0.07, 0.08]}
WEIGHTS = np.array([3, 1, 0]) / 4
QUICK = {"initial": random_controls(SMOOTH), "search_steps": 0, "max_iterations": 0}

DICTS = [{"h0": 2.5, "d0": 0.8}, {"h0": 3.5, "d0": 0.8}]
ROWS = SMALL.theta_rows(DICTS)
FORMS = {
    "columns": {"h0": np.array([2.5, 3.5]), "d0": 0.8},
    "array": ROWS,
    "lists": ROWS.tolist(),
    "named array": np.array([(0.8, 2.5), (0.8, 3.5)], [("d0", float), ("h0", float)]),
}


@pytest.mark.slow
def test_a_plan_for_samples_is_optimal_for_them_and_not_for_the_prior():
    plan = ocp.solve_swarm(SMOOTH, samples=POSTERIOR, weights=WEIGHTS, checkpoint="plan.npz")
    assert plan.cost == pytest.approx(WEIGHTS @ simulate(SMOOTH, plan, POSTERIOR).cost)
    assert ocp.check(load_plan("plan.npz")).qualified_verdict == "stationary"
    assert ocp.check(SMOOTH, plan, samples=POSTERIOR, weights=WEIGHTS).passed
    assert not ocp.check(SMOOTH, plan).passed


def test_the_tests_on_fresh_theta_draw_from_the_samples():
    controls = random_controls(SMOOTH)
    report = ocp.check(SMOOTH, controls, samples=POSTERIOR, weights=WEIGHTS)
    expected = WEIGHTS @ simulate(SMOOTH, controls, POSTERIOR).cost
    assert report.cost == pytest.approx(expected)
    assert report.finite_steps.cost == pytest.approx(expected, rel=5e-3)
    assert ocp.check(SMOOTH, controls).cost != pytest.approx(expected, rel=0.02)


def test_drawing_from_samples_is_unbiased_and_seeks_the_costly_ones():
    random = np.random.default_rng(0)
    thetas, weights = random.random((500, 2)), random.dirichlet(np.ones(500))
    sampler = ImportanceSampler(Samples(["a", "b"], thetas, weights), random)
    means, drawn = [], []
    for _ in range(300):
        rows, shares = sampler.draw(16)
        sampler.observe(np.exp(8 * rows[:, 1] - 8))
        means.append(shares @ rows)
        drawn.append(rows.mean(0))
    assert np.mean(means, 0) == pytest.approx(weights @ thetas, abs=0.02)
    assert np.mean(drawn, 0)[1] > 0.6


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"samples": {"h0": [2, 3]}}, "lacks lambda_A"),
        ({"samples": POSTERIOR | {"ho": [1, 2, 3]}}, "Did you mean 'h0'"),
        ({"samples": POSTERIOR | {"h0": [2, 3, -1]}}, "h0 must be positive"),
        ({"samples": POSTERIOR, "weights": [1, -1, 1]}, "weights must be zero or more"),
        ({"samples": POSTERIOR, "nodes": 3}, "neither nodes nor rule"),
        ({"weights": WEIGHTS}, "weights belong to samples"),
    ],
)
def test_bad_samples_are_refused(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        ocp.solve_swarm(SMOOTH, **keywords)
    with pytest.raises(ValueError, match=cause):
        ocp.check(SMOOTH, random_controls(SMOOTH), **keywords)


def test_a_checkpoint_for_other_weights_is_not_resumed():
    ocp.solve_swarm(SMOOTH, samples=POSTERIOR, checkpoint="plan.npz", **QUICK)
    reweighted = QUICK | {"samples": POSTERIOR, "weights": WEIGHTS}
    with pytest.raises(ValueError, match="another"):
        ocp.solve_swarm(SMOOTH, checkpoint="plan.npz", resume=True, **reweighted)
    with pytest.raises(ValueError, match="another"):
        ocp.solve_many({"plan.npz": SMOOTH}, reweighted)


@pytest.mark.parametrize("thetas", FORMS.values(), ids=list(FORMS))
def test_theta_takes_any_form_and_controls_a_plan(thetas):
    controls = random_controls(SMALL)
    plan = ocp.solve_swarm(SMALL, [], **QUICK | {"initial": controls})
    costs = simulate(SMALL, controls, DICTS).cost
    assert costs[0] != costs[1]
    np.testing.assert_array_equal(simulate(SMALL, plan, thetas).cost, costs)
    assert benchmark.episode_costs(plan, plan.scenario, thetas) == pytest.approx(costs)
    np.testing.assert_equal(
        ocp.sensitivity(SMALL, plan, thetas), ocp.sensitivity(SMALL, controls, DICTS)
    )
    physics = rl.TorchSimulator(SMALL)
    final = physics.view(physics.run(physics.start(thetas), plan, thetas))
    assert (final.hvu_loss + physics.effort(plan)).numpy() == pytest.approx(costs)
    envs = gym.make_vec(FLAGSHIP, 2, scenario=SMALL)
    envs.reset(options={"theta": thetas})
    assert [theta["h0"] for theta in envs.theta] == [2.5, 3.5]
    assert benchmark.record_episode("hold", SMALL, ROWS[1]).theta["h0"] == 3.5


@pytest.mark.parametrize(
    ("thetas", "cause"),
    [
        (np.ones((2, 3)), "with the columns alpha, d0"),
        ({"h0": [2, 3], "d0": [1, 1, 1]}, "one value, or one for each episode"),
        ({"h0": []}, "empty"),
        (-ROWS, "alpha must be at least 0"),
    ],
)
def test_bad_theta_is_refused(thetas, cause):
    with pytest.raises(ValueError, match=cause):
        simulate(SMALL, random_controls(SMALL), thetas)
