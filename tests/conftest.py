import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from swarm_gym import Scenario, load_policy, load_scenario, set_num_threads
from swarm_gym.cli import main
from swarm_gym.policies.rollout import nominal_controls
from swarm_gym.scenario import Group, Start
from swarm_gym.scenario.catalog import SCENARIOS

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
FLAGSHIP = "SwarmDefense-v0"
RANDOM = "SwarmDefenseRandom-v0"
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
    return nominal_controls(load_policy(name, scenario), load_scenario(scenario))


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


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    set_num_threads(None)


class CommandLine:
    def __init__(self, monkeypatch, capsys):
        self.monkeypatch, self.capsys = monkeypatch, capsys

    def __call__(self, *arguments, code=0):
        self.monkeypatch.setattr(sys, "argv", ["swarm-gym", *map(str, arguments)])
        self.monkeypatch.setattr(sys, "path", list(sys.path))
        with pytest.raises(SystemExit) as stop:
            main()
        printed = self.capsys.readouterr()
        assert stop.value.code == code, printed.err
        return printed

    def json(self, *arguments):
        return json.loads(self(*arguments, "--json").out)


@pytest.fixture
def cli(monkeypatch, capsys):
    return CommandLine(monkeypatch, capsys)


@pytest.fixture
def chromium():
    found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if not (program := next(filter(None, found), None)):
        assert not os.environ.get("CI"), "CI must have Chromium."
        pytest.skip("needs Chromium or Chrome on PATH")
    return program
