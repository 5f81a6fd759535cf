"""The paper's experiment: a nominal and a robust plan, as one parameter sweeps its range."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

import numpy as np

from swarm_gym.common.checks import Array, controls_of, one_of, table, whole
from swarm_gym.jobs import run_jobs
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.ocp.planning.solve.checkpoints import solve_missing
from swarm_gym.ocp.planning.solve.solver import SolverSettings
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.sim.simulate import simulate

POINTS = 60
BUDGET: dict[str, Any] = {"search_steps": 150, "max_iterations": 20}
NOMINAL_EFFORT = 1e-3
# Shedding effort takes this many times the steps. Each draws one θ, so they are cheap.
LONGER_SEARCH = 5
_NOISY_EPISODES = 16
_MOST_EPISODES = 1_000_000

# play(controller, scenario, thetas, seed) gives each episode's cost.
Play: TypeAlias = Callable[[Any, Scenario, Any, int], Array]


class Sweep(TypedDict):
    """The cost of some controllers along one parameter."""

    name: str
    """The parameter's name."""
    nominal: float
    """Its nominal value."""
    values: list[float]
    """The midpoints of equally likely cells of its prior."""
    episodes: int
    """How many episodes were played at each value."""
    costs: dict[str, list[float]]
    """For each controller, their mean J at each value."""
    mean_costs: dict[str, float]
    """The means over the values, which estimate J over this parameter's prior."""
    mean_errors: dict[str, float]
    """The standard errors that luck leaves in those. It is empty with one episode at each value."""


def _replay(plan: Any, scenario: Scenario, thetas: Any, seed: int) -> Array:
    if isinstance(plan, str | Path) or callable(plan) or callable(controls_of(plan)):
        raise ValueError("To sweep what is no plan, pass play=swarm_gym.benchmark.episode_costs.")
    return simulate(scenario, plan, thetas, seed=seed).cost


def sweep(
    scenario: ScenarioLike,
    plans: Mapping[str, Any],
    points: int = POINTS,
    executor: Executor | None = None,
    *,
    play: Play = _replay,
    episodes: int | None = None,
    seed: int = 0,
) -> list[Sweep]:
    """Score controllers as each parameter sweeps its range, with the others nominal.

    Args:
        scenario: An environment id, a TOML file or a `Scenario`.
        plans: By label, a `Plan` or controls, to score along every uncertain parameter. Or, for
            each parameter to sweep, such a dict of its own.
        points: How many values of each parameter.
        executor: From `jobs.make_executor`, to run in other processes.
        play: With `benchmark.episode_costs`, `plans` may hold policies, or any other controllers.
        episodes: How many at each value. The default is 16 under `sampled` coupling or a sensor,
            and else 1.
        seed: Seeds that luck and noise, which are the same for every controller.

    Returns:
        One `Sweep` for each parameter.
    """
    scenario = load_scenario(scenario)
    uncertain = scenario.priors.uncertain
    whole("The number of plans", len(table("plans", plans)))
    if not any(isinstance(each, Mapping) for each in plans.values()):
        plans = dict.fromkeys(uncertain, plans)
    whole("The number of parameters to sweep", len(plans))
    plans = {one_of("uncertain parameter", k, uncertain): table(k, v) for k, v in plans.items()}
    points, episodes = checked_size(scenario, points, episodes)
    cells = (np.arange(points) + 0.5) / points
    values = {name: scenario.priors[name].quantile(cells) for name in plans}
    jobs = [
        (controller, scenario, {name: values[name].repeat(episodes)}, seed)
        for name, named in plans.items()
        for controller in named.values()
    ]
    played = iter(run_jobs(play, jobs, executor))
    sweeps = []
    for name, named in plans.items():
        costs = {label: next(played).reshape(points, episodes) for label in named}
        sweeps.append(
            Sweep(
                name=name,
                nominal=scenario.priors[name].nominal,
                values=values[name].tolist(),
                episodes=episodes,
                costs={label: each.mean(1).tolist() for label, each in costs.items()},
                mean_costs={label: float(each.mean()) for label, each in costs.items()},
                mean_errors={
                    label: float(np.sqrt(each.var(1, ddof=1).mean() / each.size))
                    for label, each in costs.items()
                    if episodes > 1
                },
            )
        )
    return sweeps


def checked_size(scenario: Scenario, points: int, episodes: int | None) -> tuple[int, int]:
    if episodes is None:
        episodes = _NOISY_EPISODES if scenario.coupling == "sampled" or scenario.sensor else 1
    points = whole("points", points, 2, 100_000)
    return points, whole(f"At {points:,} points, episodes", episodes, 1, _MOST_EPISODES // points)


def solve_for_sweep(
    scenario: Scenario,
    settings: SolverSettings,
    folder: Path,
    force: bool,
    executor: Executor | None,
    progress: Callable[[str, int, int], None],
) -> dict[str, dict[str, Plan]]:
    """The nominal plan, and a robust plan for each uncertain parameter alone, as `sweep` takes.

    With free control, countless plans lose nothing at one θ, and they differ at every other. A
    small price on effort chooses the one that needs least.
    """
    certain, longer = scenario.with_uncertain([]), settings
    if not scenario.effort:
        certain = certain.replace(effort=NOMINAL_EFFORT)
        longer = replace(settings, search_steps=LONGER_SEARCH * (settings.search_steps or 0))
    solves = {folder / "nominal.npz": (certain, longer)}
    names = scenario.priors.uncertain
    for name in names:
        solves[folder / f"robust-{name}.npz"] = scenario.with_uncertain([name]), settings
    nominal, *robust = solve_missing(solves, force, executor, progress)
    nominal = replace(nominal, scenario=scenario.with_uncertain([]))  # It plays without the price.
    pairs = [{"nominal": nominal, "robust": plan} for plan in robust]
    return dict(zip(names, pairs, strict=True))


def sweep_figure(sweeps: Sequence[Sweep]) -> Any:
    from swarm_gym.viz.plots import lines  # Matplotlib is slow to import.

    panels = {
        each["name"]: {label: (each["values"], costs) for label, costs in each["costs"].items()}
        for each in sweeps
    }
    return lines(panels, "cost", marks={each["name"]: each["nominal"] for each in sweeps})
