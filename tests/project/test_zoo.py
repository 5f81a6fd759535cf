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
