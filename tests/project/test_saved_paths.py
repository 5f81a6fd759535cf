"""Stable-Baselines3 pickles these paths into a model's zip, so they are part of a file format."""

import pkgutil

import pytest

IN_SAVED_FILES = [
    "rl.networks:TeamExtractor",
    "rl.networks:TeamPolicy",
    "rl.attention_policy:AttentionPolicy",
    "rl.attention_policy:PairedBuffer",
    "rl.gaussian:LeanGaussian",
    "envs.actions:WaypointBox",
]


@pytest.mark.parametrize("path", IN_SAVED_FILES)
def test_what_a_saved_model_names_stays_where_it_was(path):
    assert pkgutil.resolve_name(f"swarm_gym.{path}").__name__ == path.partition(":")[2]
