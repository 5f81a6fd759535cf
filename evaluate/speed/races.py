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
from swarm_gym.benchmark import theta_set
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


def two_cores() -> dict[str, Any]:
    controls = cage(FLAGSHIP)
    thetas = theta_set(SCENARIO, "validation", 128)
    jobs: dict[str, Any] = {
        f"{BATCH} envs, float64": batched(FLAGSHIP, BATCH, "float64", {}),
        f"{BATCH} envs, float32": batched(FLAGSHIP, BATCH, "float32", {}),
        "64 envs, float32": batched(FLAGSHIP, 64, "float32", {}),
        "ensemble of 128": partial(simulate, SCENARIO, controls, thetas),
        "ensemble of 64, with gradients": partial(simulate, SCENARIO, controls, thetas[:64], True),
    }

    def on(threads: int, job: Callable[[], Any]) -> Any:
        set_num_threads(threads)
        return job()

    both = {f"{name} {n}": partial(on, n, job) for name, job in jobs.items() for n in (1, 2)}
    best = race(both, 8)[1]
    speedups = {name: best[f"{name} 1"] / best[f"{name} 2"] for name in jobs}
    double, single = (
        batched(FLAGSHIP, 1024, precision, {})(seed=0) for precision in ("float64", "float32")
    )
    means = {"float64": double.mean(), "float32": single.mean(), "error": double.std() / 32}
    return {"speedups": speedups, "mean_costs": means}


def scale() -> list[dict[str, Any]]:
    """One step of a swarm that is packed around the HVU, or split into far-apart groups of 100."""
    rows = []
    steps = {}
    stepping = 0.0

    def first_step(env: Any, still: Any) -> None:
        """Only the step counts on the race's clock."""
        nonlocal stepping
        env.reset()
        began = time.perf_counter()
        env.step(still)
        stepping += time.perf_counter() - began

    for attackers, apart in [
        (100, False),
        (1000, False),
        (1000, True),
        (10_000, False),
        (10_000, True),
    ]:
        count = attackers // 100
        centres = [(30.0 * (1 + i // 10), 30.0 * (i % 10), 0.0) for i in range(count)]
        groups = [Group(c, 1.5) for c in centres] if apart else [Group((0, 0, 0), 1.5)]
        scenario = Scenario(
            attackers,
            attackers // 10,
            attacker_start=Start(tuple(groups)),
            defender_start=Start((Group((0, 0, 0), 0.5),)),
            prior={"alpha": 0.5 / count, "alpha_h": 0.6 / count, "d0": 1, "h0": 4},
        )
        env = gym.make(FLAGSHIP, scenario=scenario, uncertain=[])
        steps[f"{attackers} {apart}"] = partial(first_step, env, np.zeros((scenario.defenders, 3)))
        pairs = attackers * (attackers - 1) // 2 + attackers * scenario.defenders
        rows.append({"attackers": attackers, "apart": apart, "pairs": pairs * scenario.substeps})
    took = race(steps, 6, lambda: stepping)[1].values()
    return [row | {"step": seconds} for row, seconds in zip(rows, took, strict=True)]
