"""Many solves as independent jobs, each kept in a file as soon as it ends."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from swarm_gym.jobs import run_jobs
from swarm_gym.ocp.planning.plan import Plan, load_plan
from swarm_gym.ocp.planning.solver import solve_swarm
from swarm_gym.scenario import Scenario


def _solve(scenario: Scenario, settings: Mapping[str, Any]) -> Plan:
    return solve_swarm(scenario, **settings)


def solve_many(
    problems: Mapping[Path, Scenario],
    settings: Mapping[str, Any],
    executor: Executor | None = None,
    progress: Callable[[str, int, int], None] = lambda *_: None,
) -> list[Plan]:
    """`solve_swarm(scenario, **settings)` for each file that does not hold its plan yet."""
    plans = {path: load_plan(path) for path in problems if path.exists()}
    for path, plan in plans.items():
        differs = any(settings.get(key, value) != value for key, value in plan.solver.items())
        if differs or plan.scenario != problems[path]:
            raise ValueError(f"{path} was solved for another scenario or budget; use a new folder.")
    missing = [path for path in problems if path not in plans]

    def keep(index: int, plan: Plan) -> None:
        plan.save(missing[index])
        plans[missing[index]] = plan
        progress("solves", len(plans), len(problems))

    progress("solves", len(plans), len(problems))
    run_jobs(_solve, [(problems[path], settings) for path in missing], executor, keep)
    return [plans[path] for path in problems]
