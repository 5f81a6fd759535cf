"""What is scored is what the user meant: its scenario, its memory, and the policy itself."""

import functools

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC
from support.common import DATA, FLAGSHIP, RANDOM, SMALL

from swarm_gym import as_policy, benchmark, load_plan, load_policy, load_scenario, rl
from swarm_gym.scenario import Group, Start

SMALL_ID = "SwarmDefenseSmall-v0"


def scored(controller, scenario=SMALL, **keywords):
    return benchmark.compare({"mine": controller}, scenario, 3, **keywords)["results"][0]["costs"]


def still(observation):
    return np.zeros(30)


def test_controllers_play_the_scenario_that_they_were_made_for():
    declared = as_policy(still, RANDOM)
    assert benchmark.compare({"mine": declared, "cage": "cage"}, episodes=2)["env"] == RANDOM
    assert as_policy(declared).scenario == load_scenario(RANDOM)
    assert "azimuth_1" in benchmark.record_episode(declared).theta
    # A nominal plan is still scored on the whole prior.
    assert (
        benchmark.compare({"mine": load_plan("nominal", SMALL_ID)}, episodes=2)["env"] == SMALL_ID
    )
    with pytest.raises(ValueError, match=f"mine for {RANDOM}, plan for {FLAGSHIP}"):
        benchmark.compare({"mine": declared, "plan": load_plan("robust")})


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", ["evaluate --episodes 2", "sweep --points 2", "sensitivity --samples 2"]
)
def test_the_commands_take_a_plans_scenario_from_its_file(cli, command):
    load_plan("robust", SMALL_ID).save("plan.npz")
    name, *options = command.split()
    assert cli.json(name, "plan.npz", *options)["scenario"]["attackers"] == 12


class Agent:
    def __init__(self):
        self.steps = 0

    def reset(self):
        self.steps = 0

    def act(self, observation, size=9):
        self.steps += 1
        return np.full(size, np.cos(self.steps))

    __call__ = act


def test_a_method_is_reset_with_its_object():
    expected = scored(Agent())
    assert scored(Agent().act) == expected
    assert scored(type("Plain", (), {"reset": Agent.reset, "act": Agent.act})()) == expected
    assert scored(functools.partial(Agent().act, size=9)) == expected
    shared = as_policy(functools.partial(Agent().act, size=3), SMALL, per_defender=True)
    assert scored(shared) == expected

    class Network(torch.nn.Module):
        reset, act = Agent.reset, Agent.act

        def forward(self, observation):
            return np.ones(9)

    assert scored(Network().act) == scored(Agent) == expected
    with pytest.raises(ValueError, match="both act and forward"):
        scored(Network())

    class Sized(Agent):
        def reset(self, batch_size):
            super().reset()

    with pytest.raises(ValueError, match=r"reset\(batch_size\) needs arguments"):
        as_policy(Sized().act, SMALL)


@pytest.mark.parametrize("name", ["mpc", DATA / "policy-1.npz"])
def test_one_env_of_a_batch_may_begin_again(name):
    first, second = (
        benchmark.record_episode("cage", SMALL, {"d0": d0}).vector for d0 in (0.6, 1.4)
    )
    policy, fresh = (load_policy(name, SMALL) for _ in range(2))
    for step in range(3):
        policy(np.stack([first[step]] * 2))
    for step in range(2):
        action = policy(np.stack([first[3 + step], second[step]]))[1]
        assert action == pytest.approx(fresh(second[step]), abs=1e-6)


def test_the_stress_test_keeps_a_moved_start_within_its_limits():
    start = Start((Group((100, 0, 0), 1),))
    far = SMALL.replace(attacker_start=start, prior={"distance_1": (499.9, 500)})
    (row,) = benchmark.compare({"hold": "hold"}, far, 8, stress=True)["results"]
    assert row["stress"]["groups moved"]["cost"] < 1e-6


def small_env(**keywords):
    return gym.make(FLAGSHIP, scenario=SMALL, **keywords)


@pytest.mark.parametrize("observation", ["state", "features"])
@pytest.mark.parametrize(
    "wrap",
    [
        gym.wrappers.TimeAwareObservation,
        lambda env: gym.wrappers.FrameStackObservation(env, 8),
        lambda env: gym.wrappers.FlattenObservation(gym.wrappers.FrameStackObservation(env, 8)),
    ],
)
def test_the_team_network_refuses_an_observation_with_more_in_it(observation, wrap):
    env = wrap(gym.wrappers.TimeLimit(small_env(observation=observation), 8))
    with pytest.raises(ValueError, match="adds entries or stacks frames"):
        PPO(rl.TeamPolicy, env)


@pytest.mark.parametrize(
    ("algorithm", "network"), [(PPO, "MlpPolicy"), (PPO, rl.TeamPolicy), (SAC, "MlpPolicy")]
)
def test_a_bare_policy_scores_as_its_model(algorithm, network):
    settings = {"buffer_size": 10} if algorithm is SAC else {}
    model = algorithm(network, small_env(action="waypoint"), seed=0, **settings)
    expected = scored(model)
    model.policy.save("policy.pth")
    torch.save(model.policy, "whole.pt")
    assert scored(as_policy(model.policy, SMALL, normaliser="none")) == expected
    assert scored(load_policy("whole.pt", SMALL, normaliser="none")) == expected
    torch.save(model.policy.state_dict(), "weights.pt")
    for name in ("policy.pth", "weights.pt"):
        with pytest.raises(ValueError, match=f"{name}: it does not name the class"):
            load_policy(name, SMALL, normaliser="none")


@pytest.mark.parametrize("network", [rl.TeamPolicy, rl.AttentionPolicy])
def test_a_zip_that_lists_a_layout_which_our_policy_ignored_still_plays(network):
    model = PPO(network, small_env(action="waypoint"), seed=0)
    model.policy_kwargs = {"net_arch": [7], "ortho_init": True, "features_extractor_kwargs": {}}
    model.save("model.zip")
    assert scored("model.zip") == scored(model)


@pytest.mark.slow
def test_a_compiled_model_scores_as_it_did():
    model = PPO("MlpPolicy", small_env(), seed=0)
    expected = scored(model)
    model.policy = torch.compile(model.policy, backend="eager")
    model.save("model.zip")
    assert scored(model) == scored("model.zip") == expected
    assert scored(as_policy(model.policy, SMALL, normaliser="none")) == expected


def test_torchs_default_precision_changes_nothing(request):
    def results():
        recipe = rl.Recipe(steps=64, envs=8, width=8, validations=1, validation_episodes=2)
        physics = rl.TorchSimulator(SMALL)
        thetas = physics.thetas([{}])
        state = physics.step(physics.start(thetas), torch.zeros(1, 3, 3), thetas)
        return scored(DATA / "checkpoint-1.zip"), scored(rl.train(SMALL, recipe)), state.tolist()

    expected = results()
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    torch.set_default_dtype(torch.float64)
    assert results() == expected
    assert torch.get_default_dtype() == torch.float64
