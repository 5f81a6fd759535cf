"""The settings for RL Baselines3 Zoo, run by the Zoo itself."""

import runpy
from pathlib import Path

import pytest
from support.common import RANDOM, ROOT

from evaluate.learning import zoo
from swarm_gym import benchmark, load_plan

PLAIN = [run for run in zoo.RUNS if run[0] not in zoo.NARROWED]


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "env_id"), [*PLAIN, ("ppo", RANDOM)])
def test_the_zoo_trains_a_model_that_is_scored_on_its_own_spaces(algorithm, env_id):
    model = zoo.train(algorithm, env_id, Path("logs"), 0, "--n-timesteps", "1440")
    (row,) = benchmark.compare({"zoo": model}, env_id, 4)["results"]
    assert (row["interface"]["observation"], row["interface"]["action"]) == ("features", "waypoint")
    assert row["cost"] < 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "env_id"), [r for r in zoo.RUNS if r[0] in zoo.NARROWED])
def test_a_model_with_narrowed_actions_is_scored_behind_its_wrapper(algorithm, env_id):
    options = "--n-timesteps", "640", "--hyperparams", "learning_starts:384", "n_envs:4"
    model = zoo.train(algorithm, env_id, Path("logs"), 0, *options, "buffer_size:1000")
    episode = benchmark.record_episode(zoo.controller(algorithm, env_id, model), env_id)
    if env_id == zoo.SMALL:
        assert 0 < abs(episode.controls).max() <= 0.6 + 1e-6
    else:  # Waypoints near the unit guard it, where the same numbers as accelerations would not.
        assert episode.cost < 0.9


def test_the_narrowed_accelerations_hold_the_certified_plan():
    for algorithm in "sac", "td3":
        space = runpy.run_path(str(ROOT / f"train/zoo/{algorithm}.py"))["NARROWED"]["action_space"]
        assert abs(load_plan("robust", zoo.SMALL).controls).max() <= space.high.min()
