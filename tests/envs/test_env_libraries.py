"""The environments inside SuperSuit, TorchRL and Minari."""

import importlib
import multiprocessing

import gymnasium as gym
import minari
import numpy as np
import pytest
import supersuit
from gymnasium.vector import AutoresetMode
from support.common import FLAGSHIP, SMALL, random_controls

from swarm_gym import parallel_env, simulate

COSTLY = SMALL.replace(effort=0.01)


def supersuit_draws(seed):
    """d0 in two episodes of each of three copies of a team."""
    team = supersuit.pettingzoo_env_to_vec_env_v1(parallel_env(SMALL))
    envs = supersuit.concat_vec_envs_v1(team, 3)
    _, first = envs.reset(seed=seed)
    *_, (*_, second) = (envs.step(np.zeros((9, 3))) for _ in range(8))
    return {info["theta"]["d0"] for info in [*first, *second]}


def test_supersuit_copies_meet_different_thetas():
    assert len(supersuit_draws(None) | supersuit_draws(None)) == 12
    assert supersuit_draws(0) == supersuit_draws(0)


@pytest.fixture
def torchrl():
    """`torchrl.envs`. Importing it sets the start method, which other tests must not inherit."""
    method = multiprocessing.get_start_method(allow_none=True)
    multiprocessing.set_start_method(None, force=True)
    yield importlib.import_module("torchrl.envs")
    multiprocessing.set_start_method(method, force=True)


def assert_torchrl_saw_the_episode(actions, rewards, info):
    """Each is for one env, with time as its first axis."""
    theta = dict(zip(COSTLY.prior, info["theta"][0].tolist(), strict=True))
    runs = simulate(COSTLY, actions.reshape(8, 3, 3).numpy(), [theta])
    assert -rewards.sum().item() == pytest.approx(runs.cost[0], abs=1e-6)
    assert info["cost"][-1].item() == pytest.approx(runs.cost[0], abs=1e-6)


def test_torchrl_makes_the_env_by_its_id(torchrl):
    env = torchrl.GymEnv(FLAGSHIP, scenario=SMALL)
    torchrl.check_env_specs(env)
    assert env.rollout(20)["next", "terminated"].ravel().tolist() == [False] * 7 + [True]


@pytest.mark.parametrize("mode", [AutoresetMode.SAME_STEP, AutoresetMode.DISABLED])
def test_torchrl_runs_a_batch_across_episode_ends(torchrl, mode):
    envs = gym.make_vec(FLAGSHIP, 2, scenario=COSTLY, info="flat", autoreset_mode=mode)
    env = torchrl.GymWrapper(envs)
    if not env.info_dict_reader:
        env = env.auto_register_info_dict()
    torchrl.check_env_specs(env)
    steps = env.rollout(16, break_when_any_done=False)[1, 8:]
    assert_torchrl_saw_the_episode(steps["action"], steps["next", "reward"], steps["next"])


@pytest.mark.filterwarnings("ignore:PettingZoo in TorchRL is tested using")
def test_torchrl_runs_a_team(torchrl):
    env = torchrl.PettingZooWrapper(parallel_env(COSTLY, info="flat"), return_state=True)
    torchrl.check_env_specs(env)
    steps = env.rollout(16, break_when_any_done=False)[8:]
    after = steps["next", "defender"][:, 0]
    assert_torchrl_saw_the_episode(steps["defender", "action"], after["reward"], after["info"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is set to None")
def test_minari_records_infos_and_rebuilds_the_env(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(gym.make(FLAGSHIP, scenario=COSTLY, info="flat"), record_infos=True)
    for options in (None, {"minari_autoseed": False, "theta": {"d0": 0.7}}):
        env.reset(options=options)
        for action in random_controls(COSTLY).astype(np.float32):
            env.step(action.ravel())
    env.create_dataset("swarm/small-v0")
    env.close()

    dataset = minari.load_dataset("swarm/small-v0")
    again = dataset.recover_environment()
    assert (len(dataset), again.unwrapped.scenario) == (2, COSTLY)
    for episode in dataset:
        assert episode.infos["theta"].shape == (9, 7)
        again.reset(options={"theta": COSTLY.priors.as_dicts(episode.infos["theta"])[0]})
        _, rewards, _, truncations, _ = zip(*map(again.step, episode.actions), strict=True)
        assert list(rewards) == episode.rewards.tolist()
        assert list(truncations) == episode.truncations.tolist()
