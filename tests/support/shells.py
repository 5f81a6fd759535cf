"""The four kinds of environment behind one interface, so that one test covers them all."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest

from support.common import FLAGSHIP
from swarm_gym import parallel_env
from swarm_gym.rl import make_vec_env


class Step(NamedTuple):
    """As the first env of a batch, or the first agent of a team, has it."""

    observation: np.ndarray
    reward: float
    terminated: bool
    truncated: bool
    info: dict


class Single:
    def __init__(self, scenario, **keywords):
        self.env = gym.make(FLAGSHIP, scenario=scenario, **keywords)

    def reset(self, seed=None, options=None):
        return self.env.reset(seed=seed, options=options)[1]

    def step(self, action):
        return Step(*self.env.step(action))

    def saved(self):
        """The reset options that go on from here."""
        return {"state": self.env.unwrapped.state, "theta": self.env.unwrapped.theta}


class Team(Single):
    def __init__(self, scenario, **keywords):
        self.env = parallel_env(scenario, **keywords)

    def reset(self, seed=None, options=None):
        return super().reset(seed, options)["defender_0"]

    def step(self, action):
        parts = self.env.step(dict(zip(self.env.agents, action.reshape(-1, 3), strict=True)))
        return Step(*(part["defender_0"] for part in parts))

    def saved(self):
        return {"state": self.env.unwrapped.snapshot, "theta": self.env.unwrapped.theta}


def _first(infos):
    return {
        key: _first(value) if isinstance(value, dict) else value[0]
        for key, value in infos.items()
        if not key.startswith("_") and infos[f"_{key}"][0]
    }


class Vector(Single):
    def __init__(self, scenario, **keywords):
        self.env = gym.make_vec(FLAGSHIP, 2, scenario=scenario, **keywords)

    def reset(self, seed=None, options=None):
        return _first(super().reset(seed, options))

    def step(self, action):
        *arrays, infos = self.env.step(np.stack([action, -action]))
        return Step(*(array[0] for array in arrays), _first(infos))

    def saved(self):
        return {name: each[0] for name, each in super().saved().items()}


class SB3:
    def __init__(self, scenario, **keywords):
        self.env = make_vec_env(scenario, 2, **keywords)

    def reset(self, seed=None, options=None):
        if seed is not None:
            self.env.seed(seed)
        self.env.set_options(options)
        self.env.reset()
        return self.env.reset_infos[0]

    def step(self, action):
        observations, rewards, ended, (info, _) = self.env.step(np.stack([action, -action]))
        truncated = info.pop("TimeLimit.truncated")
        observation = info.pop("terminal_observation", observations[0])
        return Step(observation, rewards[0], ended[0] and not truncated, truncated, info)

    def saved(self):
        return {"state": self.env.state[0], "theta": self.env.theta[0]}


each_shell = pytest.mark.parametrize("shell", [Single, Team, Vector, SB3])


def finish(shell, actions):
    """Step until the episode ends."""
    steps = []
    for action in actions:
        steps.append(shell.step(action.ravel()))
        if steps[-1].terminated or steps[-1].truncated:
            return steps
    raise AssertionError("The episode did not end.")
