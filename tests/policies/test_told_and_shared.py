"""Models that were told θ, and policies on other numbers of agents than they were trained on."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize
from support.common import FLAGSHIP, RANDOM, SMALL

import swarm_gym
from swarm_gym import as_policy, benchmark, load_policy, load_scenario, rl

pytestmark = pytest.mark.filterwarnings("ignore:.*was not made for")
FEWER = SMALL.replace(attackers=7, defenders=2)


def trained(policy, envs, **policy_kwargs):
    model = PPO(policy, envs, 0.01, n_steps=8, batch_size=16, seed=0, policy_kwargs=policy_kwargs)
    return model.learn(32)


def own_cost(model, theta, normalise=lambda observation: observation, **keywords):
    env = gym.make(FLAGSHIP, scenario=SMALL, **keywords)
    observation, cost = env.reset(options={"theta": theta})[0], 0
    for _ in range(SMALL.horizon):
        action = model.predict(normalise(observation), deterministic=True)[0]
        observation, reward, *_ = env.step(action)
        cost -= reward
    return cost


@pytest.mark.parametrize("observation", ["state", "features"])
@pytest.mark.parametrize("normalised", [False, True])
def test_a_model_that_was_told_theta_scores_as_in_its_env_and_is_marked(observation, normalised):
    keywords = {"observation": observation, "action": "waypoint", "tell_theta": True}
    envs = VecNormalize(rl.make_vec_env(SMALL, 2, **keywords), norm_obs=normalised)
    model = trained("MlpPolicy", envs)
    model.save("told.zip")
    envs.save("vecnormalize.pkl")
    # On a narrower prior, θ must keep the scale that it had in training.
    narrower = SMALL.replace(prior={"d0": (1.2, 1.3)})
    results = benchmark.compare({"live": model, "saved": "told.zip"}, narrower, 2)
    (theta,) = benchmark.theta_set(narrower, "test", 1)
    for row in results["results"]:
        assert row["told_theta"]
        expected = own_cost(model, theta, envs.normalize_obs, **keywords)
        assert row["costs"][0] == pytest.approx(expected, rel=1e-4)


def test_a_told_model_is_refused_where_its_parameters_are_missing():
    model = PPO("MlpPolicy", rl.make_vec_env(SMALL.replace(prior={"K1": (4, 6)}), tell_theta=True))
    with pytest.raises(ValueError, match="is told K1, which this scenario lacks"):
        benchmark.compare({"told": model}, SMALL, 2)


@pytest.mark.parametrize(("critic", "actor"), [(False, False), (True, False), (True, True)])
def test_the_attention_network_trains_in_stock_ppo_and_scores_as_in_its_env(critic, actor):
    keywords = {"action": "waypoint", "tell_theta": critic}
    model = trained(rl.AttentionPolicy, rl.make_vec_env(SMALL, 2, **keywords), tell_theta=actor)
    model.save("model.zip")
    bare = as_policy(model.policy, SMALL, normaliser="none")
    forms = {"live": model, "zip": "model.zip", "bare": bare}
    (theta,) = benchmark.theta_set(SMALL, "test", 1)
    expected = own_cost(PPO.load("model.zip"), theta, **keywords)
    for row in benchmark.compare(forms, SMALL, 2)["results"]:
        assert row["told_theta"] == actor
        assert row["costs"][0] == pytest.approx(expected, rel=1e-3)
    if not actor:
        assert len(benchmark.compare(forms, FEWER, 2)["results"]) == 3


def test_an_attention_model_says_that_it_was_trained_on_another_horizon():
    model = PPO(rl.AttentionPolicy, rl.make_vec_env(SMALL, action="waypoint"))
    with pytest.warns(match="What differs: horizon"):
        as_policy(model, SMALL.replace(horizon=SMALL.horizon + 1))


def test_the_attention_network_refuses_what_it_would_misread():
    for keywords in ({}, {"observation": "features", "action": "waypoint"}):
        with pytest.raises(ValueError, match="AttentionPolicy needs"):
            PPO(rl.AttentionPolicy, rl.make_vec_env(SMALL, **keywords))
    envs = rl.make_vec_env(SMALL, 2, action="waypoint")
    with pytest.raises(ValueError, match="AttentionPolicy needs"):
        trained(rl.AttentionPolicy, VecNormalize(envs))
    with pytest.raises(ValueError, match="needs an env that was made with tell_theta"):
        trained(rl.AttentionPolicy, envs, tell_theta=True)


def test_the_shipped_attention_network_defends_with_other_numbers_of_agents():
    other = load_scenario(RANDOM).replace(attackers=60, defenders=14)
    with pytest.warns(match="What differs: attackers, defenders"):
        results = benchmark.compare({"apg": "apg", "cage": "cage"}, other, 32)
    learned, scripted = results["results"]
    assert learned["cost"] < scripted["cost"] / 2


def test_a_model_that_defenders_share_on_features_plays_other_numbers():
    agents = swarm_gym.parallel_env(scenario=SMALL, observation="features")
    spaces = agents.observation_space("defender_0"), agents.action_space("defender_0")
    shared = as_policy(
        PPO.policy_aliases["MlpPolicy"](*spaces, lambda _: 0), SMALL, normaliser="none"
    )
    assert np.isfinite(benchmark.compare({"shared": shared}, FEWER, 2)["results"][0]["cost"])


def test_a_policy_that_cannot_play_other_numbers_says_why():
    with pytest.raises(ValueError, match=r"defenders = 10, not 8\..*The attention network plays"):
        load_policy("ppo", load_scenario().replace(defenders=8))
    model = PPO("MlpPolicy", rl.make_vec_env(SMALL))
    for given in (model, as_policy(model, SMALL)):
        with pytest.raises(ValueError, match=r"keep their sizes\. The attention network plays any"):
            benchmark.compare({"mine": given}, FEWER, 2)
