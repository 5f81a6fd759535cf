"""`TeamPolicy` behaves as any policy of torch and Stable-Baselines3 does."""

import copy
import math

import gymnasium as gym
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from support.common import FLAGSHIP, SMALL

from swarm_gym.rl import AttentionPolicy, TeamPolicy, make_vec_env
from swarm_gym.sim.kernels.features import feature_count


def policy_and_batch(defenders=3, width=8, count=37):
    torch.manual_seed(0)
    size = feature_count(defenders)
    boxes = spaces.Box(-10, 10, (size,)), spaces.Box(-1, 1, (3 * defenders,))
    policy = TeamPolicy(*boxes, lambda _: 1e-3, width=width, log_std_init=0)
    for parameter in policy.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    observations = torch.randn(count, size)
    observations[:, -1] = torch.rand(count)
    return policy, observations, torch.randn(count, 3 * defenders)


def in_plain_sb3(policy, observations, actions):
    plain = copy.copy(policy)
    plain.action_dist = DiagGaussianDistribution(actions.shape[1])
    return ActorCriticPolicy.evaluate_actions(plain, observations, actions)


def loss_of(results):
    return sum((each.flatten() * torch.arange(len(each)).cos()).sum() for each in results)


def assert_close(ours, theirs, tolerance=1e-5):
    for own, other in zip(ours, theirs, strict=True):
        torch.testing.assert_close(own, other, rtol=0, atol=tolerance * other.abs().max().item())


@pytest.mark.parametrize(("defenders", "width", "count"), [(10, 32, 400), (1, 1, 1)])
def test_its_gaussian_has_sb3s_values_and_gradients(defenders, width, count):
    policy, *batch = policy_and_batch(defenders, width, count)
    ours, theirs = policy.evaluate_actions(*batch), in_plain_sb3(policy, *batch)
    assert_close(ours, theirs)
    parameters = list(policy.parameters())
    assert_close(*(torch.autograd.grad(loss_of(each), parameters) for each in (ours, theirs)), 1e-4)


def test_it_draws_the_actions_that_sb3_would():
    policy, observations, _ = policy_and_batch()
    plain = copy.copy(policy)
    plain.action_dist = DiagGaussianDistribution(9)
    with torch.no_grad():
        torch.manual_seed(1)
        ours = policy(observations)
        torch.manual_seed(1)
        assert_close(ours, ActorCriticPolicy.forward(plain, observations))
    normals = policy.action_dist.distribution, plain.action_dist.distribution
    assert_close(*((each.mean, each.stddev) for each in normals))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
def test_a_traced_or_mapped_policy_follows_its_inputs():
    policy, observations, _ = policy_and_batch()

    def act(batch):
        return policy(batch, deterministic=True)[0]

    policy.requires_grad_(False)
    with torch.no_grad():
        traced = torch.jit.trace(act, torch.zeros_like(observations))
        others = traced(observations), torch.vmap(act)(observations[None])[0]
        assert_close(others, [act(observations)] * 2)


def test_a_hook_on_a_layer_takes_effect():
    policy, observations, _ = policy_and_batch()
    before = policy.predict_values(observations)
    hook = policy.features_extractor.layers["mix"].register_forward_hook(lambda *call: call[2])
    assert_close([policy.predict_values(observations)], [before])
    hook.remove()
    policy.features_extractor.layers["mix"].register_forward_hook(lambda *call: call[2] / 2)
    assert not torch.allclose(policy.predict_values(observations), before)


@pytest.mark.parametrize("policy", [TeamPolicy, AttentionPolicy])
@pytest.mark.parametrize("layout", [{"net_arch": [8]}, {"activation_fn": torch.nn.Tanh}])
def test_another_layout_is_refused_but_a_saved_model_that_lists_one_loads(policy, layout):
    envs = make_vec_env(SMALL, action="waypoint")
    with pytest.raises(ValueError, match=f"cannot take this {next(iter(layout))}"):
        PPO(policy, envs, policy_kwargs=layout)
    model = PPO(policy, envs)
    model.policy_kwargs = layout  # as the releases that ignored it saved it
    model.save("model.zip")
    model.policy.save("policy.pth")
    seen = envs.reset()
    for loaded in (PPO.load("model.zip"), policy.load("policy.pth")):
        assert (
            loaded.predict(seen, deterministic=True)[0]
            == model.predict(seen, deterministic=True)[0]
        ).all()


@pytest.mark.parametrize("observation", ["state", "features"])
def test_on_accelerations_it_flies_to_the_waypoints_that_its_weights_give(observation):
    flying, pointing = (
        gym.make(FLAGSHIP, scenario=SMALL, observation=observation, action=action)
        for action in ("acceleration", "waypoint")
    )
    ours, theirs = PPO(TeamPolicy, flying, seed=0), PPO(TeamPolicy, pointing, seed=0)
    seen, other = flying.reset(seed=0)[0], pointing.reset(seed=0)[0]
    for _ in range(4):
        seen = flying.step(ours.predict(seen, deterministic=True)[0])[0]
        other = pointing.step(theirs.predict(other, deterministic=True)[0])[0]
    assert seen == pytest.approx(other, abs=1e-3)
    assert ours.policy.log_std.exp()[0].item() == pytest.approx(3.6 * math.exp(-2.3))


@pytest.mark.parametrize("track", [True, False])
def test_a_saved_model_acts_as_it_did(track):
    envs = make_vec_env(SMALL)
    model = PPO(TeamPolicy, envs, policy_kwargs={"track": track})
    model.policy_kwargs = {}  # A release that could not track saved no such keyword.
    model.save("model.zip")
    model.policy.save("policy.pth")
    seen = envs.reset()
    actions = model.predict(seen, deterministic=True)[0]
    assert (abs(actions).max() > 0.5) == track
    for loaded in (PPO.load("model.zip"), TeamPolicy.load("policy.pth")):
        assert (loaded.predict(seen, deterministic=True)[0] == actions).all()
