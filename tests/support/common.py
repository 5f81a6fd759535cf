"""The scenarios, paths and helpers that many tests share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from swarm_gym import Scenario
from swarm_gym.benchmark import record_episode
from swarm_gym.scenario import Group, Start
from swarm_gym.scenario.catalog import SCENARIOS

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
FLAGSHIP = "SwarmDefense-v0"
RANDOM = "SwarmDefenseRandom-v0"
FOG = "SwarmDefenseFog-v0"
ENV_IDS = list(SCENARIOS)

# Small enough for CasADi, with a fight in mid-episode. Its attackers span two SIMD blocks.
SMALL = Scenario(
    attackers=11,
    defenders=3,
    horizon=8,
    attacker_start=Start((Group((5, 0, 1), 1), Group((-1, 5, 0), 1))),
    defender_start=Start((Group((0, 0, 0), 2),)),
)
SCATTERED = SMALL.replace(
    prior={"distance_1": (4, 6), "azimuth_1": (-3, 3), "rise_1": (-1, 1), "azimuth_2": (1, 2)}
)
SMALL_TOML = DATA / "scenario-1.toml"

posix_only = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals, links or limits")


def scripted_controls(name, scenario=FLAGSHIP):
    return record_episode(name, scenario).controls


def random_controls(scenario, seed=0):
    return np.random.default_rng(seed).uniform(-0.5, 0.5, scenario.control_shape)


def play(env, policy, **reset):
    """Run one episode, and return its cost."""
    observation, _ = env.reset(**reset)
    policy.reset()
    cost, ended = 0.0, False
    while not ended:
        observation, reward, ended, _, _ = env.step(policy(observation))
        cost -= reward
    return cost


def run_python(*arguments, **keywords):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **keywords
    )
    assert done.returncode == 0, done.stderr
    return done
