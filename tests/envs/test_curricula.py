"""Assigning `scenario` to an environment that is in use."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import RecordEpisodeStatistics
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env as sb3_make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize
from support.common import FLAGSHIP, SMALL, SMALL_TOML, random_controls
from support.shells import Team, each_shell, finish

from swarm_gym.rl import make_vec_env
from swarm_gym.scenario import Group, Sensor, Start

EASIER = SMALL.replace(effort=0.01)
HARDER = SMALL.replace(model="boids", coupling="sampled", prior={"bearing": (0, 3)}, effort=0.05)
LARGER = EASIER.replace(attackers=14, horizon=5)  # the same spaces only with "features"
ACTIONS = random_controls(SMALL)
BATCHES = np.random.default_rng(0).uniform(-1, 1, (30, 3, 9)).astype(np.float32)


def assert_same(ours, theirs):
    assert data_equivalence(ours, theirs, exact=True), (ours, theirs)


def episode(env, seed=1, options=None):
    return [env.reset(seed, options), *finish(env, ACTIONS)]


@pytest.mark.slow
@each_shell
def test_a_scenario_takes_effect_from_the_next_reset(shell):
    env, untouched = shell(SMALL, uncertain=["d0"]), shell(SMALL, uncertain=["d0"])
    for each in (env, untouched):
        each.reset(seed=0)
        each.step(ACTIONS[0].ravel())
    env.env.scenario = HARDER
    assert env.env.scenario == HARDER
    copied = copy.deepcopy(env)
    assert_same(finish(env, ACTIONS), finish(untouched, ACTIONS))
    options = {"theta": {"w_al": 0.3}}
    for each in (env, copied):
        assert_same(episode(each, 1, options), episode(shell(HARDER), 1, options))
    env.env.scenario = SMALL_TOML
    assert_same(episode(env), episode(shell(SMALL)))


@each_shell
@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        (SMALL.replace(defenders=4), "space: defenders is 4, not 3"),
        (SMALL.replace(attackers=12), "space: attackers is 12, not 11"),
        (SMALL.replace(horizon=9), "space: horizon is 9, not 8"),
        (SMALL.replace(attacker_start=Start((Group((500, 0, 0), 1),))), "moves the bounds"),
        (SMALL.replace(prior={"bearing": (0, 1)}), r"changes what info\['theta'\] holds"),
        (None, "scenario must be"),
    ],
)
def test_a_scenario_that_does_not_fit_is_refused(shell, scenario, cause):
    env = shell(SMALL, info="flat")
    with pytest.raises(ValueError, match=cause):
        env.env.scenario = scenario
    assert env.env.scenario == SMALL
    assert_same(episode(env), episode(shell(SMALL, info="flat")))


@each_shell
def test_features_allow_other_attackers_and_horizons(shell):
    env = shell(SMALL, observation="features")
    if shell is Team:
        with pytest.raises(ValueError, match="changes the state space"):
            env.env.scenario = LARGER
    else:
        env.env.scenario = LARGER
        assert_same(episode(env), episode(shell(LARGER, observation="features")))


@pytest.mark.parametrize("mode", AutoresetMode)
def test_each_env_of_a_vector_changes_at_its_own_reset(mode):
    keywords = {"scenario": EASIER, "observation": "features"}
    native = gym.make_vec(FLAGSHIP, 3, autoreset_mode=mode, **keywords)
    sync = SyncVectorEnv([lambda: gym.make(FLAGSHIP, **keywords)] * 3, autoreset_mode=mode)
    changes = {1: HARDER, 10: [LARGER, EASIER, LARGER], 20: EASIER}
    assert_same(native.reset(seed=7), sync.reset(seed=7))
    names, sizes = set(), set()
    for step, actions in enumerate(BATCHES):
        if step in changes:
            for envs in (native, sync):
                envs.set_attr("scenario", changes[step])
        ours = native.step(actions)
        assert_same(ours, sync.step(actions))
        mask = ours[2] if mode == AutoresetMode.DISABLED else np.zeros(3, bool)
        mask = mask | (np.arange(3) == 1) * (step == 2)  # puts one env out of phase
        if mask.any():
            ours = native.reset(options={"reset_mask": mask})
            assert_same(ours, sync.reset(options={"reset_mask": mask}))
        assert native.get_attr("scenario") == sync.get_attr("scenario")
        names |= ours[-1].get("theta", {}).keys()
        sizes.add(tuple(state.attackers for state in native.get_attr("state")))
    assert "w_al" in names
    assert (14, 11, 14) in sizes


@pytest.mark.parametrize("sensor", [None, Sensor(range=4, noise=0.1, delay=2)])
def test_envs_that_keep_changing_scenario_out_of_phase_equal_single_ones(sensor):
    base = EASIER.replace(sensor=sensor, coupling="sampled")
    choices = [
        base.replace(prior={"h0": (2, high)}, effort=effort)
        for high in (2.5, 3, 4)
        for effort in (0.01, 0.02)
    ]
    keywords = {"scenario": base, "action": "waypoint", "tell_theta": True}
    native = gym.make_vec(FLAGSHIP, 3, **keywords)
    sync = SyncVectorEnv([lambda: gym.make(FLAGSHIP, **keywords)] * 3)
    assert_same(native.reset(seed=7), sync.reset(seed=7))
    random = np.random.default_rng(0)
    for actions in BATCHES:
        chosen = [choices[index] for index in random.integers(len(choices), size=3)]
        mask = np.arange(3) == random.integers(3)
        for envs in (native, sync):
            envs.set_attr("scenario", chosen)
        assert_same(*(envs.reset(options={"reset_mask": mask}) for envs in (native, sync)))
        assert_same(native.step(actions), sync.step(actions))


def test_a_stiff_prior_keeps_its_own_substeps_beside_another():
    stiff = [SMALL.replace(prior={"alpha": ends}) for ends in ((400, 450), (460, 500))]
    assert stiff[0].substeps == stiff[1].substeps > SMALL.substeps
    native = gym.make_vec(FLAGSHIP, 2, scenario=SMALL)
    sync = SyncVectorEnv([lambda: gym.make(FLAGSHIP, scenario=SMALL)] * 2)
    for envs in (native, sync):
        envs.set_attr("scenario", stiff)
        envs.reset(seed=0)
    assert_same(native.step(BATCHES[0, :2]), sync.step(BATCHES[0, :2]))


def test_set_attr_reaches_chosen_envs_of_an_sb3_batch():
    keywords = {"scenario": EASIER, "observation": "features"}
    native = make_vec_env(n_envs=3, seed=7, **keywords)
    dummy = DummyVecEnv([lambda: gym.make(FLAGSHIP, **keywords)] * 3)
    dummy.seed(7)
    changes = {1: (LARGER, -2), 9: (HARDER, [0, 1]), 18: (EASIER, None)}
    assert_same(native.reset(), dummy.reset())
    ends = []
    for step, actions in enumerate(BATCHES):
        if step in changes:
            for envs in (native, dummy):
                envs.set_attr("scenario", *changes[step])
        ours = native.step(actions)
        assert_same(ours, dummy.step(actions))
        assert native.reset_infos == dummy.reset_infos
        assert native.get_attr("scenario") == dummy.get_attr("scenario")
        ends.append(ours[2].tolist())
    assert ends[8 + 5 - 1] == [False, True, False]


@pytest.mark.parametrize(
    "make",
    [
        lambda: VecNormalize(VecMonitor(make_vec_env(SMALL, 2))),
        lambda: sb3_make_vec_env(lambda: gym.make(FLAGSHIP, scenario=SMALL), 2),
    ],
)
def test_a_curriculum_reaches_the_envs_that_sb3_trains_on(make):
    model, seen = PPO("MlpPolicy", make(), n_steps=16, batch_size=32, n_epochs=1), []

    def callback(variables, _):
        model.env.env_method("set_wrapper_attr", "scenario", EASIER)
        seen.append("cost" in variables["infos"][0])
        return True

    model.learn(32, callback)
    assert seen == [False] * 8 + [True] * 8
    assert model.env.env_method("get_wrapper_attr", "scenario") == [EASIER] * 2


@pytest.mark.parametrize(
    ("make", "make_again"),
    [(lambda **k: RecordEpisodeStatistics(gym.make(**k)), gym.make), (gym.make_vec, gym.make_vec)],
)
def test_set_wrapper_attr_reaches_the_env_and_its_spec(make, make_again):
    env = make(id=FLAGSHIP, scenario=SMALL, uncertain=["d0"])
    env.set_wrapper_attr("scenario", HARDER)
    assert "w_al" in env.reset()[1]["theta"]
    assert make_again(EnvSpec.from_json(env.spec.to_json())).unwrapped.scenario == HARDER


def test_a_batch_of_several_scenarios_never_passes_for_one():
    envs = gym.make_vec(FLAGSHIP, 2, scenario=SMALL)
    envs.set_attr("scenario", [SMALL, HARDER])
    with pytest.raises(ValueError, match="different scenarios"):
        _ = envs.scenario
    with pytest.raises(ValueError, match="have several"):
        envs.spec.to_json()


def test_a_refused_assignment_to_a_batch_changes_no_env():
    envs, venv = gym.make_vec(FLAGSHIP, 2, scenario=SMALL), make_vec_env(SMALL, 2)
    with pytest.raises(ValueError, match="changes the observation space"):
        envs.set_attr("scenario", [HARDER, LARGER])
    with pytest.raises(ValueError, match="1 entries for 2 envs"):
        envs.set_attr("scenario", [HARDER])
    with pytest.raises(ValueError, match="index must be at most 1"):
        venv.set_attr("scenario", HARDER, [0, 2])
    for each in (envs, venv):
        with pytest.raises(AttributeError, match="Only 'scenario'"):
            each.set_attr("senario", HARDER)
        assert each.scenario == SMALL
