"""Rebuild the paper's study, resuming where it stopped: `python baselines/study.py [PART ...]`.

It writes baselines/results/*.json and the figures in docs/figures.
"""

import json
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Annotated, Any

import numpy as np
import typer
from certificates import hamiltonians, softening
from places import FIGURES, PLANS_KEPT, RESULTS
from plans import solve_options

from swarm_gym import load_plan, load_policy, load_scenario
from swarm_gym._checks import one_of
from swarm_gym._files import write_json
from swarm_gym._shipped import PLANS
from swarm_gym.benchmark import compare
from swarm_gym.benchmark.comparison import without_episodes
from swarm_gym.benchmark.statistics import mean_with_interval
from swarm_gym.cli import options
from swarm_gym.cli.output import progress_bars
from swarm_gym.jobs import make_executor
from swarm_gym.ocp.planning.plan_check import check_plan
from swarm_gym.ocp.planning.sensitivities import rank_parameters, ranking_figure
from swarm_gym.ocp.planning.solve_jobs import solve_many
from swarm_gym.ocp.planning.sweep import solve_for_sweep, sweep, sweep_figure
from swarm_gym.policies.replay import PlanReplay
from swarm_gym.policies.rollout import episode_costs, nominal_controls, record
from swarm_gym.scenario.catalog import FLAGSHIP, SCENARIOS
from swarm_gym.scenario.scenario import COUPLINGS
from swarm_gym.scenario.theta_sets import theta_set
from swarm_gym.viz import plots
from swarm_gym.viz.movie import write_movie

HARD = "SwarmDefenseHard-v0"
SWEPT = {"pincer": FLAGSHIP, "frontal": "SwarmDefenseFrontal-v0", "boids": "SwarmDefenseBoids-v0"}


def sweeps(name: str, executor: Executor | None) -> Any:
    """What `swarm-gym sweep --solve` does, with its default budget."""
    scenario = load_scenario(SWEPT[name])
    with progress_bars() as report:
        plans = solve_for_sweep(scenario, {}, PLANS_KEPT / name, executor, report)
    curves = sweep(scenario, plans, executor=executor)
    plots.save(sweep_figure(curves), FIGURES / f"sweep-{name}.png")
    return curves


def shipped_plans(executor: Executor | None) -> Any:
    """Each shipped plan's check, and its cost under every coupling."""
    summary: dict[str, Any] = {}
    for env_id, scenario in SCENARIOS.items():
        plans = {name: load_plan(name, env_id) for name in PLANS}
        policies = {name: load_policy(name, env_id) for name in (*PLANS, "cage")}
        scores = {
            coupling: compare(policies, scenario.replace(coupling=coupling), 256, executor=executor)
            for coupling in COUPLINGS
        }
        summary[env_id] = {
            "plans": {
                n: p.summary()
                | {"options": solve_options(env_id, n), "check": check_plan(p).summary()}
                for n, p in plans.items()
            },
            "couplings": {name: without_episodes(s)["results"] for name, s in scores.items()},
        }
    return summary


def pictures(_: Executor | None) -> Any:
    """Snapshots of the nominal plan, and the robust plan's sensitivities."""
    scenario = load_scenario()
    episode = record(load_policy("nominal"), scenario, scenario.theta_rows([{}])[0])
    write_movie(FIGURES / "snapshots.png", episode)
    ranking = rank_parameters(scenario, load_plan("robust").controls, 1024)
    plots.save(ranking_figure(ranking), FIGURES / "sensitivity.png")
    return ranking


def informed(env_id: str, hidden: list[str], count: int, executor: Executor | None) -> Any:
    """A plan for each test θ, told all of it but the `hidden` parameters.

    One solve can end in a poor basin, so each plan is the better of two.
    """
    scenario = load_scenario(env_id)
    thetas = scenario.priors.as_dicts(theta_set(scenario, "test", count))
    told = [{k: v for k, v in theta.items() if k not in hidden} for theta in thetas]
    folder = PLANS_KEPT / "-".join(["informed", env_id, *hidden])
    problems = {folder / f"{i}.npz": scenario.replace(prior=known) for i, known in enumerate(told)}
    settings: dict[str, Any] = {"search_steps": 300, "max_iterations": 20}
    if hidden:
        settings = {"search_steps": 150, "max_iterations": 10, "nodes": 16}
    with progress_bars() as report:
        raced = solve_many(problems, settings, executor, report)
        again = {path.with_stem(f"{path.stem}-from-robust"): s for path, s in problems.items()}
        settings["initial"] = load_plan("robust", env_id)
        adapted = solve_many(again, settings, executor, report)
    plans = [min(two, key=lambda plan: plan.cost) for two in zip(raced, adapted, strict=True)]

    rivals = {name: load_policy(name, env_id) for name in ("cage", "interceptor", "robust")}
    costs: dict[str, list[float]] = {name: [] for name in (*rivals, "informed")}
    cells = (np.arange(64 if hidden else 1)[:, None] + 0.5) / 64
    for plan in plans:
        unknown = plan.scenario.priors.quantiles(cells)
        for name, policy in (rivals | {"informed": PlanReplay(scenario, plan)}).items():
            costs[name].append(episode_costs(policy, scenario, unknown).mean())
    own = np.array(costs["informed"])
    return {
        "thetas": count,
        "costs": {name: mean_with_interval("cost", np.array(each)) for name, each in costs.items()},
        "less_robust": mean_with_interval("cost", own - costs["robust"]),
        "less_half_scripted": mean_with_interval(
            "cost", own - np.array(min(costs["cage"], costs["interceptor"], key=sum)) / 2
        ),
    }


def risk_aversion(executor: Executor | None) -> Any:
    """Two short searches from the cage: for the mean, and for the worst 5%."""
    scenario = load_scenario()
    budget = {"initial": nominal_controls(load_policy("cage"), scenario), "max_iterations": 0}
    paths = {objective: PLANS_KEPT / f"risk-{objective}.npz" for objective in ("mean", "cvar")}
    for objective, path in paths.items():
        solve_many({path: scenario}, budget | {"objective": objective}, executor)
    return without_episodes(compare(paths, scenario, baseline="mean", executor=executor))["results"]


PARTS: dict[str, Callable[[Executor | None], Any]] = {
    "hamiltonians": hamiltonians,
    "softening": softening,
    **{f"sweep-{name}": partial(sweeps, name) for name in SWEPT},
    "clairvoyant": partial(informed, FLAGSHIP, [], 128),
    "hard-hidden-bearing": partial(informed, HARD, ["bearing"], 24),
    "cvar": risk_aversion,
    "plans": shipped_plans,
    "sensitivity": pictures,
}


def main(
    parts: Annotated[list[str] | None, typer.Argument(help=", ".join(PARTS))] = None,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
) -> None:
    names = [one_of("part", name, PARTS) for name in parts or PARTS]
    with make_executor(workers, scheduler) as executor:
        for name in names:
            done = PLANS_KEPT / f"{name}.json"
            if not done.exists():
                write_json(done, PARTS[name](executor))
            write_json(RESULTS / done.name, json.loads(done.read_text()))
            print(f"{name}: done", flush=True)


if __name__ == "__main__":
    typer.run(main)
