"""`compare` equals the user's own plain loop on the same episodes, whatever the wrappers."""

import copy
import sys
import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import supersuit
import torch
from gymnasium import wrappers
from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)
from support.common import FLAGSHIP, SMALL, SMALL_TOML, run_python

from swarm_gym import as_policy, benchmark, load_policy, parallel_env, rl, simulate
from swarm_gym.jobs import make_executor

pytestmark = pytest.mark.filterwarnings("error::swarm_gym.scenario.shipped.DefenderWarning")

EPISODES = 5
THETAS = benchmark.theta_set(SMALL, "test", EPISODES)


def make(scenario=SMALL, **keywords):
    return gym.make(FLAGSHIP, scenario=scenario, **keywords)


def scored(controller, scenario=SMALL, episodes=EPISODES, **keywords):
    results = benchmark.compare({"mine": controller}, scenario, episodes, **keywords)
    return results["results"][0]["costs"]


def trained(env, algorithm=A2C, policy="MlpPolicy", **learning):
    """Barely, but with weights large enough for its actions to depend on what it sees."""
    torch.manual_seed(0)
    model = algorithm(policy, env, n_steps=6, policy_kwargs={"net_arch": [8]})
    torch.nn.init.normal_(model.policy.action_net.weight, std=0.3)
    return model.learn(12, **learning)


def own_loop(model, env):
    """Episode i plays in env i of a VecEnv, and so on in turn."""
    env = env if isinstance(env, VecEnv) else DummyVecEnv([lambda: env])
    costs = []
    for index, theta in enumerate(THETAS):
        row = index % env.num_envs
        env.set_options({"theta": theta})
        observations, state, ended = env.reset(), None, np.zeros(env.num_envs, bool)
        while not ended[row]:
            actions, state = model.predict(observations, state, deterministic=True)
            observations, _, ended, infos = env.step(actions)
        costs.append(1 - infos[row]["hvu_survival"])
    return pytest.approx(costs, rel=1e-4)


class Repeat(gym.Wrapper):
    def step(self, action):
        for _ in range(3):
            *outcome, info = self.env.step(action)
            if outcome[2]:
                break
        return *outcome, info


class Smoothed(gym.ActionWrapper):
    def reset(self, **keywords):
        self.last = 0
        return super().reset(**keywords)

    def action(self, action):
        self.last = 0.7 * self.last + 0.3 * action
        return self.last


class WithReward(gym.Wrapper):
    """As meta-learners have it: the last reward stands in the observation."""

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation + np.float32(100 * reward), reward, *rest


class VecScaled(VecEnvWrapper):
    def __init__(self, venv):
        super().__init__(venv)
        self.scales = np.linspace(0.3, 0.6, venv.num_envs)[:, None]

    def reset(self):
        return self.venv.reset()

    def step_async(self, actions):
        self.venv.step_async(self.scales * actions)

    def step_wait(self):
        return self.venv.step_wait()


def observing(function):
    return lambda env: wrappers.TransformObservation(env, function, env.observation_space)


def timed(env):
    """Its closure holds the env, which a copy must replace too."""
    return observing(lambda seen: seen * np.float32(1 + env.unwrapped.state.time))(env)


SINGLE = {
    "action": lambda env: wrappers.TransformAction(env, lambda a: -0.5 * a, env.action_space),
    "observation": observing(lambda seen: seen[::-1]),
    "clip": observing(lambda seen: seen.clip(-2, 2)),
    "closure": timed,
    "frames": lambda env: wrappers.FrameStackObservation(env, 3),
    "delay": lambda env: wrappers.DelayObservation(env, 2),
    "repeat": Repeat,
    "filter": Smoothed,
    "reward": WithReward,
    "rescale": lambda env: wrappers.RescaleAction(env, -0.5, 3),
    "several": lambda env: wrappers.FrameStackObservation(Repeat(Smoothed(env)), 2),
}
VECTORISED = {
    "alone": lambda envs: envs,
    "normalised": VecNormalize,
    "stacked": lambda envs: VecNormalize(VecFrameStack(VecMonitor(envs), 2)),
    "own": VecScaled,
}


def frozen(model):
    if normaliser := model.get_vec_normalize_env():
        normaliser.training = False
    return model.get_env()


@pytest.mark.parametrize("single", SINGLE)
@pytest.mark.parametrize("vectorised", VECTORISED)
def test_a_live_model_plays_through_its_wrappers(single, vectorised):
    envs = DummyVecEnv([lambda: Monitor(SINGLE[single](make(action="waypoint")))] * 2)
    model = trained(VECTORISED[vectorised](envs))
    assert scored(model) == own_loop(model, frozen(model))


@pytest.mark.parametrize("vectorised", VECTORISED)
def test_so_it_does_on_our_batched_env(vectorised):
    envs = rl.make_vec_env(SMALL, 3, observation="features", reward="log_hazard")
    model = trained(VECTORISED[vectorised](envs))
    assert scored(model) == own_loop(model, frozen(model))


@pytest.mark.slow
def test_and_on_envs_in_other_processes():
    envs = SubprocVecEnv([lambda: Monitor(SINGLE["action"](timed(make())))] * 2, "spawn")
    try:
        model = trained(VecNormalize(envs))
        assert scored(model) == own_loop(model, frozen(model))
    finally:
        envs.close()


@pytest.mark.parametrize("single", SINGLE)
def test_wrap_says_what_a_saved_model_a_bare_policy_or_a_function_was_trained_on(single):
    wrap = SINGLE[single]
    model = trained(wrap(make(action="waypoint")))
    model.save("model.zip")
    expected = own_loop(model, model.get_env())
    assert scored(load_policy("model.zip", SMALL, wrap=wrap)) == expected
    assert scored(as_policy(model.policy, SMALL, wrap=wrap)) == expected
    for batched in (False, True):
        stated = {"wrap": wrap, "action": "waypoint", "batched": batched}
        function = as_policy(lambda seen: model.predict(seen, None, None, True)[0], SMALL, **stated)
        assert scored(function) == expected


def test_wrap_may_return_a_vec_env_whose_statistics_then_stay_frozen(cli):
    model = trained(VecNormalize(VecFrameStack(rl.make_vec_env(SMALL, 2), 2)))
    model.save("model.zip")
    model.get_env().save("kept.pkl")
    Path("stacking.py").write_text(
        "from stable_baselines3.common.vec_env import *\n"
        "stack = lambda env: VecFrameStack(DummyVecEnv([lambda: env]), 2)\n"
        "wrap = lambda env: VecNormalize.load('kept.pkl', stack(env))\n"
        "fresh = lambda env: VecNormalize(stack(env))\n"
    )
    line = "evaluate", "model.zip", "cage", "--scenario", SMALL_TOML, "--episodes", EPISODES
    assert "--wrap MODULE:FUNCTION" in cli(*line, code=2).err
    assert "has no statistics" in cli(*line, "--wrap", "stacking:fresh", code=2).err
    printed = cli(*line, "--wrap", "stacking:wrap", "--out", "out").out
    assert "through VecNormalize, VecFrameStack" in printed
    costs = benchmark.load_results("out/results.json")["results"][0]["costs"]
    assert costs == own_loop(model, frozen(model))
    del sys.modules["stacking"]


def test_a_clip_above_a_normaliser_is_played_or_refused_and_never_dropped():
    normalised = wrappers.NormalizeObservation(make())
    env = SINGLE["clip"](observing(lambda seen: 5 * seen)(normalised))
    model = trained(env)
    model.save("model.zip")
    costs = scored(model), scored(as_policy(model, SMALL, normaliser=env))
    normalised.update_running_mean = False
    assert costs[0] == costs[1] == own_loop(model, env)
    with pytest.raises(ValueError, match=r"more than one plain normaliser.*wrap="):
        load_policy("model.zip", SMALL, normaliser=env)


def test_recurrent_models_dict_observations_and_discrete_actions_need_nothing():
    def in_a_dict(env):
        space = gym.spaces.Dict(state=env.observation_space)
        return wrappers.TransformObservation(env, lambda seen: {"state": seen}, space)

    def discrete(env):
        return wrappers.TransformAction(env, lambda a: np.full(9, a - 1), gym.spaces.Discrete(3))

    models = {
        Repeat: trained(Repeat(make()), RecurrentPPO, "MlpLstmPolicy"),
        in_a_dict: trained(in_a_dict(make()), policy="MultiInputPolicy"),
        discrete: DQN("MlpPolicy", discrete(make()), buffer_size=10, seed=0),
    }
    for wrap, model in models.items():
        expected = own_loop(model, model.get_env())
        assert scored(model) == expected
        assert scored(as_policy(model, SMALL, wrap=wrap)) == expected


def test_wrappers_around_the_pettingzoo_env_are_played_too():
    def wrap(team):
        return supersuit.frame_stack_v1(team, 2)

    def vectorised(team):
        rows = supersuit.pettingzoo_env_to_vec_env_v1(wrap(team))
        return supersuit.concat_vec_envs_v1(rows, 2, base_class="stable_baselines3")

    spaces = {"observation": "features", "action": "waypoint"}
    model = trained(vectorised(parallel_env(SMALL, **spaces)))
    team = wrap(parallel_env(SMALL, **spaces))
    expected = []
    for theta in THETAS:
        seen, _ = team.reset(options={"theta": theta})
        while team.agents:
            acted = {
                name: model.predict(each, deterministic=True)[0] for name, each in seen.items()
            }
            seen, *_, infos = team.step(acted)
        expected.append(1 - infos["defender_0"]["hvu_survival"])
    given = [
        as_policy(each, SMALL, wrap=wrapping, observation="features")
        for each in (model.policy, [model.policy] * 3)
        for wrapping in (wrap, vectorised)
    ]
    for controller in (model, *given):
        assert scored(controller) == pytest.approx(expected, rel=1e-4)


def test_a_live_models_env_says_what_wrap_is_given_where_its_own_spaces_do_not():
    def wrap(env):
        return SINGLE["frames"](SINGLE["rescale"](env))

    model = trained(wrap(make(action="waypoint", observation="features")))
    assert scored(as_policy(model, SMALL, wrap=wrap)) == own_loop(model, model.get_env())


def test_a_function_gets_the_rows_of_a_gymnasium_vector_env_whatever_their_space():
    def paired(env):
        space = gym.spaces.Tuple([env.observation_space, gym.spaces.Discrete(2)])
        return wrappers.TransformObservation(env, lambda seen: (seen, 1), space)

    def wrap(env):
        return gym.vector.SyncVectorEnv([lambda: paired(copy.deepcopy(env))] * 2)

    policy = as_policy(lambda pair: -0.1 * pair[1] * pair[0][:9], SMALL, wrap=wrap)
    assert scored(policy) == pytest.approx(scored(lambda seen: -0.1 * seen[:9]), rel=1e-6)


@pytest.mark.parametrize("scenario", [SMALL.replace(coupling="sampled"), SMALL.replace(effort=0.1)])
def test_wrapped_episodes_have_the_luck_the_replay_and_the_stress_of_any_others(scenario):
    class Curriculum(gym.Wrapper):
        def reset(self, **_):
            self.unwrapped.scenario = scenario.replace(prior={"lambda_A": 0.01})
            return self.env.reset(options={"theta": {"d0": 1}})

    plain = load_policy("interceptor", scenario)
    rows = {"plain": plain, "wrapped": as_policy(plain, wrap=Curriculum)}
    first, second = benchmark.compare(rows, scenario, 3, stress=True)["results"]
    assert second["costs"] == pytest.approx(first["costs"], rel=1e-9)
    assert second["loss"] == pytest.approx(first["loss"], rel=1e-9)
    for change, score in first["stress"].items():
        assert second["stress"][change] == pytest.approx(score, rel=1e-9)
    episodes = [benchmark.record_episode(each, episode=2) for each in rows.values()]
    assert np.array_equal(episodes[0].vector, episodes[1].vector)
    assert np.array_equal(episodes[0].controls, episodes[1].controls)


def test_the_replay_of_a_wrapped_model_has_the_controls_that_reached_the_env():
    model = trained(VecScaled(DummyVecEnv([lambda: Repeat(make(action="waypoint"))] * 2)))
    episode = benchmark.record_episode(model, SMALL, episode=3)
    assert episode.cost == pytest.approx(scored(model)[3], rel=1e-6)
    replayed = simulate(SMALL, episode.controls, [episode.theta]).cost[0]
    assert replayed == pytest.approx(episode.cost, rel=1e-6)


def test_scoring_from_a_callback_leaves_training_and_its_logs_as_they_were():
    class Scoring(BaseCallback):
        def _on_step(self):
            return bool(scored(self.model))

    def noise(seen):
        return seen + np.float32(np.random.normal() + torch.randn(()).item())  # noqa: NPY002

    def weights(log, callback):
        env = VecNormalize(DummyVecEnv([lambda: observing(noise)(Monitor(make(), log))]))
        model = PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1, seed=0)
        weights = model.learn(16, callback).policy.parameters_to_vector()
        return weights.tolist(), len(Path(f"{log}.monitor.csv").read_text().splitlines())

    assert weights("scored", Scoring()) == weights("alone", None)


def test_a_wrapper_that_shows_theta_is_marked_as_told():
    def telling(env):
        return observing(lambda seen: seen + np.float32(env.unwrapped.theta["d0"]))(env)

    told = make(tell_theta=True)
    models = {"own": telling(make()), "ours": Repeat(told), "blind": Repeat(make())}
    models = {name: trained(env) for name, env in models.items()}
    rows = benchmark.compare(models, SMALL, EPISODES)["results"]
    assert [row["told_theta"] for row in rows] == [True, True, False]
    assert rows[1]["costs"] == own_loop(models["ours"], Repeat(told))


class Noisy:
    def __init__(self):
        self.random = np.random.default_rng(0)

    def act(self, observation):
        return self.random.uniform(-1, 1, 9)


class Seldom(Noisy):
    def act(self, observation):
        return np.full(9, float(self.random.random() < 0.01))


@pytest.mark.slow
def test_workers_change_no_score():
    def controllers():
        locked = Noisy()
        locked.lock = threading.Lock()
        wrapped = as_policy(load_policy("cage", SMALL), wrap=Repeat)
        np.random.seed(0)  # noqa: NPY002
        noisy = {
            "noisy": Noisy(),
            "seldom": Seldom(),
            "global": lambda _: np.random.uniform(-1, 1, 9),  # noqa: NPY002
        }
        return noisy | {"locked": locked, "model": model, "wrapped": wrapped}

    model = trained(VecNormalize(DummyVecEnv([lambda: timed(make())] * 3)))
    with make_executor(2) as executor:
        pooled = benchmark.compare(controllers(), SMALL, 70, executor=executor)["results"]
    here = benchmark.compare(controllers(), SMALL, 70)["results"]
    assert [row["costs"] for row in pooled] == [row["costs"] for row in here]


class Ends(gym.Wrapper):
    def step(self, action):
        observation, reward, _, *rest = self.env.step(action)
        return observation, reward, observation[-1] == 3, *rest


def test_what_cannot_be_played_is_refused_with_the_way_out():
    locked = Repeat(make())
    locked.lock = threading.Lock()
    model = trained(make(action="waypoint"))
    refusals = {
        r"cannot be copied.*wrap=": lambda: trained(locked),
        "ends an episode after 3 of 8 steps": lambda: trained(Ends(make())),
        "ends an episode after 3 of 8": lambda: as_policy(model, SMALL, wrap=Ends),
        "the env that it is given": lambda: as_policy(model, SMALL, wrap=lambda _: make()),
        "must return an env": lambda: as_policy(model, SMALL, wrap=lambda _: None),
        r"are \(3, 100\), and the model's": lambda: as_policy(model, SMALL, wrap=SINGLE["frames"]),
        "not 'acceleration'": lambda: as_policy(model, SMALL, wrap=Repeat, action="acceleration"),
        "not both": lambda: as_policy(model, SMALL, wrap=Repeat, normaliser="a.pkl"),
    }
    for cause, controller in refusals.items():
        with pytest.raises(ValueError, match=cause):
            scored(controller())
    with pytest.raises(ValueError, match="not on a default observation"):
        as_policy(model, SMALL, wrap=Repeat)(make().reset()[0])


def test_a_subclass_or_an_algorithm_with_its_own_predict_is_played_by_that():
    class Mirrored(rl.AttentionPolicy):
        def _predict(self, observation, deterministic=False):
            return 0.3 - 30 * super()._predict(observation, deterministic)

    class Halved(PPO):
        def predict(self, *arguments, **keywords):
            actions, state = super().predict(*arguments, **keywords)
            return actions / 2 + 0.1, state

    mirrored = PPO(Mirrored, make(action="waypoint"))
    mirrored.save("model.zip")
    assert scored(mirrored) == scored("model.zip") == own_loop(mirrored, mirrored.get_env())
    halved = Halved(rl.AttentionPolicy, make(action="waypoint"))
    assert scored(halved) == own_loop(halved, halved.get_env())


@pytest.mark.slow
def test_a_model_of_sbx_plays_live_and_saved():
    """In a process of its own, since JAX's threads could deadlock a later test that forks."""
    tests = Path(__file__).parent
    program = f"import sys; sys.path += {[str(tests), str(tests.parent)]}; import test_wrappers"
    run_python("-c", f"{program}; test_wrappers.check_sbx()")


def check_sbx():
    import sbx

    env = make(action="waypoint")
    model = sbx.PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1, seed=0).learn(8)
    model.save("model.zip")
    assert scored(model) == scored("model.zip") == own_loop(model, env)
