"""Timing by turns, and the episodes and gradients that are timed."""

import tempfile
import time
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from swarm_gym import load_policy, load_scenario, simulate
from swarm_gym.benchmark import episode_costs, theta_set

TURN = 0.1  # seconds
FLAGSHIP, SMOOTH, SMALL, BOIDS, RANDOM = (
    f"SwarmDefense{name}-v0" for name in ("", "Smooth", "Small", "Boids", "Random")
)
TRAINING_STEPS = 30
SCORED_EPISODES = {"apg": 256, "mpc": 4, "replan": 2}


def turn(
    lap: Callable[[], Any], clock: Callable[[], float] = time.perf_counter, least: float = TURN
) -> float:
    """The mean seconds of a lap. One lap alone would favour those that fit between disturbances."""
    began = clock()
    laps = 0
    while (took := clock() - began) < least or laps == 0:
        lap()
        laps += 1
    return took / laps


def race(
    contestants: Mapping[str, Callable[[], Any]],
    rounds: int,
    clock: Callable[[], float] = time.perf_counter,
) -> tuple[Any, Any]:
    """Each contestant's result, and its mean seconds a lap in its best turn."""
    results = {name: run() for name, run in contestants.items()}
    best = dict.fromkeys(contestants, np.inf)
    for _ in range(rounds):
        for name, run in contestants.items():
            best[name] = min(best[name], turn(run, clock))
    return results, best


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


def replay(env_id: str, count: int = 64) -> Callable[[], Any]:
    """A float32 batch on the actions that `apg` took there, so that no network is timed."""
    envs = gym.make_vec(env_id, count, precision="float32")
    policy = load_policy("apg", env_id)
    seen, _ = envs.reset(seed=0)
    actions = []
    for _ in range(load_scenario(env_id).horizon):
        actions.append(policy(seen))
        seen = envs.step(actions[-1])[0]
    return partial(episodes, envs, actions, {}, 0)


def training(env_id: str) -> float:
    """The first steps of the recipe of `apg`, and the validation J that they reach."""
    from swarm_gym import rl

    # These are spelled out, since `against` runs this under revisions with other recipe files.
    settings: dict[str, Any] = {
        "network": "attention",
        "observation": "state",
        "action": "acceleration",
        "width": 64,
        "steps": 0,
        "gradient_steps": TRAINING_STEPS,
        "gradient_batch": 64,
        "gradient_rate": 5e-3,
        "validations": 1,
        "validation_episodes": 16,
    }
    short = rl.Recipe(**settings)
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        return rl.train(env_id, short, out=out).training["chosen"]["cost"]


def lap_for(env_id: str, kind: str) -> Callable[[], Any]:
    """The kind is one of those that against.py lists, or any batch such as "64 float32"."""
    if kind == "training":
        return partial(training, env_id)
    if kind == "replay":
        return replay(env_id)
    if kind in SCORED_EPISODES:
        thetas = theta_set(env_id, "validation", SCORED_EPISODES[kind])
        return partial(episode_costs, load_policy(kind, env_id), env_id, thetas)
    scenario, controls = load_scenario(env_id), cage(env_id)
    theta = scenario.priors.nominal
    if kind == "gradient":
        return lambda: simulate(scenario, controls, gradient=True).cost
    if kind == "episode":
        seed = 0 if scenario.coupling == "sampled" else None
        return partial(episodes, gym.make(env_id), controls.reshape(len(controls), -1), theta, seed)
    count, precision = kind.split()
    return batched(env_id, int(count), precision, theta)
