"""The fast paths of training give what torch and Stable-Baselines3 would."""

import copy

import numpy as np
import pytest
import torch
from conftest import SMALL
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.policies import ActorCriticPolicy

from swarm_gym import set_num_threads
from swarm_gym.rl import TeamPolicy, make_vec_env
from swarm_gym.rl.team_ppo import TeamPPO
from swarm_gym.sim.features import feature_count


def policy_and_batch(defenders=3, width=8, count=37, kind=TeamPolicy, **keywords):
    torch.manual_seed(0)
    size = feature_count(defenders)
    boxes = spaces.Box(-10, 10, (size,)), spaces.Box(-1, 1, (3 * defenders,))
    policy = kind(*boxes, lambda _: 1e-3, width=width, log_std_init=0, **keywords)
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


@pytest.mark.parametrize(
    ("defenders", "width", "count"),
    [(10, 32, 400), (1, 1, 1), (3, 13, 32), (2, 61, 33), (4, 128, 5)],
)
def test_the_kernel_has_torchs_values_and_gradients(defenders, width, count):
    policy, *batch = policy_and_batch(defenders, width, count)
    assert policy._kernel_parameters()
    ours, theirs = policy.evaluate_actions(*batch), in_plain_sb3(policy, *batch)
    assert_close(ours, theirs)
    parameters = list(policy.parameters())
    assert_close(*(torch.autograd.grad(loss_of(each), parameters) for each in (ours, theirs)), 1e-4)


def test_the_gradient_ignores_the_number_of_threads():
    (policy, *batch), found = policy_and_batch(count=900), []
    for threads in (1, 3):
        set_num_threads(threads)
        try:
            loss = loss_of(policy.evaluate_actions(*batch))
            found.append(torch.autograd.grad(loss, list(policy.parameters())))
        finally:
            set_num_threads(None)
    assert_close(*found, 0)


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


def test_it_can_be_differentiated_twice_and_by_its_inputs():
    policy, observations, actions = policy_and_batch()
    weight = policy.features_extractor.layers["own"].weight

    def slopes(evaluate):
        loss = loss_of(evaluate(policy, observations, actions))
        (first,) = torch.autograd.grad(loss, weight, create_graph=True)
        inputs = observations.clone().requires_grad_()
        by_inputs = torch.autograd.grad(loss_of(evaluate(policy, inputs, actions)), inputs)
        return *torch.autograd.grad(first.square().sum(), weight), *by_inputs

    assert_close(slopes(TeamPolicy.evaluate_actions), slopes(in_plain_sb3), 1e-4)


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


class Halved(TeamPolicy):
    def extract_features(self, obs, features_extractor=None):
        return super().extract_features(obs) / 2


@pytest.mark.parametrize("change", ["subclass", "unshared", "head", "hook", "double"])
def test_a_users_changes_to_the_policy_take_effect(change):
    keywords = {"subclass": {"kind": Halved}, "unshared": {"share_features_extractor": False}}
    policy, *batch = policy_and_batch(**keywords.get(change, {}))
    if change == "head":
        policy.value_net = torch.nn.Linear(policy.features_dim, 1)
    if change == "hook":
        policy.features_extractor.layers["mix"].register_forward_hook(lambda *call: call[2] / 2)
        assert not torch.allclose(
            policy.predict_values(batch[0]), policy_and_batch()[0].predict_values(batch[0])
        )
    if change == "double":
        policy.log_std.data = policy.log_std.data.double()
    assert not policy._kernel_parameters()
    assert_close(policy.evaluate_actions(*batch), in_plain_sb3(policy, *batch))


def test_a_nan_is_not_lost_in_the_kernel():
    policy, observations, _ = policy_and_batch()
    observations[1, 7] = np.nan
    actions, values, _ = policy(observations)
    assert actions.isnan().any(1).nonzero().tolist() == [[1]]
    assert values.isnan().flatten().nonzero().tolist() == [[1]]


def test_our_update_is_ppos():
    def trained(algorithm):
        envs = make_vec_env(SMALL, 4, observation="features", action="waypoint")
        settings = {"n_steps": 20, "batch_size": 40, "n_epochs": 3, "ent_coef": 0.01, "seed": 0}
        return algorithm(TeamPolicy, envs, 3e-3, **settings, device="cpu").learn(80)

    ours, stock = trained(TeamPPO), trained(PPO)
    assert_close(ours.policy.parameters(), stock.policy.parameters(), 1e-3)
    logged = dict(stock.logger.name_to_value)
    assert logged["train/clip_fraction"] > 0
    assert dict(ours.logger.name_to_value) == pytest.approx(logged, rel=1e-3)
