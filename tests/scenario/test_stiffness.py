"""No wrong number from a step that is too coarse, or from a start that has no gradient."""

import gymnasium as gym
import numpy as np
import pytest
from support.common import FLAGSHIP, SMALL, random_controls, scripted_controls
from support.custom_models import morse

from swarm_gym import ENV_IDS, Scenario, load_scenario, ocp, set_num_threads, simulate
from swarm_gym.scenario import Constants, Group, Leader, Start
from swarm_gym.scenario.reader import from_table, to_table
from swarm_gym.scenario.theta_sets import theta_set

FINE = 1 / 800
LEADER = Leader([0, 8], [(5, 0, 0), (0, 0, 2)], 2, 1, 6)


def led(gain):
    return Scenario(leaders=[Leader([0], [(0, 0, 0)], gain, 1, 50)])


def huddled(radius):
    groups = Scenario().attacker_start.groups
    return Scenario(attacker_start=Start([Group(group.center, radius) for group in groups]))


@pytest.mark.parametrize(
    ("scenario", "theta"),
    [
        (Scenario(), {"alpha": 5}),
        (Scenario(), {"alpha": 20}),
        (Scenario(step=1), {}),
        (led(150), {}),
        (from_table(to_table(led(350)) | {"format": 1}), {}),
        (huddled(0.05), {}),
    ],
    ids=["alpha 5", "alpha 20", "long step", "leader", "saved leader", "huddled start"],
)
def test_a_stiff_episode_costs_what_a_fine_step_gives(scenario, theta):
    cage = scripted_controls("cage")
    fine = simulate(scenario.replace(step=FINE), cage, [theta]).cost
    assert simulate(scenario, cage, [theta]).cost == pytest.approx(fine, rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("radius", "prior", "theta"),
    [
        (0.3, {"push": 1000, "reach": 0.2}, {}),
        (0.5, {"push": 100, "reach": 1}, {}),
        (0.5, {"push": 1, "reach": 1}, {"push": 100}),
    ],
    ids=["steep", "wide", "outside the prior"],
)
def test_a_users_model_that_bursts_costs_what_a_fine_step_gives(radius, prior, theta):
    start = Start([Group((5, 0, 1), radius)])
    scenario = SMALL.replace(model=morse(), attacker_start=start, prior=prior)
    controls = random_controls(scenario)
    fine = simulate(scenario.replace(step=FINE), controls, [theta]).cost
    assert simulate(scenario, controls, [theta]).cost == pytest.approx(fine, rel=3e-3)


def test_the_stiff_part_of_the_shifted_set_costs_what_a_fine_step_gives():
    scenario, cage = Scenario(), scripted_controls("cage")
    thetas = scenario.priors.as_dicts(theta_set(scenario, "shifted", 256))
    stiff = [theta for theta in thetas if scenario.substeps_for(theta) > 10]
    assert len(stiff) == 7
    fine = simulate(scenario.replace(step=1 / 400), cage, stiff).cost
    assert simulate(scenario, cage, stiff).cost == pytest.approx(fine, rel=1e-3)


def test_the_registered_environments_keep_their_step():
    assert {load_scenario(env_id).substeps for env_id in ENV_IDS} == {10}


@pytest.mark.parametrize("coupling", ["decoupled", "weighted"])
def test_each_episode_of_a_batch_gets_its_own_substeps_on_every_path(coupling):
    set_num_threads(2)
    scenario = SMALL.replace(coupling=coupling, leaders=[LEADER], prior={"K2": 5})
    thetas = [{"K2": 30}, {}, {"K2": 100}, {"K2": 6}] * 8
    substeps = [128, 10, 512, 10]
    controls = random_controls(scenario)
    asked = {"gradient": True, "trajectories": True, "costates": True}
    together = simulate(scenario, controls, thetas, **asked)
    assert (simulate(scenario, controls, thetas).cost == together.cost).all()
    envs = gym.make_vec(FLAGSHIP, len(thetas), scenario=scenario, precision="float64")
    pins = [scenario.priors.nominal | theta for theta in thetas]
    envs.reset(options={"theta": pins})
    seen = envs.step(np.tile(controls[0].ravel(), (len(thetas), 1)))[0]
    for row, count in enumerate(substeps):
        stated = scenario.replace(step=1 / count, prior=thetas[row])
        alone = simulate(stated, controls, **asked)
        for name in ("cost", "gradient", "costates"):
            assert (getattr(together, name)[row :: len(substeps)] == getattr(alone, name)).all()
        assert (together.states.vector[row] == alone.states.vector).all()
        env = gym.make(FLAGSHIP, scenario=scenario, precision="float64")
        env.reset(options={"theta": pins[row]})
        assert (env.step(controls[0].ravel())[0] == seen[row]).all()
        assert (env.unwrapped.state.vector == alone.states.vector[0, 1]).all()


def test_what_is_past_the_limit_is_refused_but_a_saved_scenario_opens():
    scenario, theta = SMALL.replace(prior={"K2": 5}), {"K2": 1e4}
    message = "stiffness of K2 at .*K2 = 10000.* past the limit of 4,096"
    with pytest.raises(ValueError, match=message):
        simulate(scenario, random_controls(SMALL), [{}, theta])
    with pytest.raises(ValueError, match=message):
        gym.make(FLAGSHIP, scenario=scenario).reset(options={"theta": theta})
    saved = from_table(to_table(SMALL.replace(constants=Constants(K2=1e4))))
    with pytest.raises(ValueError, match="stiffness of K2 needs 20,000 substeps"):
        gym.make(FLAGSHIP, scenario=saved)


@pytest.mark.parametrize("horizon", [2, 8, 45])
def test_a_group_of_radius_zero_gives_no_gradient_and_no_plan(horizon, tmp_path):
    point = Start([Group((3, 0, 1), 0)])
    scenario = SMALL.replace(horizon=horizon, coupling="weighted", attacker_start=point)
    controls = random_controls(scenario)
    assert 0 < simulate(scenario, controls).cost[0] < 1
    with pytest.raises(ValueError, match="radius 0"):
        simulate(scenario, controls, gradient=True)
    with pytest.raises(ValueError, match="radius 0"):
        ocp.solve_swarm(scenario, checkpoint="plan.npz")
    assert not (tmp_path / "plan.npz").exists()


@pytest.mark.parametrize("model", ["boids", "potential"])
def test_attackers_that_start_as_one_and_stay_so_have_their_gradient(model):
    scenario = SMALL.replace(model=model, attacker_start=Start([Group((3, 0, 1), 0)]))
    controls, nudge = random_controls(scenario), 1e-6 * random_controls(scenario, 1)
    slope = np.vdot(simulate(scenario, controls, gradient=True).gradient, nudge)
    above, below = (simulate(scenario, controls + sign * nudge).cost[0] for sign in (1, -1))
    assert slope == pytest.approx((above - below) / 2, rel=1e-4)
