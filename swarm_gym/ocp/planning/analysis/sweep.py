"""The paper's experiment: a nominal and a robust plan, as one parameter sweeps its range."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from swarm_gym.common.checks import Array, controls_of, finite_array, one_of, table, whole
from swarm_gym.jobs import run_jobs
from swarm_gym.ocp.planning.solve.many import solve_many
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.scenario.weighted_twin import weighted_twin
from swarm_gym.sim.simulate import simulate

FORMAT = 1
POINTS = 60
BUDGET = {"search_steps": 150, "max_iterations": 20}


def _curve(scenario: Scenario, controls: Array, name: str, values: Array) -> list[float]:
    return simulate(scenario, controls, [{name: value} for value in values]).cost.tolist()


class Sweep(TypedDict):
    """The cost of some plans along one parameter."""

    name: str
    """The parameter's name."""
    nominal: float
    """Its nominal value."""
    values: list[float]
    """The midpoints of equally likely cells of its prior."""
    costs: dict[str, list[float]]
    """For each plan, J at each value."""
    mean_costs: dict[str, float]
    """Their means, which estimate J over this parameter's prior."""


def _controls_by_parameter(
    scenario: Scenario, plans: Mapping[str, Any]
) -> dict[str, dict[str, Array]]:
    whole("The number of plans", len(table("plans", plans)))
    if not any(isinstance(each, Mapping) for each in plans.values()):
        plans = dict.fromkeys(scenario.priors.uncertain, plans)
    whole("The number of parameters to sweep", len(plans))
    return {
        one_of("uncertain parameter", name, scenario.priors.uncertain): {
            label: finite_array(label, controls_of(plan), scenario.control_shape)
            for label, plan in table(name, named).items()
        }
        for name, named in plans.items()
    }


def sweep(
    scenario: ScenarioLike,
    plans: Mapping[str, Any],
    points: int = POINTS,
    executor: Executor | None = None,
) -> list[Sweep]:
    """Score open-loop plans as each parameter sweeps its range, with the others nominal.

    Args:
        scenario: An environment id, a TOML file or a `Scenario`. One with `sampled` coupling is
            swept on its `weighted` twin, with a warning.
        plans: By label, a `Plan` or controls, to score along every uncertain parameter. Or, for
            each parameter to sweep, such a dict of its own.
        points: How many values of each parameter.
        executor: From `jobs.make_executor`, to run in other processes.

    Returns:
        One `Sweep` for each parameter.
    """
    scenario = weighted_twin(load_scenario(scenario), "The sweep")
    plans = _controls_by_parameter(scenario, plans)
    cells = (np.arange(whole("points", points, 2, 100_000)) + 0.5) / points
    values = {name: scenario.priors[name].quantile(cells) for name in plans}
    jobs = [(scenario, u, name, values[name]) for name in plans for u in plans[name].values()]
    curves = iter(run_jobs(_curve, jobs, executor))
    sweeps: list[Sweep] = []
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


def sweep_figure(sweeps: Sequence[Sweep]) -> Any:
    from swarm_gym.viz.plots import lines

    panels = {
        each["name"]: {label: (each["values"], costs) for label, costs in each["costs"].items()}
        for each in sweeps
    }
    return lines(panels, "cost", marks={each["name"]: each["nominal"] for each in sweeps})
