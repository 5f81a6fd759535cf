"""The attention network, and the two ways to train it."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from support.common import RANDOM, SCATTERED, SMALL

from swarm_gym import benchmark, load_policy, load_scenario, rl
from swarm_gym.envs.actions import WAYPOINT
from swarm_gym.envs.telling import told_ranges
from swarm_gym.policies.interface import Interface
from swarm_gym.policies.learned.attention import Known, describe, fly, steer
from swarm_gym.policies.rollout import episode_costs
from swarm_gym.rl.training.learner import make_env, make_model
from swarm_gym.scenario import Sensor
from swarm_gym.scenario.theta_sets import theta_set
from swarm_gym.sim.state import Observation

SAMPLED = SCATTERED.replace(coupling="sampled")
TINY = rl.Recipe(
    network="attention",
    observation="state",
    steps=256,
    envs=8,
    group=2,
    width=8,
    focus=True,
    validations=1,
    validation_episodes=8,
)


def env_for(recipe, scenario):
    interface = Interface(recipe.observation, recipe.action)
    env = make_env(recipe, scenario, interface, np.random.default_rng(0), told_ranges(scenario))
    env.seed(0)
    return env


@pytest.fixture(scope="module")
def fight():
    """States of an episode in which both sides have lost agents."""
    episode = benchmark.record_episode("apg", RANDOM, {"lambda_A": 0.09, "sigma_A": 2.5})
    assert 0 < episode.defender_survival[20].sum() < 10
    return Observation(episode.vector[:21:5].astype(float), 100, 10)


def waypoints(seen):
    layer = load_policy("apg", RANDOM)._network.layer
    return steer(layer, describe(np, seen, 45)).reshape(len(seen.vector), -1, 3)


def test_the_waypoints_turn_with_the_scene_and_follow_the_defenders_order(fight):
    random, moved = np.random.default_rng(0), Observation(fight.vector.copy(), 100, 10)
    turn = Rotation.from_rotvec([0.3, -1.1, 2.0]).as_matrix()
    orders = {"attacker": random.permutation(100), "defender": random.permutation(10)}
    for side, order in orders.items():
        getattr(moved, f"{side}_survival")[:] = getattr(fight, f"{side}_survival")[:, order]
        for part in (f"{side}_position", f"{side}_velocity"):
            getattr(moved, part)[:] = getattr(fight, part)[:, order] @ turn
    expected = waypoints(fight)[:, orders["defender"]] @ turn
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(waypoints(moved), expected, atol=1e-7)


def test_destroyed_agents_are_not_attended_to(fight):
    moved = Observation(fight.vector.copy(), 100, 10)
    moved.attacker_position[fight.attacker_survival == 0] = 0.5
    moved.defender_position[fight.defender_survival == 0] = -0.5
    np.testing.assert_allclose(waypoints(moved), waypoints(fight), atol=1e-9)


def test_torch_describes_as_numpy_does(fight):
    tensors = Observation(torch.from_numpy(fight.vector), 100, 10)
    np.testing.assert_allclose(describe(torch, tensors, 45), describe(np, fight, 45), atol=1e-7)


def test_only_a_waypoint_action_keeps_its_target_in_the_box(fight):
    def outward(name, inputs):  # a target 12 out, along the defender's own position
        return np.broadcast_to(np.eye(10)[0] * 10, (*inputs.shape[:-1], 10))

    scenario = load_scenario()
    start = Observation(fight.vector[:1], 100, 10)
    actions = steer(outward, describe(np, start, 45))
    boxed, free = (
        fly(np, outward, start, scenario, kind, Known())[0] for kind in ("waypoint", "acceleration")
    )
    np.testing.assert_array_equal(boxed, WAYPOINT.controls(actions, start, scenario))
    np.testing.assert_allclose(free, (0.6 * start.defender_position).clip(-1, 1), atol=0.01)
    assert np.abs(free - boxed).max() > 0.5


def test_only_the_critic_reads_theta():
    env = env_for(TINY, SAMPLED)
    policy, seen = make_model(TINY, SAMPLED, env, 0, {}).policy, torch.from_numpy(env.reset())
    d0 = [2 * theta["d0"] - 2 for theta in env.get_attr("theta")]
    assert seen[:, 0, -7].tolist() == pytest.approx(d0, abs=1e-6)
    other = torch.cat([seen[..., :-8], -seen[..., -8:]], -1)
    (actions, values, _), (same, changed, _) = (policy(each, True) for each in (seen, other))
    assert torch.equal(actions, same)
    assert (values != changed).all()


def test_focus_brings_costly_theta_and_keeps_each_group_on_one():
    scenario = SAMPLED.replace(coupling="weighted").with_uncertain(["lambda_A"])
    means = []
    for focus in ({}, {"focus": True}, {"focus": True, "focus_power": 2}):
        env, drawn = env_for(rl.Recipe(envs=64, group=2, **focus), scenario), []
        env.reset()
        for _ in range(20):
            for _ in range(scenario.horizon):
                env.step(np.ones((64, 9)))  # the defenders fly off
            drawn.append([theta["lambda_A"] for theta in env.get_attr("theta")])
        assert np.array_equal(*np.reshape(drawn, (-1, 2)).T)
        means.append(np.mean(drawn))
    assert min(np.diff(means)) > 0.002


@pytest.mark.slow
def test_backpropagation_learns_from_scratch_under_sampled_coupling():
    recipe = dataclasses.replace(
        TINY, steps=0, width=32, gradient_steps=50, gradient_batch=8, gradient_rate=1e-2
    )
    scenario = load_scenario("SwarmDefenseSmall-v0").replace(coupling="sampled", effort=0)
    policy = rl.train(scenario, dataclasses.replace(recipe, validation_episodes=128))
    assert policy.training["chosen"]["cost"] < policy.training["curve"][0]["cost"] / 2


@pytest.mark.parametrize("radius", [0, 1.5])
def test_an_untrained_network_holds_its_defenders_at_the_first_radius(radius):
    recipe = rl.BackpropagationRecipe(
        gradient_steps=1, gradient_rate=1e-9, first_radius=radius, validation_episodes=1
    )
    episode = benchmark.record_episode(rl.train(SMALL, recipe), SMALL)
    radii = np.linalg.norm(episode.defender_position[-1], axis=-1)
    assert radii == pytest.approx(radius, abs=0.2)


def test_a_run_resumes_and_its_checkpoint_acts_as_its_last_policy():
    rl.train(SAMPLED, TINY, out="run")
    policy = rl.train(SAMPLED, dataclasses.replace(TINY, steps=512), out="run", resume=True)
    first, *_, last = policy.training["curve"]
    checkpoint = load_policy("run/seed-0/checkpoint.zip", SAMPLED)
    costs = episode_costs(checkpoint, SAMPLED, theta_set(SAMPLED, "validation", 8))
    assert last["steps"] == 512
    assert first["cost"] != last["cost"] == pytest.approx(costs.mean(), rel=1e-3)


@pytest.mark.parametrize(
    "phase", [{}, {"steps": 0, "gradient_steps": 3, "backward_softening": 0.3}]
)
def test_a_network_that_is_told_theta_reads_it_and_is_marked_wherever_it_is_saved(phase):
    rl.train(SCATTERED, dataclasses.replace(TINY, tell_theta=True, **phase), out="run")
    start = gym.make(RANDOM, scenario=SCATTERED).reset(seed=0)[0]
    nominal = SCATTERED.priors.nominal
    for file in ("best.npz", "checkpoint.zip"):
        policy = load_policy(f"run/seed-0/{file}", SCATTERED)
        assert benchmark.compare({"told": policy}, SCATTERED, 2)["results"][0]["told_theta"]
        assert not np.array_equal(policy(start, nominal), policy(start, nominal | {"h0": 2}))
        with pytest.raises(ValueError, match="is told θ"):
            policy(start)
    narrower = SCATTERED.with_uncertain(["d0"])
    moved = policy.on(narrower)
    assert np.array_equal(moved(start, narrower.priors.nominal), policy(start, nominal))
    with pytest.raises(ValueError, match="needs network"):
        rl.Recipe(tell_theta=True)


def test_accelerations_are_for_backpropagation_alone_and_a_checkpoint_keeps_them():
    with pytest.raises(ValueError, match="or steps = 0"):
        dataclasses.replace(TINY, action="acceleration")
    recipe = dataclasses.replace(TINY, action="acceleration", steps=0, gradient_steps=3)
    first, last = rl.train(SAMPLED, recipe, out="run").training["curve"]
    checkpoint = load_policy("run/seed-0/checkpoint.zip", SAMPLED)
    costs = episode_costs(checkpoint, SAMPLED, theta_set(SAMPLED, "validation", 8))
    assert checkpoint.interface.action == "acceleration"
    assert first["cost"] != last["cost"] == pytest.approx(costs.mean(), rel=1e-3)


def test_a_network_with_memory_recalls_what_it_saw_and_trains_as_it_plays():
    scenario = SCATTERED.replace(sensor=Sensor(detection=0.3, noise=1))
    recipe = rl.BackpropagationRecipe(
        memory=True, action="acceleration", gradient_steps=3, width=8, validation_episodes=8
    )
    last = rl.train(scenario, recipe, out="run").training["curve"][-1]
    policy = load_policy("run/seed-0/checkpoint.zip", scenario)
    costs = episode_costs(policy, scenario, theta_set(scenario, "validation", 8))
    assert last["cost"] == pytest.approx(costs.mean(), rel=1e-3)

    env = gym.make(RANDOM, scenario=scenario)
    starts = [env.reset(seed=seed)[0] for seed in (0, 1)]
    later = env.step(np.zeros(9))[0]
    actions = []
    for start in (*starts, starts[0]):
        policy(start)
        actions.append(policy(later))
    assert np.array_equal(actions[0], actions[2])
    assert not np.array_equal(actions[0], actions[1])
