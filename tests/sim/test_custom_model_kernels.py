"""The kernels that are made from a user's model."""

import math

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from support.common import SMALL, random_controls, scripted_controls
from support.custom_models import LOPSIDED, POTENTIAL, drift, lopsided, morse, swerve

from swarm_gym import Scenario, load_scenario, ocp, set_num_threads, simulate
from swarm_gym.ocp.planning.symbolic.engagement import episode_cost
from swarm_gym.scenario import Constants, Group, Leader, Start
from swarm_gym.scenario.theta_sets import theta_set
from swarm_gym.sim.simulator import simulator_for

pytestmark = pytest.mark.slow

LEADER = Leader([0, 4, 6], [(6, 0, 0), (0, 3, 1), (0, 0, 2)], 2, 1, 5)
VARIANTS = {
    "plain": SMALL,
    "weighted": SMALL.replace(
        attackers=19, defenders=9, coupling="weighted", constants=Constants(K1=15, lambda_D=0.3)
    ),
    "ramp-leader-bearing": SMALL.replace(
        constants=Constants(softening=0.5, ramp=1.5), leaders=[LEADER], prior={"bearing": (-1, 2)}
    ),
    "whole-tiles": SMALL.replace(attackers=16, defenders=2, coupling="weighted"),
    "one-on-one": SMALL.replace(attackers=1, defenders=1),
}
each_variant = pytest.mark.parametrize("scenario", VARIANTS.values(), ids=VARIANTS)


def assert_close(found, expected, share=1e-6):
    np.testing.assert_allclose(found, expected, 0, share * np.abs(expected).max())


@each_variant
@pytest.mark.parametrize("smoothing", [0.0, 0.3])
def test_potential_equals_the_built_in_one(scenario, smoothing):
    thetas, controls = theta_set(scenario, "test", 3), random_controls(scenario)[None]
    built_in, own = (
        simulator_for(each, "float64", smoothing).differentiate(thetas, controls, None, True, True)
        for each in (scenario, scenario.replace(model=POTENTIAL))
    )
    for name in ("hazard", "controls", "costates"):
        assert_close(getattr(own, name), getattr(built_in, name))
    np.testing.assert_allclose(own.theta, built_in.theta, 1e-6)


@pytest.mark.parametrize("env_id", ["SwarmDefense-v0", "SwarmDefenseSmooth-v0"])
def test_potential_equals_it_at_full_size(env_id):
    scenario, controls = load_scenario(env_id), scripted_controls("cage", env_id)
    built_in, own = (
        simulate(scenario.replace(model=model), controls, gradient=True)
        for model in ("potential", POTENTIAL)
    )
    assert_close(own.cost, built_in.cost)
    assert_close(own.gradient, built_in.gradient)


def test_potential_equals_it_under_sampled_coupling():
    scenario = SMALL.replace(coupling="sampled")
    built_in, own = (
        simulate(scenario.replace(model=model), random_controls(SMALL), [{}] * 8).cost
        for model in ("potential", POTENTIAL)
    )
    assert np.ptp(built_in) > 0.01
    assert_close(own, built_in)


def test_a_cut_off_has_the_sensitivity_of_the_built_in_one():
    built_in, own = (
        ocp.sensitivity(SMALL.replace(model=model), random_controls(SMALL))
        for model in ("potential", POTENTIAL)
    )
    assert abs(own["d1"][0]) > 1e-6
    np.testing.assert_allclose([own[name] for name in built_in], list(built_in.values()), 1e-6)
    assert [name for name, p in POTENTIAL.parameters.items() if p.is_cutoff] == ["d1"]


@each_variant
def test_value_and_gradients_equal_the_symbolic_models(scenario):
    scenario = scenario.replace(model=LOPSIDED)
    controls, theta = random_controls(scenario), theta_set(scenario, "test", 1)
    u, p = ca.MX.sym("u", controls.size), ca.MX.sym("p", theta.size)
    cost = episode_cost(scenario)(u, p)
    symbolic = ca.Function("symbolic", [u, p], [cost, ca.gradient(cost, u), ca.gradient(cost, p)])
    value, control_grad, theta_grad = (
        x.full().ravel() for x in symbolic(controls.ravel(), theta.T)
    )

    runs = simulator_for(scenario).differentiate(theta, controls[None], in_theta=True)
    survival = np.exp(-runs.hazard)
    assert 1e-4 < value[0] < 0.99
    assert 1 - survival == pytest.approx(value, abs=1e-8)
    assert_close(survival * runs.controls.ravel(), control_grad)
    assert survival * runs.theta[0] == pytest.approx(theta_grad, rel=1e-5, abs=1e-8)


def test_the_accelerations_are_the_sums_of_the_users_own_functions():
    scenario = SMALL.replace(model=LOPSIDED, coupling="weighted", constants=Constants(K1=0))
    simulator, theta = simulator_for(scenario), scenario.priors.nominal
    states = np.random.default_rng(0).uniform(0.2, 1, (1, simulator.size))
    state = simulator.view(states[0])
    state.vector[-1] = 0
    state.attacker_position[:] *= 4
    x, v = state.attacker_position, state.attacker_velocity

    def from_side(term, side, i):
        parts = (getattr(state, f"{side}_{name}") for name in ("position", "velocity", "survival"))
        return sum(
            weight * term(ca.DM(x[i] - y), ca.DM(v[i] - w), math.hypot(*(x[i] - y), 0.1), theta)
            for y, w, weight in zip(*parts, strict=True)
            if (y != x[i]).any()
        )

    expected = [
        from_side(lopsided, "attacker", i)
        + from_side(swerve, "defender", i)
        + drift(ca.DM(x[i]), ca.DM(v[i]), theta)
        - scenario.constants.K2 * v[i]
        for i in range(scenario.attackers)
    ]
    rates = simulator.rates(states, scenario.theta_rows([{}]), np.zeros((1, 3, 3)))
    assert_close(simulator.view(rates[0]).attacker_velocity, ca.horzcat(*expected).full().T, 1e-5)


def test_float32_follows_float64():
    scenario = VARIANTS["weighted"].replace(model=morse())
    thetas, controls = theta_set(scenario, "test", 4), random_controls(scenario)[None]
    double, single = (
        simulator_for(scenario, precision).differentiate(thetas, controls, in_theta=True)
        for precision in ("float64", "float32")
    )
    for name in ("hazard", "controls", "theta"):
        assert_close(getattr(single, name), getattr(double, name), 1e-3)


def test_a_changed_formula_under_the_same_name_has_its_own_kernel():
    scenarios = [SMALL.replace(model=morse(herding)) for herding in (6, 3)]
    controls = random_controls(SMALL)
    costs = [simulate(scenario, controls).cost[0] for scenario in scenarios]
    symbolic_costs = [
        float(episode_cost(s)(controls.ravel(), s.theta_rows([{}]).T)) for s in scenarios
    ]
    assert abs(costs[0] - costs[1]) > 1e-4
    assert costs == pytest.approx(symbolic_costs, abs=1e-8)


def test_a_short_range_push_gets_more_substeps_where_the_packed_swarm_would_shake():
    def scenario(reach):
        return Scenario(
            defenders=1,
            horizon=25,
            model=morse(),
            attacker_start=Start([Group((0, 0, 1), 4)]),
            defender_start=Start(positions=[(30, 0, 0)]),
            prior={"push": 5 * np.exp(0.3 / reach), "reach": reach},
        )

    def last_speed(reach):
        runs = simulate(scenario(reach), np.zeros((25, 1, 3)), trajectories=True)
        return np.abs(runs.states.attacker_velocity[0, -1]).max()

    assert scenario(0.07).substeps == 10 < scenario(0.05).substeps
    assert max(last_speed(0.07), last_speed(0.05)) < 0.1  # Ten substeps leave the second over 0.3.


def test_a_nan_in_an_episode_names_the_term_and_theta():
    scenario, controls = SMALL.replace(model=LOPSIDED), random_controls(SMALL)
    message = "from_defender of model 'lopsided' became NaN .* room = 2.9"
    set_num_threads(2)
    with pytest.raises(ValueError, match=message):
        simulate(scenario, controls, [{}] * 199 + [{"room": 2.9}])
    env = gym.make("SwarmDefense-v0", scenario=scenario)
    env.reset(options={"theta": {"room": 2.9}})
    with pytest.raises(ValueError, match=message):
        env.step(controls[0].ravel())
    env.reset(seed=0)
    assert np.isfinite(env.step(controls[0].ravel())[0]).all()


def test_an_infinite_derivative_names_the_term():
    scenario, controls = SMALL.replace(model=LOPSIDED), random_controls(SMALL)
    assert np.isfinite(simulate(scenario, controls, [{"lift": 0}], gradient=True).gradient).all()
    with pytest.raises(ValueError, match="alone of model 'lopsided' has a derivative that is NaN"):
        ocp.sensitivity(scenario, controls, [{"lift": 0}])


def test_a_runaway_names_the_term():
    scenario = SMALL.replace(model=LOPSIDED)
    with pytest.raises(ValueError, match="alone of model 'lopsided' is too stiff for the step"):
        simulate(scenario, random_controls(SMALL), [{"lift": 100, "boost": 5}])
