"""The laps of the race against a release, which run on whichever swarm-gym is on the path.

As a program it reads a lap's name from each line, and answers with a result and the mean seconds.
"""

import sys
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import gymnasium as gym
import numpy as np

from swarm_gym import load_policy, load_scenario, simulate

TURN = 0.1  # seconds


def turn(lap: Callable[[], Any], clock: Callable[[], float] = time.perf_counter) -> float:
    """The mean seconds of a lap. One lap alone would favour those that fit between disturbances."""
    began = clock()
    laps = 0
    while (took := clock() - began) < TURN or laps == 0:
        lap()
        laps += 1
    return took / laps


def cage(env_id: str) -> Any:
    """Its controls at the nominal θ."""
    scenario = load_scenario(env_id)
    env = gym.make(env_id)
    policy = load_policy("cage", env_id)
    seen = env.reset(options={"theta": scenario.priors.nominal})[0]
    controls = []
    for _ in range(scenario.horizon):
        controls.append(policy(seen))
        seen = env.step(controls[-1])[0]
    return np.reshape(controls, scenario.control_shape).astype(float)


def episodes(env: Any, controls: Any, theta: Any, seed: int | None = None) -> Any:
    """The cost of playing `controls` through `reset` and `step`."""
    env.reset(seed=seed, options={"theta": theta})
    return -sum(env.step(action)[1] for action in controls)


def batched(env_id: str, count: int, precision: str, theta: Any) -> Callable[..., Any]:
    controls = cage(env_id)
    envs = gym.make_vec(env_id, count, precision=precision)
    return partial(episodes, envs, controls.reshape(len(controls), 1, -1).repeat(count, 1), theta)


@cache
def lap_for(env_id: str, kind: str) -> Callable[[], Any]:
    """The kind is "episode", "gradient", or a batch such as "64 float32"."""
    scenario, controls = load_scenario(env_id), cage(env_id)
    theta = scenario.priors.nominal
    if kind == "gradient":
        return lambda: simulate(scenario, controls, gradient=True).cost
    if kind == "episode":
        return partial(episodes, gym.make(env_id), controls.reshape(len(controls), -1), theta)
    count, precision = kind.split()
    return batched(env_id, int(count), precision, theta)


if __name__ == "__main__":
    results = {}
    for line in sys.stdin:
        lap = lap_for(*line.strip().split(maxsplit=1))
        if line not in results:  # this also loads the kernels
            results[line] = np.mean(lap())
        print(results[line], turn(lap), flush=True)
