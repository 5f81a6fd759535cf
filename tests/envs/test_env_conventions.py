"""What other libraries expect of any environment, held for each of ours."""

import copy
import json
import multiprocessing
import pickle
import shutil
from pathlib import Path

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import TimeAwareObservation
from support.common import ENV_IDS, FLAGSHIP, SMALL, SMALL_TOML, random_controls
from support.shells import Single, each_shell, finish

from swarm_gym import Prior, Scenario, load_scenario
from swarm_gym.scenario import Constants, Leader, Start

SAMPLED = SMALL.replace(coupling="sampled", effort=0.01)
ACTIONS = random_controls(SMALL)
ORNATE = Scenario(
    attackers=2,
    defenders=1,
    horizon=3,
    step=0.05,
    model="boids",
    coupling="weighted",
    constants=Constants(K1=4, ramp=1),
    attacker_start=Start(positions=((3, 0, 0), (0, 3, 1))),
    leaders=(Leader((0, 2), ((1, 1, 1), (0, 0, 2)), 0.5, 1, 4),),
    prior={"w_al": Prior.scipy("beta", a=2, b=3), "r_I": 2.2, "bearing": (0, 1)},
    effort=0.1,
)

each_way_to_copy = pytest.mark.parametrize(
    "clone",
    [
        copy.deepcopy,
        lambda env: pickle.loads(pickle.dumps(env)),
        lambda env: cloudpickle.loads(cloudpickle.dumps(env)),
    ],
    ids=["deepcopy", "pickle", "cloudpickle"],
)


@each_shell
@each_way_to_copy
@pytest.mark.parametrize("used", [False, True])
def test_copies_of_an_env_never_seeded_meet_different_thetas(shell, clone, used):
    env = shell(SMALL)
    if used:
        env.reset()
    envs = [env, clone(env), clone(env)]
    assert len({each.reset()["theta"]["d0"] for each in envs for _ in range(2)}) == 6


@each_shell
@each_way_to_copy
@pytest.mark.parametrize("seed", [None, 0])
def test_a_copy_finishes_the_episode_exactly_and_only_a_seed_fixes_the_next(shell, clone, seed):
    env = shell(SAMPLED)
    env.reset(seed)
    for action in ACTIONS[:3]:
        env.step(action.ravel())
    copied = clone(env)
    assert data_equivalence(finish(env, ACTIONS), finish(copied, ACTIONS), exact=True)
    assert (env.reset() == copied.reset()) == (seed is not None)


@pytest.mark.slow
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forks_of_an_env_never_seeded_meet_different_thetas():
    env = gym.make(FLAGSHIP, scenario=SMALL)
    env.reset()
    envs = gym.vector.AsyncVectorEnv([lambda: env] * 2, context="fork")
    first, second = envs.reset()[1]["theta"]["d0"]
    envs.close()
    assert first != second


def test_np_random_still_governs_the_draws():
    env, other = (gym.make(FLAGSHIP, scenario=SMALL) for _ in range(2))
    seed = env.np_random_seed
    assert env.reset()[1] == other.reset(seed=seed)[1]
    env.np_random = np.random.default_rng(5)
    assert copy.deepcopy(env).reset()[1] == other.reset(seed=5)[1]


@each_shell
@pytest.mark.parametrize("name", ["frameskip", "count"])
def test_an_unknown_keyword_is_a_type_error_and_a_value_error(shell, name):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{name}'") as raised:
        shell(SMALL, **{name: 1})
    assert isinstance(raised.value, ValueError)


@each_shell
def test_flat_infos_have_the_same_keys_throughout(shell):
    theta = shell(SMALL).reset(seed=2)["theta"]
    env = shell(SMALL, info="flat")
    infos = [env.reset(seed=2), *(step.info for step in finish(env, ACTIONS))]
    env.reset()
    for info in infos:
        assert info.keys() == {"hvu_survival", "cost", "theta"}
        assert info["theta"].tolist() == [theta[name] for name in SMALL.prior]
        assert info["cost"] == pytest.approx(1 - info["hvu_survival"], abs=1e-15)


@each_shell
def test_writing_to_a_flat_theta_changes_no_episode(shell):
    env, untouched = shell(SMALL, info="flat"), shell(SMALL, info="flat")
    env.reset(seed=0)["theta"][:] = 9
    untouched.reset(seed=0)
    assert data_equivalence(finish(env, ACTIONS), finish(untouched, ACTIONS), exact=True)


@each_shell
def test_by_default_theta_comes_at_reset_alone(shell):
    env = shell(SMALL)
    assert env.reset().keys() == {"hvu_survival", "theta"}
    assert all(step.info.keys() == {"hvu_survival"} for step in finish(env, ACTIONS))


@each_shell
@pytest.mark.parametrize(("limit", "length"), [(3, 3), (20, 8), (-1, 8)])
def test_a_limit_under_the_horizon_truncates(shell, limit, length):
    env = shell(SMALL, max_episode_steps=limit)
    for _ in range(2):
        env.reset()
        steps = finish(env, ACTIONS)
        assert len(steps) == length
        assert (steps[-1].terminated, steps[-1].truncated) == (length == 8, length < 8)


@pytest.mark.parametrize("limit", [0, 2.5, "3"])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises(ValueError, match="max_episode_steps must be"):
        gym.make_vec(FLAGSHIP, 2, max_episode_steps=limit)


@pytest.mark.parametrize(("horizon", "limit"), [(8, None), (50, None), (8, 4)])
def test_time_aware_observations_know_the_length_of_an_episode(horizon, limit):
    shell = Single(SMALL.replace(horizon=horizon), max_episode_steps=limit)
    env = shell.env = TimeAwareObservation(shell.env, normalize_time=True)
    shell.reset()
    steps = finish(shell, np.zeros((50, 9)))
    assert (len(steps), steps[-1].truncated) == (limit or horizon, limit is not None)
    assert steps[-1].observation[-1] == 1
    assert steps[-1].observation in env.observation_space


def rebuilt(spec):
    return EnvSpec.from_json(spec.to_json())


@pytest.mark.parametrize(
    "keywords",
    [
        *({"scenario": load_scenario(env_id)} for env_id in ENV_IDS),
        {"scenario": ORNATE, "action": "waypoint", "info": "flat"},
        {"scenario": SMALL_TOML, "uncertain": {"d0", "h0"}},
        {"scenario": {"base": "SwarmDefenseSmall-v0", "horizon": 4}},
        {"scenario": SMALL, "uncertain": np.array(["d0"]), "max_episode_steps": 3},
        {"scenario": SMALL, "uncertain": iter(["d0"])},
    ],
)
def test_an_env_is_rebuilt_from_the_json_of_its_spec(keywords):
    env = gym.make(FLAGSHIP, **keywords)
    scenario, episodes = env.unwrapped.scenario, []
    assert rebuilt(env.spec) == env.spec
    unlimited = gym.make(env.spec, keywords.get("max_episode_steps", -1))
    for each in (env, gym.make(rebuilt(env.spec)), env.spec.make(), unlimited):
        assert each.unwrapped.scenario == scenario
        length = keywords.get("max_episode_steps", scenario.horizon)
        episodes.append([each.reset(seed=0), *map(each.step, random_controls(scenario)[:length])])
    assert all(data_equivalence(episodes[0], other, exact=True) for other in episodes[1:])


def test_a_spec_keeps_the_keywords_as_given_and_an_id_as_text():
    assert gym.make(FLAGSHIP, scenario=SMALL).spec.kwargs == {"scenario": SMALL}
    assert json.loads(gym.make(FLAGSHIP).spec.to_json())["kwargs"] == {"scenario": FLAGSHIP}
    assert gym.make(FLAGSHIP).spec != gym.make(FLAGSHIP, scenario=SMALL).spec


def test_the_json_holds_a_scenario_file_as_it_was_read():
    shutil.copy(SMALL_TOML, "mine.toml")
    env = TimeAwareObservation(gym.make(FLAGSHIP, scenario="mine.toml"))
    Path("mine.toml").write_text("horizon = 2")
    again = gym.make(rebuilt(env.spec))
    assert (again.unwrapped.scenario, again.max_timesteps) == (SMALL, 8)


@pytest.mark.parametrize(
    "keywords", [{"autoreset_mode": AutoresetMode.SAME_STEP}, {"vectorization_mode": "sync"}]
)
def test_a_vector_env_is_rebuilt_from_the_json_of_its_spec(keywords):
    envs = gym.make_vec(FLAGSHIP, 3, scenario=ORNATE, **keywords)
    again = gym.make_vec(rebuilt(envs.spec))
    assert (type(again), again.metadata) == (type(envs), envs.metadata)
    assert again.get_attr("scenario") == (ORNATE,) * 3


def test_a_batch_made_from_a_single_spec_truncates_nothing():
    envs = gym.make_vec(gym.make(FLAGSHIP, scenario=SMALL).spec, 2)
    envs.reset()
    *_, (_, _, terminated, truncated, _) = (envs.step(np.zeros((2, 9))) for _ in range(8))
    assert (terminated.all(), truncated.any()) == (True, False)
