"""Several hits, a moving HVU, other defenders, hidden constants and another law of damage."""

import dataclasses
import json

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy import stats
from support.common import DATA, FLAGSHIP, SMALL, play, random_controls
from support.custom_models import morse
from support.derivatives import check_gradients, some_theta
from support.family import BELL, EVERYTHING, HIDDEN_CONSTANTS, SEVERAL_HITS

import swarm_gym
from swarm_gym import benchmark, load_policy, load_scenario, ocp, rl, simulate, view
from swarm_gym.scenario import Constants, DamageLaw, Sensor, Start
from swarm_gym.scenario.starts import sphere
from swarm_gym.sim.simulator import simulator_for

CASES = json.loads((DATA / "reference-family.json").read_text())
VARIANTS = {
    "everything": EVERYTHING,
    "normal law, decoupled": EVERYTHING.replace(damage=None, coupling="decoupled"),
    "one side takes one hit": EVERYTHING.replace(constants=Constants(defender_hits=2)),
    "constants alone": SMALL.replace(prior=HIDDEN_CONSTANTS | {"bearing": (-1, 1)}),
    "boids": pytest.param(EVERYTHING.replace(model="boids"), marks=pytest.mark.slow),
    "custom model": pytest.param(EVERYTHING.replace(model=morse()), marks=pytest.mark.slow),
    "law with a range": pytest.param(
        EVERYTHING.replace(
            damage=DamageLaw(lambda r, sigma: ca.if_else(r < sigma, 0.5 / (1 + r), 0)),
            constants=dataclasses.replace(EVERYTHING.constants, ramp=1),
        ),
        marks=pytest.mark.slow,
    ),
}
each_variant = pytest.mark.parametrize("scenario", VARIANTS.values(), ids=list(VARIANTS))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_matches_the_reference(case):
    scenario = load_scenario(case["scenario"])
    scenario = scenario.replace(damage=BELL) if "damage" in case["name"] else scenario
    env = gym.make(FLAGSHIP, scenario=scenario)
    env.reset(options={"theta": scenario.priors.nominal | case["theta"]})
    cost = 0
    for step in range(1, 46):
        state = env.unwrapped.state
        action = 0.6 * (sphere(10, 1) - state.defender_position) - 0.5 * state.defender_velocity
        observation, reward, *_, info = env.step(action)
        cost -= reward
        expected = case["after_step"].get(str(step), {})
        for seen in (env.unwrapped.state, view(observation, scenario)) if expected else ():
            found = {
                "hvu_survival": seen.hvu_survival,
                "first_attacker_position": seen.attacker_position[0],
                "first_defender_position": seen.defender_position[0],
                "mean_attacker_survival": seen.attacker_survival.mean(),
                "mean_defender_survival": seen.defender_survival.mean(),
            }
            for name, value in expected.items():
                assert found[name] == pytest.approx(value, abs=1e-6), name
    assert [1 - cost, info["hvu_survival"]] == pytest.approx(
        [case["final_hvu_survival"]] * 2, abs=1e-7
    )


@each_variant
def test_gradients_equal_the_symbolic_models_and_differences(scenario):
    check_gradients(scenario)


@pytest.mark.parametrize("scenario", [SMALL, EVERYTHING], ids=["default", "everything"])
@pytest.mark.parametrize("time", [0, 5, 8])
def test_costates_are_the_costs_derivatives_in_the_state(scenario, time):
    controls, theta = random_controls(scenario), some_theta(scenario)
    runs = simulate(scenario, controls, theta, costates=True, trajectories=True)
    assert runs.costates.shape == runs.states.vector.shape
    assert runs.gradient is None
    # Each entry moves by a share of itself, and downward, so that chances stay within [0, 1].
    state = runs.states.vector[0, time]
    direction = -np.random.default_rng(0).random(state.size) * state
    direction[-1] = 0
    states = state + np.outer([0, 1e-8], direction)
    simulator = simulator_for(scenario)
    simulator.advance(states, theta.repeat(2, 0), controls[None, time:])
    before, after = 1 - simulator.view(states).hvu_survival
    assert (after - before) / 1e-8 == pytest.approx(runs.costates[0, time] @ direction, rel=1e-3)


def test_the_continuous_problem_has_the_kernels_rates():
    theta = some_theta(EVERYTHING)
    controls = random_controls(EVERYTHING)
    state = simulate(EVERYTHING, controls, theta, trajectories=True).states.vector[:, 5]
    named = EVERYTHING.priors.as_dicts(theta)[0]
    problem = ocp.swarm_problem(EVERYTHING)
    symbolic = ca.evalf(problem.dynamics(ca.SX(state[0]), controls[5].ravel(), named))
    rates = simulator_for(EVERYTHING).rates(state, theta, controls[5:6])
    assert rates[0] == pytest.approx(symbolic.full().ravel(), abs=1e-4)


def test_every_shell_and_precision_agrees():
    controls, theta = random_controls(EVERYTHING), some_theta(EVERYTHING)
    (cost,) = simulate(EVERYTHING, controls, theta).cost
    options = {"theta": theta[0]}
    batch = gym.make_vec(FLAGSHIP, 2, scenario=EVERYTHING, precision="float32")
    team = swarm_gym.parallel_env(EVERYTHING)
    batch.reset(options=options)
    team.reset(options=options)
    returns = np.zeros(3)
    for held in controls:
        returns[:2] += batch.step(np.stack([held, held]))[1]
        returns[2] += team.step(dict(zip(team.agents, held, strict=True)))[1]["defender_0"]
    assert -returns == pytest.approx([cost] * 3, rel=1e-3)


@pytest.mark.parametrize("hvu", ["survival", "hazard"])
def test_torch_gives_the_same_cost_gradients_and_observations(hvu):
    controls, theta = random_controls(EVERYTHING), some_theta(EVERYTHING)
    runs = simulate(EVERYTHING, controls, theta, gradient=True, trajectories=True)
    physics = rl.TorchSimulator(EVERYTHING, hvu=hvu)
    plan, rows = (torch.tensor(each, requires_grad=True) for each in (controls, theta))
    state = physics.start(rows)
    for held in plan:
        state = physics.step(state, held[None], rows)
    cost = physics.view(state).hvu_loss.sum()
    cost.backward()
    assert cost.item() == pytest.approx(runs.cost[0], abs=1e-9)
    assert plan.grad.numpy() == pytest.approx(runs.gradient[0], rel=1e-6, abs=1e-10)
    exact = simulator_for(EVERYTHING).differentiate(theta, controls[None], in_theta=True)
    assert rows.grad.numpy() == pytest.approx(runs.survival * exact.theta, rel=1e-6, abs=1e-10)
    seen = simulator_for(EVERYTHING).observe(runs.states.vector[:, -1]).vector
    assert physics.observe(state).detach().numpy() == pytest.approx(seen, abs=1e-6)


# One attacker that never moves, beside a defender that it cannot harm.
DUEL = SMALL.replace(
    attackers=1,
    defenders=1,
    coupling="sampled",
    constants=Constants(K1=0, lambda_D=1, attacker_hits=3),
    attacker_start=Start(positions=[(9, 0, 0)]),
    defender_start=Start(positions=[(9, 1, 0)]),
    prior={"alpha_h": 0, "lambda_A": 0},
)
DUEL_RATE = stats.norm.cdf(-1 / 2)


def test_under_sampled_coupling_the_nth_hit_destroys():
    runs = simulate(DUEL, np.zeros(DUEL.control_shape), [{}] * 4000, trajectories=True)
    survival = runs.states.attacker_survival[..., 0]
    assert np.isin(survival, (0, 1)).all()
    expected = stats.poisson.cdf(2, DUEL_RATE * np.arange(9))
    assert survival.mean(0) == pytest.approx(expected, abs=0.025)


def test_new_luck_remembers_the_damage_so_far():
    envs = gym.make_vec(FLAGSHIP, 4000, scenario=DUEL)
    envs.reset(seed=0)
    for _ in range(6):
        envs.step(np.zeros((4000, 3)))
    survivor = next(state for state in envs.state if state.attacker_survival[0])
    envs.reset(options={"state": survivor.without_luck()})
    envs.step(np.zeros((4000, 3)))
    survival = view(envs.step(np.zeros((4000, 3)))[0], DUEL).attacker_survival
    at_6, at_8 = stats.poisson.cdf(2, DUEL_RATE * np.array([6, 8]))
    assert survival.mean() == pytest.approx(at_8 / at_6, abs=0.025)


@pytest.mark.parametrize("coupling", ["weighted", "sampled"])
def test_a_saved_state_goes_on_exactly_and_only_where_it_means_the_same(coupling):
    scenario = EVERYTHING.replace(coupling=coupling)
    env, other = (gym.make(FLAGSHIP, scenario=scenario) for _ in range(2))
    controls = random_controls(scenario)
    env.reset(seed=0)
    for held in controls[:5]:
        env.step(held)
    state = env.unwrapped.state
    other.reset(options={"state": state, "theta": env.unwrapped.theta})
    for held in controls[5:]:
        np.testing.assert_equal(other.step(held), env.step(held))
    with pytest.raises(ValueError, match="read-only"):
        state.attacker_survival[0] = 0
    with pytest.raises(ValueError, match="attacker_hits"):
        gym.make(FLAGSHIP, scenario=SMALL).reset(options={"state": state})


@pytest.mark.parametrize(("thrust", "drag"), [(1, 1), (0.8, 0), (0.5, 0.2), (8, 6)])
def test_scripted_defenders_and_waypoints_keep_their_posts_by_a_moving_hvu(thrust, drag):
    constants = Constants(defender_thrust=thrust, defender_drag=drag)
    scenario = SMALL.replace(horizon=25, hvu_velocity=(0.3, -0.2, 0.1), constants=constants)
    cage = benchmark.record_episode("cage", scenario)
    assert cage.defender_position[-1] == pytest.approx(sphere(3, 1), abs=1e-3)
    held = benchmark.record_episode("hold", scenario).defender_velocity[-1]
    assert held == pytest.approx(np.tile(scenario.hvu_velocity, (3, 1)), abs=0.01)

    env = gym.make(FLAGSHIP, scenario=scenario, action="waypoint")
    physics = rl.TorchSimulator(scenario)
    env.reset(options={"theta": scenario.priors.nominal})
    state = physics.start({})
    waypoints = sphere(3, 1) / 6
    for _ in range(25):
        env.step(waypoints)
        state = physics.step(state, physics.track(state, waypoints[None]), {})
    assert env.unwrapped.state.defender_position == pytest.approx(sphere(3, 1), abs=1e-3)
    assert physics.view(state).defender_position[0].numpy() == pytest.approx(sphere(3, 1), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("coupling", ["weighted", "sampled"])
def test_solvers_and_online_controllers_beat_the_cage(coupling):
    double_integrator = Constants(**SEVERAL_HITS, defender_drag=0, defender_thrust=0.8)
    scenario = EVERYTHING.replace(coupling=coupling, constants=double_integrator, horizon=12)
    plan = ocp.solve_swarm(scenario, search_steps=150, max_iterations=0)
    controllers = {"cage": "cage", "plan": plan, "mpc": "mpc", "replan": "replan"}
    results = benchmark.compare(controllers, scenario, 32, baseline="cage")
    assert all(row["difference_high"] < 0 for row in results["results"][1:])
    assert play(gym.make(FLAGSHIP, scenario=scenario), load_policy("mpc", scenario), seed=0) < 1


@pytest.mark.slow
def test_an_optimum_with_several_settings_is_certified():
    small = load_scenario("SwarmDefenseSmall-v0")
    constants = dataclasses.replace(small.constants, hvu_hits=2, attacker_hits=2, defender_drag=0.5)
    scenario = small.replace(
        constants=constants, hvu_velocity=(0.2, 0, 0), damage=BELL, prior={"lambda_D": (1, 3)}
    )
    plan = ocp.solve_swarm(scenario, ["lambda_D"])
    report = ocp.check(plan)
    assert (report.qualified_verdict, plan.converged) == ("stationary", True)
    assert report.cost > 0.01


def test_sweeps_and_sensitivities_take_hidden_constants():
    scenario = EVERYTHING.with_uncertain(["lambda_D"])
    controls = random_controls(scenario)
    (curve,) = ocp.sweep(scenario, {"plan": controls}, points=20)
    slopes = ocp.sensitivity(scenario, controls, {"lambda_D": curve["values"]})["lambda_D"]
    differences = np.gradient(curve["costs"]["plan"], curve["values"])
    assert slopes[1:-1] == pytest.approx(differences[1:-1], rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("coupling", ["weighted", "sampled"])
def test_backpropagation_learns_with_everything_on(coupling):
    sensor = Sensor(range=5, noise=0.1, detection=0.8, delay=1)
    scenario = EVERYTHING.replace(coupling=coupling, sensor=sensor, horizon=12)
    recipe = rl.Recipe(
        network="attention",
        observation="state",
        steps=0,
        gradient_steps=100,
        gradient_rate=1e-2,
        validation_episodes=128,
    )
    policy = rl.train(scenario, recipe, out="run")
    rivals = benchmark.compare({"apg": policy, "cage": "cage"}, scenario, 256, baseline="cage")
    assert rivals["results"][0]["difference_high"] < 0


@pytest.mark.slow
def test_a_guided_policy_trains_with_everything_on():
    scenario = EVERYTHING.replace(sensor=Sensor(range=5, noise=0.1, delay=1))
    ocp.solve_swarm(scenario, search_steps=20, max_iterations=0, checkpoint="plan.npz")
    recipe = rl.Recipe(guide="plan.npz", steps=0, gradient_steps=40, validation_episodes=128)
    policy = rl.train(scenario, recipe, out="run")
    assert policy.training["chosen"]["cost"] < policy.training["curve"][0]["cost"]
