"""Many solves as independent jobs, each kept in a file as soon as it ends."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from swarm_gym._claims import claim
from swarm_gym.jobs import run_jobs
from swarm_gym.ocp.planning.plan import Plan, load_plan
from swarm_gym.ocp.planning.solver import solve_swarm
from swarm_gym.scenario import Scenario


def _solve(scenario: Scenario, settings: Mapping[str, Any]) -> Plan:
    return solve_swarm(scenario, **settings)


def _solved_already(
    problems: Mapping[Path, Scenario], settings: Mapping[str, Any]
) -> dict[Path, Plan]:
    plans = {}
    for path in filter(Path.exists, problems):
        plan = load_plan(path)
        same = all(settings.get(key, value) == value for key, value in plan.solver.items())
        if same and plan.scenario == problems[path]:
            plans[path] = plan
        elif not settings.get("force"):
            raise ValueError(
                f"{path} was solved for another scenario or budget; "
                "use a new folder, or --force to replace it."
            )
    return plans


def solve_many(
    problems: Mapping[Path, Scenario],
    settings: Mapping[str, Any],
    executor: Executor | None = None,
    progress: Callable[[str, int, int], None] = lambda *_: None,
) -> list[Plan]:
    """`solve_swarm(scenario, **settings)` for each file that does not hold its plan yet.

    A file that holds another plan is refused, or with the setting `force` replaced.
    """
    with ExitStack() as claims:
        for path in problems:
            claims.enter_context(claim(path, force=settings.get("force", False)))
        plans = _solved_already(problems, settings)
        missing = [path for path in problems if path not in plans]

        def keep(index: int, plan: Plan) -> None:
            plan.save(missing[index])
            plans[missing[index]] = plan
            progress("solves", len(plans), len(problems))

        progress("solves", len(plans), len(problems))
        run_jobs(_solve, [(problems[path], settings) for path in missing], executor, keep)
    return [plans[path] for path in problems]
