import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence
from pettingzoo.test import parallel_api_test, parallel_seed_test
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from support.common import ENV_IDS, FLAGSHIP, SMALL, SMALL_TOML, play

from swarm_gym import load_policy, parallel_env
from swarm_gym.scenario.starts import sphere
from swarm_gym.sim.kernels.features import features_of
from swarm_gym.sim.state import Observation

LEARNER = {"observation": "features", "action": "waypoint", "reward": "log_hazard"}
SAMPLED = SMALL.replace(coupling="sampled")


@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        *((env_id, {}) for env_id in ENV_IDS),
        (FLAGSHIP, {**LEARNER, "precision": "float32"}),
        (FLAGSHIP, {"scenario": SAMPLED}),
    ],
)
def test_passes_both_checkers_without_warnings(env_id, keywords):
    env = gym.make(env_id, **keywords)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped)
        sb3_check_env(env)


def test_the_return_is_minus_the_cost_and_step_45_terminates():
    env, cage = gym.make(FLAGSHIP), load_policy("cage")
    observation, info = env.reset(seed=0)
    rewards, ends = [], []
    for _ in range(45):
        observation, reward, terminated, truncated, info = env.step(cage(observation))
        assert observation in env.observation_space
        rewards.append(reward)
        ends.append((terminated, truncated))
    assert ends == [(False, False)] * 44 + [(True, False)]
    assert sum(rewards) == pytest.approx(info["hvu_survival"] - 1, abs=1e-14)
    seen, state = Observation(observation, 100, 10), env.unwrapped.state
    assert seen.vector[:-2] == pytest.approx(state.vector[:-2], rel=1e-6)
    assert (seen.hvu_survival, seen.time) == pytest.approx((state.hvu_survival, 45))
    with pytest.raises(ResetNeeded, match="has ended"):
        env.step(cage(observation))


def test_stepping_before_reset_is_an_error():
    with pytest.raises(ResetNeeded, match="call reset"):
        gym.make(FLAGSHIP).unwrapped.step(np.zeros(30))


def test_theta_is_drawn_anew_and_hidden():
    env = gym.make(FLAGSHIP)
    (first, a), (second, b) = env.reset(seed=0), env.reset()
    assert (first == second).all()
    assert all(a["theta"][name] != b["theta"][name] for name in env.unwrapped.scenario.prior)
    pinned = env.reset(seed=0, options={"theta": {"d0": 9}})[1]["theta"]
    assert pinned == a["theta"] | {"d0": 9}


def test_only_the_uncertain_parameters_vary():
    theta = gym.make(FLAGSHIP, uncertain=["h0"]).reset(seed=0)[1]["theta"]
    assert [name for name, value in theta.items() if value != SMALL.priors.nominal[name]] == ["h0"]


def test_a_scenario_file_is_a_keyword():
    assert gym.make(FLAGSHIP, scenario=SMALL_TOML).unwrapped.scenario == SMALL


def test_waypoints_on_the_unit_sphere_are_the_cage():
    env = gym.make(FLAGSHIP, action="waypoint")
    env.reset(seed=3)
    cost = -sum(env.step(sphere(10, 1 / 6).ravel())[1] for _ in range(45))
    assert cost == pytest.approx(play(gym.make(FLAGSHIP), load_policy("cage"), seed=3), rel=1e-3)


def test_log_hazard_still_has_a_slope_when_the_hvu_is_lost():
    env, hold = gym.make(FLAGSHIP, reward="log_hazard"), load_policy("hold")
    weak, strong = (
        play(env, hold, seed=0, options={"theta": {"lambda_A": x}}) for x in (0.08, 0.09)
    )
    assert env.unwrapped.state.hvu_survival < 1e-9
    assert strong == pytest.approx(np.log1p(env.unwrapped.state.hazard / 0.01))
    assert strong - weak > 0.05


def test_features_are_a_function_of_the_state_that_ignores_order_and_count():
    plain, compact = gym.make(FLAGSHIP), gym.make(FLAGSHIP, observation="features")
    observation, cage = plain.reset(seed=0)[0], load_policy("cage")
    compact.reset(seed=0)
    for _ in range(14):
        features = compact.step(cage(observation))[0]
        observation = plain.step(cage(observation))[0]
    seen = Observation(observation, 100, 10)
    assert (features_of(seen, 45) == features).all()
    twice_shuffled = np.random.default_rng(0).permutation(200) % 100
    parts = seen.attacker_position, seen.attacker_velocity, seen.attacker_survival
    vector = np.concatenate([*(part[twice_shuffled].ravel() for part in parts), observation[700:]])
    assert features_of(Observation(vector, 200, 10), 45) == pytest.approx(features, abs=1e-4)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_copies_continue_identically_and_independently(clone, make):
    env = make(FLAGSHIP, scenario=SAMPLED, action="waypoint", render_mode="rgb_array")
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(8)]
    for action in actions[:3]:
        env.step(action)
    copied = clone(env)
    first, second = ([*map(each.step, actions[3:]), each.reset()] for each in (env, copied))
    assert data_equivalence(first, second, exact=True)


@pytest.mark.parametrize("make", [gym.make, lambda *a, **k: gym.make_vec(*a, 2, **k)])
@pytest.mark.parametrize("prior", [{}, {"bearing": (0, 3)}])
def test_an_episode_owes_nothing_to_the_one_before(make, prior):
    used, fresh = (make(FLAGSHIP, scenario=SMALL.replace(prior=prior)) for _ in range(2))
    used.reset(seed=0)
    used.step(used.action_space.sample())
    action = used.action_space.sample()
    assert data_equivalence(*([e.reset(seed=5), e.step(action)] for e in (used, fresh)), exact=True)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_what_is_returned_never_changes(make):
    env = make(FLAGSHIP, scenario=SMALL)
    returned = [env.reset(seed=0), env.step(env.action_space.sample())]
    returned.append(env.unwrapped.state.vector if make is gym.make else None)
    kept = copy.deepcopy(returned)
    for _ in range(7):
        env.step(env.action_space.sample())
    env.reset()
    assert data_equivalence(returned, kept, exact=True)


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda env: env.step(np.full(9, np.nan)), "NaN"),
        (lambda env: env.step(np.full(9, np.inf)), "infinity"),
        (lambda env: env.step(np.zeros(8)), r"shape \(9,\)"),
        (lambda env: env.step(0.5), "shape"),
        (lambda env: env.step(None), "real numbers"),
        (lambda env: env.reset(seed=5, options={"theta": {"h_0": 3}}), "Did you mean 'h0'"),
        (lambda env: env.reset(seed=5, options={"theta": {"d1": -3}}), "d1 must be positive"),
        (lambda env: env.reset(seed=5, options={"theta": {"alpha": 1e6}}), "substeps"),
        (lambda env: env.reset(seed=5, options={"thetas": {}}), "Did you mean 'theta'"),
        (lambda env: env.reset(seed=-1), "seed"),
    ],
)
def test_bad_input_names_its_cause_and_changes_nothing(misuse, cause):
    env, untouched = (gym.make(FLAGSHIP, scenario=SMALL) for _ in range(2))
    with pytest.raises((ValueError, ResetNeeded)):
        misuse(env)
    env.reset(seed=0)
    untouched.reset(seed=0)
    with pytest.raises(ValueError, match=cause):
        misuse(env)
    after = [[each.step(np.ones(9)), each.reset()] for each in (env, untouched)]
    assert data_equivalence(*after, exact=True)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"observation": "feature"}, "Did you mean 'features'"),
        ({"actoin": "waypoint"}, "Did you mean 'action'"),
        ({"precision": "float16"}, "Unknown precision"),
        ({"uncertain": ["sigma"]}, "Did you mean 'sigma_A'"),
        ({"scenario": "missing.toml"}, "Cannot read missing.toml"),
    ],
)
def test_bad_keywords_name_their_cause(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make(FLAGSHIP, **keywords)


def test_actions_out_of_range_are_clipped():
    env, after = gym.make(FLAGSHIP, scenario=SMALL), []
    for size in (1, 50):
        env.reset(seed=0)
        after.append(env.step(np.full(9, size))[0])
    assert (after[0] == after[1]).all()


@pytest.mark.parametrize("keywords", [{}, LEARNER])
def test_pettingzoo_api_and_seeds(keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        parallel_api_test(parallel_env(FLAGSHIP, **keywords), num_cycles=100)
        parallel_seed_test(lambda: parallel_env(SAMPLED, **keywords))


def test_the_team_plays_the_single_agent_episode_in_own_frames():
    team, env = parallel_env(SMALL), gym.make(FLAGSHIP, scenario=SMALL)
    assert team.reset(seed=4)[1]["defender_1"] == env.reset(seed=4)[1]
    with pytest.raises(ValueError, match="No action for defender_1, defender_2"):
        team.step({"defender_0": np.zeros(3)})
    while team.agents:
        action = env.action_space.sample()
        frames, rewards, *_ = team.step(dict(zip(team.agents, action.reshape(3, 3), strict=True)))
        observation, reward, *_ = env.step(action)
        assert (team.state() == observation).all()
        assert set(rewards.values()) == {reward}
        assert frames["defender_1"] in team.observation_space("defender_1")
    own, whole = Observation(frames["defender_1"], 11, 3), Observation(observation, 11, 3)
    here = whole.defender_position[1]
    assert (own.defender_position[0] == here).all()
    assert (own.defender_position[1] == whole.defender_position[2] - here).all()
    assert (own.attacker_position == whole.attacker_position - here).all()
