"""Each row of docs/observations.md is held to what the envs give, in the middle of a fight."""

import re

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import ndtr
from support.common import FLAGSHIP, ROOT, scripted_controls

import swarm_gym

PAGE = (ROOT / "docs" / "observations.md").read_text("utf-8")
STEPS = 20


def assert_indexed(heading, observation, expected, tolerance=1e-6):
    """The table under `heading` lists every entry once, in order, with the expected values."""
    section = PAGE.split(f"# {heading}\n")[1].split("\n#")[0]
    rows = re.findall(r"^\| `?(.+?)`? \| (\d+)(?: to (\d+))? \|", section, re.MULTILINE)
    entries = {name: list(range(int(first), int(last or first) + 1)) for name, first, last in rows}
    assert [entry for own in entries.values() for entry in own] == list(range(len(observation)))
    assert entries.keys() == expected.keys()
    for name, own in entries.items():
        wanted = np.ravel(expected[name])
        assert observation[own] == pytest.approx(wanted, rel=tolerance, abs=tolerance), name


@pytest.fixture(scope="module")
def state():
    env = gym.make(FLAGSHIP)
    env.reset(seed=0)
    for control in scripted_controls("interceptor")[:STEPS]:
        env.step(control)
    assert 0.01 < env.unwrapped.state.hvu_survival < 1 - 1e-5
    return env.unwrapped.state


def observed(state, make=gym.make, **keywords):
    return make(FLAGSHIP, **keywords).reset(options={"state": state})[0]


def closeness(offsets, scale):
    return (1 + np.square(offsets).sum(-1) / scale**2) ** -4


def log_scale(x, floor):
    return 2 * np.log1p(x / floor) / np.log(1 / floor)


def test_the_default_observation(state):
    sides = [
        f"{side}_{part}"
        for side in ("attacker", "defender")
        for part in ("position", "velocity", "survival")
    ]
    expected = {name: getattr(state, name) for name in [*sides, "hvu_survival", "time"]}
    assert_indexed("The default observation", observed(state), expected)


@pytest.mark.parametrize("k", [0, 7])
def test_a_defenders_features(state, k):
    position, survival = state.defender_position[k], state.defender_survival[k]
    offsets, mates = state.attacker_position - position, state.defender_position - position
    near, far = (state.attacker_survival * closeness(offsets, scale) for scale in (2, 6))
    threat = far * closeness(state.attacker_position, 2)
    expected = {
        "position": position / 3,
        "velocity": state.defender_velocity[k],
        "survival": survival,
        "damage": log_scale(1 - survival, 1e-5),
        "radius": np.linalg.norm(position) / 3,
        "near amount": log_scale(near.mean(), 1e-4),
        "near distance": np.sqrt(np.average(np.square(offsets).sum(1), 0, near)) / 3,
        "near offset": np.average(offsets, 0, near) / 3,
        "near velocity": np.average(state.attacker_velocity, 0, near),
        "far amount": log_scale(far.mean(), 1e-3),
        "far offset": np.average(offsets, 0, far) / 3,
        "threat offset": np.average(offsets, 0, threat) / 3,
        "crowding": (state.defender_survival * closeness(mates, 3)) @ mates / 2,
    }
    features = observed(state, observation="features")
    assert_indexed("For each defender", features[27 * k : 27 * k + 27], expected, 1e-4)
    agents = observed(state, swarm_gym.parallel_env, observation="features")
    assert agents[f"defender_{k}"].tolist() == [*features[27 * k : 27 * k + 27], *features[-18:]]


def test_the_shared_features(state):
    x, v, alive = state.attacker_position, state.attacker_velocity, state.attacker_survival
    radii = np.linalg.norm(x, axis=1)
    radius, danger = np.average(radii, 0, alive), alive * ndtr(-0.4 * radii**2)
    tight, loose = (alive @ closeness(x - x[:, None], s) @ alive / alive.sum() ** 2 for s in (1, 3))
    expected = {
        "attackers left": alive.mean(),
        "swarm radius": radius / 6,
        "swarm depth": 2 * np.sqrt(np.average((radii - radius) ** 2, 0, alive) + 0.01),
        "outward speed": np.average((x * v).sum(1) / radii, 0, alive),
        "speed": np.sqrt(np.average(np.square(v).sum(1), 0, alive)),
        "tight density": 3 + np.log(tight + 1e-4),
        "loose density": 2 + np.log(loose + 1e-4),
        "danger": log_scale(danger.mean(), 1e-7),
        "swarm centre": np.average(x, 0, alive) / 3,
        "danger centre": danger @ x / (danger.sum() + 1e-7 * len(x)) / 3,
        "defenders left": state.defender_survival.mean(),
        "HVU survival": state.hvu_survival,
        "HVU damage": log_scale(1 - state.hvu_survival, 1e-6),
        "progress": STEPS / 45,
    }
    assert_indexed("Shared", observed(state, observation="features")[27 * 10 :], expected, 1e-4)


def test_an_agents_own_observation(state):
    k, mates = 7, [8, 9, *range(7)]
    position = state.defender_position[k]
    expected = {
        "attacker offsets": state.attacker_position - position,
        "attacker velocities": state.attacker_velocity,
        "attacker survivals": state.attacker_survival,
        "own position": position,
        "team-mate offsets": state.defender_position[mates] - position,
        "own velocity": state.defender_velocity[k],
        "team-mate velocities": state.defender_velocity[mates],
        "own survival": state.defender_survival[k],
        "team-mate survivals": state.defender_survival[mates],
        "HVU survival": state.hvu_survival,
        "time": STEPS,
    }
    own = observed(state, swarm_gym.parallel_env)[f"defender_{k}"]
    assert_indexed("One agent of the PettingZoo env", own, expected)


def test_the_actions(state):
    def defenders_after(action, kind):
        env = gym.make(FLAGSHIP, action=kind)
        env.reset(options={"state": state})
        env.step(action)
        return env.unwrapped.state.defender_velocity

    pushed = defenders_after(np.eye(30)[3 * 7 + 1], "acceleration")
    assert np.argwhere(pushed != defenders_after(np.zeros(30), "acceleration")).tolist() == [[7, 1]]
    law = re.search(r"([\d.]+) \((\d+) × action - position\) - ([\d.]+) × velocity", PAGE)
    pull, reach, drag = map(float, law.groups())
    action = np.random.default_rng(0).uniform(-0.5, 0.5, (10, 3))
    u = pull * (reach * action - state.defender_position) - drag * state.defender_velocity
    flown = defenders_after(action, "waypoint")
    assert flown == pytest.approx(defenders_after(u, "acceleration"), abs=1e-6)
