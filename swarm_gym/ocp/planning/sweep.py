"""The paper's experiment: a nominal and a robust plan, as one parameter sweeps its range."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from swarm_gym._checks import Array, whole
from swarm_gym.jobs import run_jobs
from swarm_gym.ocp.planning.solve_jobs import solve_many
from swarm_gym.scenario import Scenario
from swarm_gym.sim.ensemble import simulate

FORMAT = 1
POINTS = 60
BUDGET = {"search_steps": 150, "max_iterations": 20}


def _curve(scenario: Scenario, controls: Array, name: str, values: Array) -> list[float]:
    return simulate(scenario, controls, [{name: value} for value in values]).cost.tolist()


def sweep(
    scenario: Scenario,
    plans: Mapping[str, Mapping[str, Array]],
    points: int = POINTS,
    executor: Executor | None = None,
) -> list[dict[str, Any]]:
    """For each parameter, the cost of its named controls along it, with the others nominal.

    The points are the midpoints of equally likely cells, so their mean estimates J over the prior.
    """
    cells = (np.arange(whole("points", points, 2, 100_000)) + 0.5) / points
    values = {name: scenario.priors[name].quantile(cells) for name in plans}
    jobs = [(scenario, u, name, values[name]) for name in plans for u in plans[name].values()]
    curves = iter(run_jobs(_curve, jobs, executor))
    sweeps = []
    for name, named in plans.items():
        costs = {label: next(curves) for label in named}
        sweeps.append(
            {
                "name": name,
                "nominal": scenario.priors[name].nominal,
                "values": values[name].tolist(),
                "costs": costs,
                "mean_costs": {label: float(np.mean(curve)) for label, curve in costs.items()},
            }
        )
    return sweeps


def solve_for_sweep(
    scenario: Scenario,
    settings: Mapping[str, Any],
    folder: Path,
    executor: Executor | None,
    progress: Callable[[str, int, int], None],
) -> dict[str, dict[str, Array]]:
    """The nominal plan, and a robust plan for each uncertain parameter alone, as `sweep` takes."""
    names = scenario.priors.uncertain
    problems = {folder / "nominal.npz": scenario.with_uncertain([])}
    problems |= {folder / f"robust-{name}.npz": scenario.with_uncertain([name]) for name in names}
    nominal, *robust = solve_many(problems, {**BUDGET, **settings}, executor, progress)
    return {
        name: {"nominal": nominal.controls, "robust": plan.controls}
        for name, plan in zip(names, robust, strict=True)
    }


def sweep_figure(sweeps: Sequence[Mapping[str, Any]]) -> Any:
    from swarm_gym.viz.plots import lines

    panels = {
        each["name"]: {label: (each["values"], costs) for label, costs in each["costs"].items()}
        for each in sweeps
    }
    return lines(panels, "cost", marks={each["name"]: each["nominal"] for each in sweeps})
