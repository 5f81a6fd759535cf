"""The races of the simulator: against rivals, a custom model, a second core and larger swarms."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from evaluate.speed import custom_potential, rivals
from evaluate.speed.laps import BOIDS, FLAGSHIP, RANDOM, batched, cage, episodes, lap_for, race
from swarm_gym import Scenario, load_scenario, set_num_threads, simulate
from swarm_gym.scenario import Group, Start

BATCHED = "swarm-gym, float32 batch"
BATCH = 256
SCENARIO = load_scenario(FLAGSHIP)


def one_core() -> dict[str, Any]:
    return {env_id: _against_rivals(env_id) for env_id in (FLAGSHIP, BOIDS, RANDOM)}


def _against_rivals(env_id: str) -> dict[str, Any]:
    """`sampled` coupling has no gradient. The slower rivals race on the flagship alone."""
    scenario, controls = load_scenario(env_id), cage(env_id)
    theta = scenario.priors.nominal
    values: dict[str, Any] = {"swarm-gym": lap_for(env_id, "episode")}
    gradients: dict[str, Any] = {
        "swarm-gym": lambda: simulate(scenario, controls, gradient=True).gradient
    }
    for name, tuned in [("JAX", False), ("JAX, tuned", True)]:
        cost, gradient = rivals.jax_functions(scenario, tuned)
        values[name] = partial(cost, controls, theta)
        gradients[name] = partial(gradient, controls, theta)
    if env_id == FLAGSHIP:
        values[BATCHED] = batched(env_id, 64, "float32", theta)
        values["NumPy"] = partial(rivals.numpy_cost, scenario, controls, theta)
    costs, value_times = race(values, 25)
    found_gradients, gradient_times = race({} if env_id == RANDOM else gradients, 20)
    if env_id == FLAGSHIP:
        value_times[BATCHED] /= 64
        cost, gradient = rivals.casadi_functions(scenario)
        laps = {"cost": partial(cost, controls), "gradient": partial(gradient, controls)}
        found, took = race(laps, 1)
        costs["CasADi"], found_gradients["CasADi"] = found.values()
        value_times["CasADi"], gradient_times["CasADi"] = took.values()

    for name, cost in costs.items():
        tolerance = 1e-4 if name == BATCHED else 1e-7
        np.testing.assert_allclose(cost, costs["JAX"], 0, tolerance, err_msg=name)
    for name, found_gradient in found_gradients.items():
        np.testing.assert_allclose(
            np.ravel(found_gradient), np.ravel(found_gradients["JAX"]), 0, 1e-6, err_msg=name
        )
    return {"episode": value_times, "gradient": gradient_times}


def custom_model() -> dict[str, dict[str, float]]:
    """`potential` as a `SwarmModel` against the built-in one, in the CPU time of one thread."""
    set_num_threads(1)
    controls = cage(FLAGSHIP)
    theta = SCENARIO.priors.nominal
    scenarios = {"built in": SCENARIO, "custom": SCENARIO.replace(model=custom_potential.model)}
    races: dict[str, Callable[[Scenario], Callable[[], Any]]] = {
        "episode": lambda scenario: partial(
            episodes, gym.make(FLAGSHIP, scenario=scenario), controls.reshape(45, -1), theta
        ),
        "gradient": lambda scenario: lambda: simulate(scenario, controls, gradient=True).gradient,
    }
    rows = {}
    for name, lap in races.items():
        found, took = race({who: lap(s) for who, s in scenarios.items()}, 20, time.thread_time)
        scale = np.abs(found["built in"]).max()
        np.testing.assert_allclose(
            found["custom"], found["built in"], 0, 1e-6 * scale, err_msg=name
        )
        rows[name] = took | {"ratio": took["custom"] / took["built in"]}
    return rows


def two_cores() -> float:
    """How many times as fast as on one core a batch of envs runs."""
    lap = batched(FLAGSHIP, BATCH, "float32", {})

    def on(threads: int) -> Any:
        set_num_threads(threads)
        return lap()

    best = race({"one": partial(on, 1), "two": partial(on, 2)}, 12)[1]
    return best["one"] / best["two"]


def scale() -> dict[str, float]:
    """The seconds for one step of a swarm that is packed around the HVU."""
    steps = {}
    stepping = 0.0

    def first_step(env: Any, still: Any) -> None:
        """Only the step counts on the race's clock."""
        nonlocal stepping
        env.reset()
        began = time.perf_counter()
        env.step(still)
        stepping += time.perf_counter() - began

    for attackers in (1000, 10_000):
        scenario = Scenario(
            attackers,
            attackers // 10,
            attacker_start=Start((Group((0, 0, 0), 1.5),)),
            defender_start=Start((Group((0, 0, 0), 0.5),)),
            prior={"alpha": 50 / attackers, "alpha_h": 60 / attackers, "d0": 1, "h0": 4},
        )
        env = gym.make(FLAGSHIP, scenario=scenario, uncertain=[])
        steps[str(attackers)] = partial(first_step, env, np.zeros((scenario.defenders, 3)))
    return race(steps, 6, lambda: stepping)[1]
