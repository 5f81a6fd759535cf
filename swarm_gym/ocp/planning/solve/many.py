"""Many solves as independent jobs, each kept in a file as soon as it ends."""

import inspect
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from swarm_gym.common.checks import table
from swarm_gym.gradients.risk import share_of
from swarm_gym.jobs import run_jobs
from swarm_gym.ocp.framework.integration.node_choice import NodeChoice
from swarm_gym.ocp.planning.nodes import plan_nodes
from swarm_gym.ocp.planning.plan import Plan, load_plan
from swarm_gym.ocp.planning.solve.solver import solve_swarm
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.storage.claims import claim

_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(solve_swarm).parameters.items()
    if name not in ("scenario", "checkpoint", "resume", "progress")  # These differ for each solve.
}


def _solve(scenario: Scenario, settings: Mapping[str, Any]) -> Plan:
    return solve_swarm(scenario, **settings)


def _answers(plan: Plan, scenario: Scenario, settings: Mapping[str, Any]) -> bool:
    """Whether `plan` is for this problem and budget. A plan does not record its start."""
    asked = {**_DEFAULTS, **settings}
    scenario = scenario.with_uncertain(asked["uncertain"])
    choice = NodeChoice(*(asked[key] for key in ("nodes", "rule", "seed", "samples", "weights")))
    nodes = plan_nodes(scenario, choice)
    asked["share"] = share_of(asked["objective"], asked["share"])
    recorded = [(asked.get(key), value) for key, value in plan.solver.items()]
    return (
        plan.scenario == scenario
        and plan.quadrature.thetas.shape == nodes.thetas.shape
        # Machines round differently.
        and np.allclose(plan.quadrature.thetas, nodes.thetas, 1e-9, 0)
        and np.allclose(plan.weights, nodes.weights, 1e-9, 1e-15)
        and all(wanted in (None, value) for wanted, value in recorded)
    )


def _solved_already(
    problems: Mapping[Path, Scenario], settings: Mapping[str, Any]
) -> dict[Path, Plan]:
    plans = {}
    for path in filter(Path.exists, problems):
        plan = load_plan(path)
        if _answers(plan, problems[path], settings):
            plans[path] = plan
        elif not settings.get("force"):
            raise ValueError(
                f"{path} was solved for another scenario or budget; "
                "use a new folder, or --force (in Python, the setting force) to replace it."
            )
    return plans


def solve_many(
    problems: Mapping[Any, ScenarioLike],
    settings: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    progress: Callable[[str, int, int], None] = lambda *_: None,
) -> list[Plan]:
    """Solve many scenarios, and keep each plan in a file, so that a second call only does the rest.

    Args:
        problems: For each plan's path, the scenario to solve.
        settings: Keywords of `solve_swarm`, for all of them. A file that holds a plan for another
            scenario or budget is refused, or with `force` replaced. `initial` is not compared.
        executor: From `jobs.make_executor`, to solve in other processes.
        progress: Called with "solves", and how many are done and in all.

    Returns:
        The plans, in the order of `problems`.
    """
    settings = table("settings", {} if settings is None else settings, _DEFAULTS)
    scenarios = {Path(path): load_scenario(each) for path, each in problems.items()}
    if len(scenarios) < len(problems):
        raise ValueError("Two of the problems have the same path.")
    with ExitStack() as claims:
        for path in scenarios:
            claims.enter_context(claim(path, force=settings.get("force", False)))
        plans = _solved_already(scenarios, settings)
        missing = [path for path in scenarios if path not in plans]

        def keep(index: int, plan: Plan) -> None:
            plan.save(missing[index])
            plans[missing[index]] = plan
            progress("solves", len(plans), len(scenarios))

        progress("solves", len(plans), len(scenarios))
        run_jobs(_solve, [(scenarios[path], settings) for path in missing], executor, keep)
    return [plans[path] for path in scenarios]
