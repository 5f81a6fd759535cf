import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv
from support.common import ENV_IDS, FLAGSHIP, SMALL

from swarm_gym.envs.vector import SwarmDefenseVectorEnv
from swarm_gym.rl import make_vec_env

each_setting = pytest.mark.parametrize(
    "keywords",
    [
        {"scenario": SMALL},
        {"scenario": SMALL.replace(coupling="sampled", prior={"bearing": (0, 3)})},
        {"scenario": SMALL.replace(effort=0.01), "action": "waypoint"},
        {"scenario": SMALL, "info": "flat", "max_episode_steps": 5},
        {"scenario": SMALL, "max_episode_steps": SMALL.horizon},
        {
            "scenario": SMALL,
            "observation": "features",
            "action": "waypoint",
            "precision": "float32",
        },
    ],
)
ACTIONS = np.random.default_rng(0).uniform(-1, 1, (30, 3, 9)).astype(np.float32)


def assert_same(ours, theirs):
    assert data_equivalence(ours, theirs, exact=True), (ours, theirs)


@each_setting
@pytest.mark.parametrize("mode", AutoresetMode)
def test_equals_sync_vector_env_across_episode_ends(keywords, mode):
    native = gym.make_vec(FLAGSHIP, 3, autoreset_mode=mode, **keywords)
    sync = SyncVectorEnv([lambda: gym.make(FLAGSHIP, **keywords)] * 3, autoreset_mode=mode)
    assert isinstance(native, SwarmDefenseVectorEnv)
    assert_same(native.reset(seed=7), sync.reset(seed=7))
    for step, actions in enumerate(ACTIONS):
        ours = native.step(actions)
        assert_same(ours, sync.step(actions))
        mask = ours[2] | ours[3] if mode == AutoresetMode.DISABLED else np.zeros(3, bool)
        mask = mask | (np.arange(3) == 1) * (step == 2)  # puts one env out of phase
        if mask.any():
            assert_same(*(envs.reset(options={"reset_mask": mask}) for envs in (native, sync)))


@each_setting
def test_equals_dummy_vec_env_across_episode_ends(keywords):
    native = make_vec_env(n_envs=3, seed=7, **keywords)
    dummy = DummyVecEnv([lambda: gym.make(FLAGSHIP, **keywords)] * 3)
    dummy.seed(7)
    for envs in (native, dummy):
        envs.set_options({"theta": {"d0": 0.7}})
    assert_same(native.reset(), dummy.reset())
    for actions in ACTIONS:
        assert_same(native.step(actions), dummy.step(actions))
        assert_same(native.reset_infos, dummy.reset_infos)


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_every_id_has_a_native_batch(env_id):
    native, sync = (gym.make_vec(env_id, 2, mode) for mode in (None, "sync"))
    assert isinstance(native, SwarmDefenseVectorEnv)
    actions = native.action_space.sample()
    assert_same(*([envs.reset(seed=0), envs.step(actions)] for envs in (native, sync)))


def test_a_bad_batch_changes_nothing():
    envs, untouched = (gym.make_vec(FLAGSHIP, 3, scenario=SMALL) for _ in range(2))
    envs.reset(seed=0)
    untouched.reset(seed=0)
    with pytest.raises(ValueError, match="NaN"):
        envs.step(ACTIONS[0] * np.array([[1], [1], [np.nan]]))
    with pytest.raises(ValueError, match="2 entries for 3 envs"):
        envs.reset(seed=1, options={"theta": [{}, {}]})
    assert_same(*([each.step(ACTIONS[0]), each.reset()] for each in (envs, untouched)))
