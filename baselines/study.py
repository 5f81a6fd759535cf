"""Rebuild the paper's study, resuming where it stopped: `python baselines/study.py [PART ...]`.

It writes baselines/results/*.json and the figures in docs/figures.
"""

import json
import shutil
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from certificates import hamiltonians, softening
from checks import false_alarms, needles
from places import FIGURES, PLANS_KEPT, RESULTS, report
from plans import PLANS, ROBUST_OPTIONS, solve_options
from solves import plateau, solves
from sweeps import SWEPT, sweeps

from swarm_gym import load_plan, load_policy, load_scenario, ocp, viz
from swarm_gym.benchmark import (
    compare,
    episode_costs,
    estimate,
    record_episode,
    theta_set,
    without_episodes,
)
from swarm_gym.jobs import make_executor

COUPLINGS = "decoupled", "weighted", "sampled"
HARD = "SwarmDefenseHard-v0"


def kept(name: str, compute: Callable[[], Any]) -> Path:
    """The file of a result, which is computed only if it is not there yet."""
    done = PLANS_KEPT / f"{name}.json"
    if not done.exists():
        text = json.dumps(compute(), indent=1, allow_nan=False)
        draft = done.with_suffix(".draft")  # A file that is cut short must not count as done.
        draft.write_text(f"{text}\n")
        draft.replace(done)
    return done


def _plans_of(env_id: str, executor: Executor | None) -> Any:
    scenario = load_scenario(env_id)
    plans = {name: load_plan(name, env_id) for name in PLANS}
    policies = {name: load_policy(name, env_id) for name in (*PLANS, "cage")}
    scores = {
        coupling: compare(policies, scenario.replace(coupling=coupling), 256, executor=executor)
        for coupling in COUPLINGS
    }
    return {
        "plans": {
            name: plan.summary()
            | {
                "options": solve_options(env_id, name, plan.solver["seed"]),
                "check": ocp.check(plan).summary(),
            }
            for name, plan in plans.items()
        },
        "couplings": {name: without_episodes(each) for name, each in scores.items()},
    }


def shipped_plans(executor: Executor | None) -> Any:
    """Each shipped plan's check, and its cost under every coupling."""
    files = {
        env_id: kept(f"plans-{env_id}", partial(_plans_of, env_id, executor))
        for env_id in ROBUST_OPTIONS
    }
    return {env_id: json.loads(file.read_text()) for env_id, file in files.items()}


def pictures(_: Executor | None) -> Any:
    """Snapshots of the nominal plan, and the robust plan's sensitivities."""
    viz.write_movie(FIGURES / "snapshots.png", record_episode("nominal"), force=True)
    folder = PLANS_KEPT / "sensitivity"
    options = ["robust", "--samples", "1024", "--out", str(folder), "--force"]
    subprocess.run([sys.executable, "-m", "swarm_gym", "sensitivity", *options], check=True)
    shutil.copy(folder / "sensitivity.png", FIGURES)
    return json.loads((folder / "sensitivity.json").read_text())["parameters"]


def informed(env_id: str, hidden: list[str], count: int, executor: Executor | None) -> Any:
    """A plan for each test θ, told all of it but the `hidden` parameters.

    One solve can end in a poor basin, so each plan is the better of two.
    """
    scenario = load_scenario(env_id)
    thetas = theta_set(scenario, "test", count)
    told = [{k: v for k, v in theta.items() if k not in hidden} for theta in thetas]
    folder = PLANS_KEPT / "-".join(["informed", env_id, *hidden])
    problems = {folder / f"{i}.npz": scenario.replace(prior=known) for i, known in enumerate(told)}
    settings: dict[str, Any] = {"search_steps": 150, "max_iterations": 10, "nodes": 16}
    raced = ocp.solve_many(problems, settings, executor, report)
    again = {path.with_stem(f"{path.stem}-from-robust"): s for path, s in problems.items()}
    settings["initial"] = load_plan("robust", env_id)
    adapted = ocp.solve_many(again, settings, executor, report)
    plans = [min(two, key=lambda plan: plan.cost) for two in zip(raced, adapted, strict=True)]

    rivals = {name: load_policy(name, env_id) for name in ("cage", "interceptor", "robust")}
    costs: dict[str, list[float]] = {name: [] for name in (*rivals, "informed")}
    cells = (np.arange(64) + 0.5) / 64
    guesses = [{name: scenario.prior[name].quantile(cell) for name in hidden} for cell in cells]
    for plan, known in zip(plans, told, strict=True):
        possible = [known | guess for guess in guesses]
        for name, policy in rivals.items():
            costs[name].append(episode_costs(policy, scenario, possible).mean())
        costs["informed"].append(episode_costs(plan, plan.scenario, possible).mean())
    informed_costs = np.array(costs["informed"])
    scripted = min(costs["cage"], costs["interceptor"], key=sum)
    return {
        "thetas": count,
        "costs": {name: estimate(each) for name, each in costs.items()},
        "less_half_scripted": estimate(informed_costs - np.array(scripted) / 2, (-0.5, 1)),
    }


PARTS: dict[str, Callable[[Executor | None], Any]] = {
    "hamiltonians": hamiltonians,
    "softening": softening,
    **{f"sweep-{name}": partial(sweeps, name) for name in SWEPT},
    "solves": solves,
    "plateau": plateau,
    "needles": needles,
    "false-alarms": false_alarms,
    "hard-hidden-bearing": partial(informed, HARD, ["bearing"], 48),
    "plans": shipped_plans,
    "sensitivity": pictures,
}


def main(
    parts: Annotated[list[str] | None, typer.Argument(help=", ".join(PARTS))] = None,
    workers: Annotated[int, typer.Option(help="Local worker processes.")] = 1,
    scheduler: Annotated[str | None, typer.Option(help="A Dask cluster's address.")] = None,
) -> None:
    if unknown := [name for name in parts or () if name not in PARTS]:
        raise typer.BadParameter(f"Unknown part {unknown[0]}. Choose from: {', '.join(PARTS)}.")
    PLANS_KEPT.mkdir(parents=True, exist_ok=True)
    with make_executor(workers, scheduler) as executor:
        for name in parts or PARTS:
            shutil.copy(kept(name, partial(PARTS[name], executor)), RESULTS)
            print(f"{name}: done", flush=True)


if __name__ == "__main__":
    typer.run(main)
