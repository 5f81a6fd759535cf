"""The settings for RL Baselines3 Zoo, run by the Zoo itself."""

from pathlib import Path

import pytest
from support.common import RANDOM

from evaluate.learning import zoo
from swarm_gym import benchmark


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "env_id"), [*zoo.RUNS, ("ppo", RANDOM)])
def test_the_zoo_trains_a_model_that_is_scored_on_its_own_spaces(algorithm, env_id):
    model = zoo.train(algorithm, env_id, Path("logs"), 0, "--n-timesteps", "1440")
    (row,) = benchmark.compare({"zoo": model}, env_id, 4)["results"]
    assert (row["interface"]["observation"], row["interface"]["action"]) == ("features", "waypoint")
    assert row["cost"] < 0.9


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["sac", "td3"])
def test_a_model_with_narrowed_actions_is_scored_behind_its_wrapper(algorithm):
    model = zoo.train(algorithm, zoo.SMALL, Path("logs"), 0, "--n-timesteps", "4160")
    episode = benchmark.record_episode(zoo.controller(algorithm, zoo.SMALL, model), zoo.SMALL)
    assert 0 < abs(episode.controls).max() <= 0.4 + 1e-6
