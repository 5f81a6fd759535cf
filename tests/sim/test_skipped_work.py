"""The kernels skip what cannot matter, and no result shows it."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy.special import ndtr
from support.common import RANDOM, SMALL, play, random_controls, scripted_controls
from support.derivatives import check_gradients, some_theta

from evaluate.speed import rivals
from swarm_gym import as_policy, benchmark, load_policy, load_scenario, rl, simulate
from swarm_gym.policies.learned.attention import describe
from swarm_gym.scenario import Constants, Group, Start
from swarm_gym.sim.simulator import simulator_for

# The first group is wiped out while the second is still on its way.
DEADLY = SMALL.replace(
    attackers=20,
    horizon=10,
    attacker_start=Start((Group((3, 0, 1), 1), Group((-1, 7, 0), 1))),
    constants=Constants(lambda_D=20, sigma_D=15, softening=0.5),
    prior={"K2": (4, 6), "h0": (1, 1.2), "sigma_A": (10, 12)},
    coupling="weighted",
)
# The flock starts wider than its ranges, and gathers within them.
GATHERING = SMALL.replace(
    model="boids",
    attackers=20,
    attacker_start=Start((Group((3, 0, 1), 0.9),)),
    constants=Constants(softening=0.3),
    prior={"r_sep": (1.3, 1.5), "w_I": (0.5, 1)},
)


@pytest.mark.parametrize(
    "scenario",
    [
        DEADLY,
        DEADLY.replace(coupling="decoupled"),
        pytest.param(DEADLY.replace(model="boids", prior={}), marks=pytest.mark.slow),
    ],
    ids=["weighted", "decoupled", "boids"],
)
def test_gradients_hold_as_attackers_drop_out(scenario):
    controls, theta = random_controls(scenario), some_theta(scenario)
    states = simulate(scenario, controls, theta, trajectories=True).states
    living = (states.attacker_survival[0] > 0).sum(1)
    assert len(set(living)) > 2
    assert living[-2] == 0
    check_gradients(scenario)


@pytest.mark.parametrize(
    ("coupling", "ramp"), [("decoupled", 0), ("weighted", 0), ("weighted", 0.3)]
)
def test_gradients_hold_for_a_gathered_flock(coupling, ramp):
    constants = dataclasses.replace(GATHERING.constants, ramp=ramp)
    scenario = GATHERING.replace(coupling=coupling, constants=constants)
    states = simulate(scenario, random_controls(scenario), trajectories=True).states
    widths = np.linalg.norm(np.ptp(states.attacker_position[0], axis=1), axis=1)
    assert widths.min() < 0.5 < 2.5 < widths.max()
    check_gradients(scenario)


def test_destroyed_attackers_move_as_in_plain_numpy():
    scenario = load_scenario(RANDOM)
    theta = scenario.priors.nominal
    env = gym.make(RANDOM)
    env.reset(seed=0, options={"theta": theta})
    state = rivals._start(scenario, rivals._Broadcast)
    for held in scripted_controls("cage", RANDOM)[:22].astype(float):
        env.step(held)
        for _ in range(scenario.substeps):
            state = rivals._substep(np, ndtr, rivals._Broadcast, scenario, theta, state, held)
    ours = env.unwrapped.state
    assert 0 < ours.attacker_survival.sum() < 50
    np.testing.assert_array_equal(ours.attacker_survival, state[2] > 1)
    assert ours.attacker_position == pytest.approx(state[0], abs=1e-6)


def test_a_loss_on_destroyed_attackers_has_its_gradient():
    physics = rl.TorchSimulator(DEADLY)
    controls = torch.tensor(random_controls(DEADLY), requires_grad=True)

    def spread(controls):
        return (
            physics.view(physics.run(physics.start({}), controls, {}))
            .attacker_position.square()
            .sum()
        )

    spread(controls).backward()
    nudge = 1e-7 * torch.tensor(random_controls(DEADLY, 1))
    difference = (spread(controls + nudge) - spread(controls - nudge)) / 2
    assert difference.item() == pytest.approx((controls.grad * nudge).sum().item(), rel=1e-4)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_skipping_the_destroyed_and_the_approach_changes_no_gradient_with_luck(precision):
    scenario = load_scenario(RANDOM)
    simulator = simulator_for(scenario, precision)
    thetas = scenario.theta_rows(benchmark.theta_set(RANDOM, "validation", 4))
    controls = scripted_controls("cage", RANDOM)[None]
    luck = simulator.draw_luck([np.random.default_rng(0)] * 4)
    quick = simulator.differentiate(thetas, controls, luck=luck)
    states = simulator.start(thetas)
    of_damage = np.zeros(states.shape)
    simulator.view(of_damage).hazard[:] = 1
    whole = simulator.pull_back(states, thetas, controls, of_damage, False, luck)
    assert quick.controls.any()
    np.testing.assert_array_equal(quick.controls, whole.controls)
    simulator.advance(states, thetas, controls, luck)
    np.testing.assert_array_equal(quick.hazard, simulator.view(states).hazard)


@pytest.mark.parametrize("name", ["apg", "interceptor", "robust"])
def test_scoring_gives_the_cost_of_the_whole_episode(name):
    policy = load_policy(name, RANDOM)
    thetas = benchmark.theta_set(RANDOM, "validation", 8)
    reading_all = as_policy(lambda observations: policy(observations), RANDOM, batched=True)
    assert reading_all.reads_destroyed
    assert not policy.reads_destroyed
    costs = [benchmark.episode_costs(each, RANDOM, thetas) for each in (policy, reading_all)]
    np.testing.assert_array_equal(*costs)
    in_env = play(gym.make(RANDOM), policy, seed=2**62 + 3, options={"theta": thetas[3]})
    assert in_env == pytest.approx(costs[0][3], abs=1e-12)


def test_the_attention_kernel_describes_as_the_arrays_do():
    episode = benchmark.record_episode("apg", RANDOM)
    in_float64 = dataclasses.replace(episode, vector=episode.vector.astype(float))
    assert episode.attacker_survival[20].sum() < 50
    assert describe(np, episode, 45) == pytest.approx(describe(np, in_float64, 45), abs=2e-3)
