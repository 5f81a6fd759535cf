"""Any policy scores in `compare` what it scores in the env that it was written for."""

import base64
import re
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import supersuit
import torch
from stable_baselines3 import A2C
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize
from support.common import FLAGSHIP, SMALL, SMALL_TOML

from swarm_gym import as_policy, load_policy, parallel_env, view
from swarm_gym.benchmark import compare, ranking_table, theta_set, write_report
from swarm_gym.jobs import make_executor
from swarm_gym.rl import make_vec_env

pytestmark = pytest.mark.filterwarnings("error::swarm_gym.scenario.shipped.DefenderWarning")

AGENTS = ["defender_0", "defender_1", "defender_2"]
each_observation = pytest.mark.parametrize("observation", ["state", "features"])


def scored(defender, scenario=SMALL, **keywords):
    return compare({"mine": defender}, scenario, 3, **keywords)["results"][0]["costs"]


def costs_in(env, act, scenario=SMALL, rel=1e-12):
    """What a user's own loop gets on the same θ. `act` sees the env too."""
    costs = []
    for theta in theta_set(scenario, "test", 3):
        observation, _ = env.reset(options={"theta": theta})
        costs.append(0)
        for _ in range(scenario.horizon):
            observation, reward, *_ = env.step(act(observation))
            costs[-1] -= reward["defender_0"] if isinstance(reward, dict) else reward
    return pytest.approx(costs, rel=rel)


def team_costs(acts, scenario=SMALL, rel=1e-12, **spaces):
    def act(observations):
        return {name: acts[name](seen) for name, seen in observations.items()}

    return costs_in(parallel_env(scenario, **spaces), act, scenario, rel)


@each_observation
@pytest.mark.parametrize("action", ["acceleration", "waypoint"])
@pytest.mark.parametrize("batched", [False, True])
def test_a_function_scores_as_in_its_own_env(observation, action, batched):
    shapes = set()

    def act(seen):
        shapes.add(seen.shape[:-1])
        return -0.1 * seen[..., :9]

    spaces = {"observation": observation, "action": action}
    costs = scored(as_policy(act, SMALL, batched=batched, **spaces))
    assert shapes == {(3,) if batched else ()}
    assert costs == costs_in(gym.make(FLAGSHIP, scenario=SMALL, **spaces), act)


@each_observation
@pytest.mark.parametrize("batched", [False, True])
def test_defenders_score_as_in_the_pettingzoo_env(observation, batched):
    spaces = {"observation": observation, "action": "waypoint"}
    acts = {name: lambda seen, k=k: 0.1 * seen[..., k : k + 3] for k, name in enumerate(AGENTS)}
    shared = as_policy(acts[AGENTS[0]], SMALL, per_defender=True, batched=batched, **spaces)
    assert scored(shared) == team_costs(dict.fromkeys(AGENTS, acts[AGENTS[0]]), **spaces)
    for given in (dict(reversed(acts.items())), list(acts.values())):
        own = as_policy(given, SMALL, batched=batched, **spaces)
        assert scored(own) == team_costs(acts, **spaces)


class Summing:
    def reset(self):
        self.total = 0

    def __call__(self, seen):
        self.total = self.total * (seen[..., -1:] > 0) + 0.01 * seen[..., :3]
        return self.total


@pytest.mark.parametrize("batched", [False, True])
def test_each_defender_and_each_env_has_its_own_memory(batched):
    acts = {name: Summing() for name in AGENTS}
    for act in acts.values():
        act.reset()
    policy = as_policy(Summing(), SMALL, per_defender=True, batched=batched)
    assert scored(policy) == team_costs(acts)
    envs = make_vec_env(SMALL, 3)
    envs.set_options([{"theta": theta} for theta in theta_set(SMALL, "test", 3)])
    returns, _ = evaluate_policy(policy, envs, 3, return_episode_rewards=True, warn=False)
    assert -np.array(returns) == team_costs(acts, rel=1e-5)


def trained(env):
    """Barely, but with weights large enough for its actions to depend on what it sees."""
    torch.manual_seed(0)
    model = A2C("MlpPolicy", env, n_steps=6, policy_kwargs={"net_arch": [8]})
    torch.nn.init.normal_(model.policy.action_net.weight, std=0.2)
    return model.learn(12)


def acting(model):
    env = model.get_vec_normalize_env()
    return lambda seen: model.predict(env.normalize_obs(seen) if env else seen, None, None, True)[0]


@each_observation
@pytest.mark.parametrize("wrap", [lambda env: env, VecNormalize], ids=["raw", "normalised"])
def test_a_live_model_scores_as_in_its_own_env_and_is_left_alone(observation, wrap):
    spaces = {"observation": observation, "action": "waypoint"}
    model = trained(wrap(make_vec_env(SMALL, 2, seed=0, **spaces)))
    own, draws = gym.make(FLAGSHIP, scenario=SMALL, **spaces), torch.get_rng_state()
    frozen, before = as_policy(model, SMALL), scored(model)
    assert torch.equal(torch.get_rng_state(), draws)
    assert before == costs_in(own, acting(model), rel=1e-4)
    model.learn(24)
    assert scored(frozen) == before != scored(model)


def test_what_is_stated_of_a_live_model_must_agree_with_its_env():
    env = gym.wrappers.NormalizeObservation(gym.make(FLAGSHIP, scenario=SMALL))
    model = trained(env)
    costs = scored(model), scored(as_policy(model, SMALL, normaliser=env.obs_rms))
    env.update_running_mean = False
    assert costs[0] == costs[1] == costs_in(env, acting(model), rel=1e-4)
    with pytest.raises(ValueError, match="not that of its env"):
        as_policy(model, SMALL, normaliser="none")
    with pytest.raises(ValueError, match="not 'waypoint' as stated"):
        as_policy(model, SMALL, normaliser=env, action="waypoint")
    trained(VecNormalize(make_vec_env(SMALL, 2))).save("model.zip")
    with pytest.raises(ValueError, match="behind a normaliser"):
        scored(A2C.load("model.zip"))


def supersuit_model(scenario, wrap, **spaces):
    team = supersuit.pettingzoo_env_to_vec_env_v1(parallel_env(scenario, **spaces))
    return trained(wrap(supersuit.concat_vec_envs_v1(team, 2, base_class="stable_baselines3")))


@each_observation
@pytest.mark.parametrize("defenders", [1, 3])  # one defender's spaces have the team's shapes
def test_a_model_from_supersuit_is_known_for_one_defenders(observation, defenders):
    spaces = {"observation": observation, "action": "waypoint"}
    scenario = SMALL.replace(defenders=defenders)
    model = supersuit_model(scenario, VecNormalize, **spaces)
    expected = team_costs(dict.fromkeys(AGENTS, acting(model)), scenario, 1e-4, **spaces)
    model.save("model.zip")
    model.get_env().save("vecnormalize.pkl")
    assert scored(model, scenario) == expected
    assert scored("model.zip", scenario) == expected


def test_each_defender_can_have_a_model_with_its_own_normaliser():
    wraps = VecNormalize, lambda env: env, lambda env: VecNormalize(env, clip_obs=0.5)
    models = {name: supersuit_model(SMALL, wrap) for name, wrap in zip(AGENTS, wraps, strict=True)}
    assert scored(models) == team_costs({n: acting(m) for n, m in models.items()}, rel=1e-4)
    models[AGENTS[1]] = supersuit_model(SMALL, wraps[1], action="waypoint")
    with pytest.raises(ValueError, match="must share an observation and an action"):
        scored(models)


def teach(seen, theta):
    return -0.2 * np.expand_dims(theta["d0"], (-1, -2)) * view(seen, SMALL).defender_position


@pytest.mark.parametrize("batched", [False, True])
def test_a_teacher_is_told_each_episodes_theta(batched):
    def teach_one(seen, theta):
        return teach(seen, theta)[..., 0, :]

    env, told = gym.make(FLAGSHIP, scenario=SMALL), {"batched": batched, "told_theta": True}
    expected = costs_in(env, lambda seen: teach(seen, env.theta))
    policy = as_policy(teach, SMALL, **told)
    assert scored(policy) == expected
    assert scored(policy) == costs_in(env, lambda seen: policy(seen, env.theta))
    assert scored(as_policy(teach_one, SMALL, per_defender=True, **told)) == expected
    assert scored(as_policy([teach_one] * 3, SMALL, **told)) == expected
    with pytest.raises(ValueError, match=r"told θ: call it as policy\(obs, env"):
        policy.predict(env.reset()[0])
    with pytest.raises(ValueError, match="lacks"):
        policy(env.reset()[0], {"d0": 1})


def test_a_teacher_is_marked_wherever_it_is_named():
    defenders = {"wise": as_policy(teach, SMALL, told_theta=True), "cage": "cage"}
    results = compare(defenders, SMALL, 4, baseline="wise")
    assert [row["told_theta"] for row in results["results"]] == [True, False]
    page = write_report("out", results, defenders).read_text("utf-8")
    images = re.findall(r'svg\+xml;base64,([^"]+)', page)
    texts = [base64.b64decode(image).decode() for image in images]
    texts += [re.sub(r'base64,[^"]+', "", page), str(ranking_table(results))]
    assert len(texts) == 6  # Each of the two plots is drawn for a phone too.
    for text in texts:
        assert 0 < text.count("wise") == len(re.findall(r"wise (\(|is )told (θ|\\u03b8)", text))
        assert "cage (told" not in text


@pytest.mark.slow
def test_policies_reach_workers_and_the_command_line_whole(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("teacher.py").write_text(
        "from swarm_gym import as_policy\n"
        "act = lambda seen, theta: -0.1 * theta['d0'] * seen[:3]\n"
        f"policy = as_policy(act, {str(SMALL_TOML)!r}, per_defender=True, told_theta=True)\n"
    )
    printed = cli("evaluate", "teacher:policy", "--scenario", SMALL_TOML, "--episodes", 2).out
    assert "teacher:policy (told θ): observation state for each defender" in printed
    direct = sys.modules["teacher"].policy
    with make_executor(2) as executor:
        for policy in (load_policy("teacher:policy", SMALL), direct):
            assert scored(policy, executor=executor) == scored(direct)
    del sys.modules["teacher"]


def forgetful(seen):
    return seen[:3]


forgetful.reset = lambda: None


@pytest.mark.parametrize(
    ("act", "keywords", "cause"),
    [
        ("cage", {}, "use load_policy"),
        (abs, {"observation": "feature"}, "Did you mean 'features'"),
        ([abs] * 2, {}, "2 policies for 3 defenders"),
        ({"defender_0": abs}, {}, "no policy for defender_1, defender_2"),
        (lambda seen: seen[0, :9], {"batched": True}, r"actions must have shape \(3, 9\)"),
        (lambda seen: seen[:9], {"per_defender": True}, r"action must have shape \(3,\)"),
        (forgetful, {"per_defender": True}, "cannot serve several"),
    ],
)
def test_what_cannot_be_a_policy_is_refused(act, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        scored(as_policy(act, SMALL, **keywords))
