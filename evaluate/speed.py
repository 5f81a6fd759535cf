"""The speed benchmark: `python evaluate/speed.py`, on a quiet machine, with the `speed` extra.

It races the product against the last release, and against the same episode in NumPy, JAX and
CasADi, and checks that all agree. It writes evaluate/results/speed-PROCESSOR.json and the docs'
tables. Contestants take turns, and each keeps its best turn.

`python evaluate/speed.py own-model` only races a user's model against a built-in one, and prints.
`python evaluate/speed.py scale` only times larger swarms, and `training_by_cores` only one training
run on one core and on two. Each updates this processor's file.
"""

import importlib.metadata
import json
import multiprocessing
import os
import platform
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import doc_tables
import gymnasium as gym
import numpy as np
import own_potential
import rivals
import speed_tables
from llvmlite.binding import get_host_cpu_features, get_host_cpu_name
from speed_floor import floors
from speed_laps import batched, cage, episodes, turn
from speed_release import against_release, unpack_release
from speed_training import training, training_by_cores
from table_text import RESULTS

from swarm_gym import Scenario, load_scenario, set_num_threads, simulate
from swarm_gym.benchmark import theta_set
from swarm_gym.scenario import Group, Start

FLAGSHIP = "SwarmDefense-v0"
BATCH = 256
SCENARIO = load_scenario(FLAGSHIP)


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


def one_core() -> dict[str, Any]:
    controls = cage(FLAGSHIP)
    theta = SCENARIO.priors.nominal
    values: dict[str, Any] = {
        "swarm-gym": partial(episodes, gym.make(FLAGSHIP), controls.reshape(45, -1), theta),
        "swarm-gym, float32 batch": batched(FLAGSHIP, 64, "float32", theta),
        "NumPy": partial(rivals.numpy_cost, SCENARIO, controls, theta),
    }
    gradients: dict[str, Any] = {
        "swarm-gym": lambda: simulate(SCENARIO, controls, gradient=True).gradient
    }
    for name, tuned in [("JAX", False), ("JAX, tuned", True)]:
        cost, gradient = rivals.jax_functions(SCENARIO, tuned)
        values[name] = partial(cost, controls, theta)
        gradients[name] = partial(gradient, controls, theta)
    (costs, value_times), (found_gradients, gradient_times) = race(values, 50), race(gradients, 40)
    cost, gradient = rivals.casadi_functions(SCENARIO)
    found, took = race(
        {"cost": partial(cost, controls), "gradient": partial(gradient, controls)}, 1
    )
    costs["CasADi"], found_gradients["CasADi"] = found.values()
    value_times["CasADi"], gradient_times["CasADi"] = took.values()
    value_times["swarm-gym, float32 batch"] /= 64

    for name, cost in costs.items():
        np.testing.assert_allclose(
            cost, costs["NumPy"], 0, 1e-4 if "32" in name else 1e-7, err_msg=name
        )
    for name, found_gradient in found_gradients.items():
        np.testing.assert_allclose(
            np.ravel(found_gradient), np.ravel(found_gradients["JAX"]), 0, 1e-6, err_msg=name
        )
    return {"episode": value_times, "gradient": gradient_times}


def own_model() -> dict[str, dict[str, float]]:
    """`potential` as a `SwarmModel` against the built-in one, in the CPU time of one thread."""
    set_num_threads(1)
    controls = cage(FLAGSHIP)
    theta = SCENARIO.priors.nominal
    scenarios = {"built in": SCENARIO, "own": SCENARIO.replace(model=own_potential.model)}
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
        np.testing.assert_allclose(found["own"], found["built in"], 0, 1e-6 * scale, err_msg=name)
        rows[name] = took | {"ratio": took["own"] / took["built in"]}
    return rows


def show_own_model(rows: Mapping[str, Mapping[str, float]]) -> None:
    for name, row in rows.items():
        own, built_in = (f"{row[who] * 1e3:.2f} ms" for who in ("own", "built in"))
        print(f"{name}: {own} as a SwarmModel, {built_in} built in: {row['ratio']:.2f}x")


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


def alone(function: Callable[[], Any], cores: int) -> Any:
    """Run in a new process, held to `cores` from birth: JAX sizes its thread pool at import."""
    if not hasattr(os, "sched_setaffinity"):
        sys.exit("The benchmark pins processes to cores, which needs Linux.")
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function).result()
    finally:
        os.sched_setaffinity(0, allowed)


def machine() -> str:
    names = [
        line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line
    ]
    processor = names[0].partition(":")[2].strip() if names else platform.machine()
    versions = (f"{p} {importlib.metadata.version(p)}" for p in ("numba", "jax", "numpy", "casadi"))
    bits = 512 if get_host_cpu_features().get("avx512f") else 256
    cores = f"{get_host_cpu_name()}, {os.cpu_count()} cores, {bits}-bit SIMD"
    return f"{processor} ({cores}); Python {platform.python_version()}, {', '.join(versions)}"


def results_file() -> Path:
    return RESULTS / f"speed-{get_host_cpu_name()}.json"


def publish(results: Mapping[str, Any]) -> None:
    results_file().write_text(json.dumps(results, indent=1, allow_nan=False) + "\n")
    print(*speed_tables.speed_tables().values(), sep="\n\n")
    doc_tables.main()


SEPARATE = {"scale": (scale, 1), "training_by_cores": (training_by_cores, 2)}


def everything() -> None:
    parts = [(one_core, 1), (floors, 1), (own_model, 1), (two_cores, 2), *SEPARATE.values()]
    results = {part.__name__: alone(part, cores) for part, cores in parts}
    with tempfile.TemporaryDirectory() as folder:
        release = unpack_release(Path(folder))
        results |= {"release": against_release(release), "training": training(release)}
    publish({"machine": machine(), **results})


if __name__ == "__main__":
    if sys.argv[1:] == ["own-model"]:
        show_own_model(own_model())
    elif (part := " ".join(sys.argv[1:])) in SEPARATE:
        publish(json.loads(results_file().read_text()) | {part: alone(*SEPARATE[part])})
    elif sys.argv[1:]:
        sys.exit(__doc__)
    else:
        everything()
