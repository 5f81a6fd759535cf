"""`solve_swarm` and `solve_many`: solves that keep their plans in files, and resume from them."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from swarm_gym.common.checks import table
from swarm_gym.jobs import run_jobs
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.ocp.planning.plan import Plan, load_plan
from swarm_gym.ocp.planning.solve.solver import SolverSettings, objective_for, solve_plan
from swarm_gym.ocp.planning.solve.state import Progress
from swarm_gym.scenario import ScenarioLike
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.storage.runs import PathLike, claim_file


def solve_swarm(
    scenario: ScenarioLike = FLAGSHIP,
    uncertain: Iterable[str] | None = None,
    nodes: int | None = None,
    *,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    force: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> Plan:
    """Find one open-loop plan for all θ.

    Args:
        scenario: An environment id, a TOML file or a `Scenario`.
        uncertain: The parameters to keep uncertain. None keeps all; `[]` gives the nominal plan.
        nodes: The size of the quadrature in θ.
        checkpoint: A file in which to keep the best plan so far. It is locked meanwhile.
        resume: Whether to go on from `checkpoint`. If not, an earlier file is moved aside.
        force: Whether to delete that file instead.
        progress: Called with the phase, its steps done and in all, and the best objective so far.
        **settings: Any other fields of `SolverSettings`, such as `initial` or `seed`.

    Returns:
        The plan. `plan.converged` is IPOPT's word on it, and `check(plan)` the minimum principle's.
    """
    asked = SolverSettings(uncertain=uncertain, nodes=nodes, **settings)
    goal = objective_for(scenario, asked)
    if checkpoint is None:
        if resume:
            raise ValueError("resume needs the path of a checkpoint.")
        return solve_plan(goal, asked, None, progress)
    with claim_file(checkpoint, force=force, resume=resume) as path:
        earlier = load_plan(path) if resume and path.exists() else None
        if earlier and not _is_for(earlier, goal):
            raise ValueError(f"{path} is for another scenario, objective or set of nodes.")
        return solve_plan(goal, asked, earlier, progress, lambda plan: plan.save(path))


def solve_many(
    problems: Mapping[Any, ScenarioLike],
    settings: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    progress: Callable[[str, int, int], None] = lambda *_: None,
) -> list[Plan]:
    """Solve many scenarios, and keep each plan in a file, so that a second call only does the rest.

    An unfinished plan is resumed. One for another scenario, or finished with another budget or
    seed, is refused. A plan does not record its `initial`, so that is not compared.

    Args:
        problems: For each plan's path, the scenario to solve.
        settings: Fields of `SolverSettings`, for all of them; and "force", to replace a plan that
            would be refused.
        executor: From `jobs.make_executor`, to solve in other processes.
        progress: Called with "solves", and how many are done and in all.

    Returns:
        The plans, in the order of `problems`.
    """
    settings = table("settings", {} if settings is None else settings)
    force = settings.pop("force", False)
    asked = SolverSettings(**settings)
    solves = {Path(path): (scenario, asked) for path, scenario in problems.items()}
    if len(solves) < len(problems):
        raise ValueError("Two of the problems have the same path.")
    return solve_missing(solves, force, executor, progress)


def solve_missing(
    solves: Mapping[Path, tuple[ScenarioLike, SolverSettings]],
    force: bool,
    executor: Executor | None,
    progress: Callable[[str, int, int], None],
) -> list[Plan]:
    """`solve_many`, with settings for each solve."""
    with ExitStack() as claims:
        jobs, plans = {}, {}
        for name, (scenario, asked) in solves.items():
            goal = objective_for(scenario, asked)
            path = claims.enter_context(claim_file(name, resume=True))
            earlier = _usable_plan(path, goal, asked, force)
            jobs[path] = goal, asked, earlier
            if earlier and earlier.finished:
                plans[path] = earlier
        left = [path for path in jobs if path not in plans]

        def keep(index: int, plan: Plan) -> None:
            plan.save(left[index])
            plans[left[index]] = plan
            progress("solves", len(plans), len(jobs))

        progress("solves", len(plans), len(jobs))
        run_jobs(solve_plan, [jobs[path] for path in left], executor, keep)
    return [plans[path] for path in jobs]


def _is_for(plan: Plan, goal: Objective) -> bool:
    return (
        (plan.scenario, plan.solver["share"]) == (goal.scenario, goal.share)
        and plan.quadrature.thetas.shape == goal.nodes.thetas.shape
        # Machines round differently.
        and np.allclose(plan.quadrature.thetas, goal.nodes.thetas, 1e-9, 0)
        and np.allclose(plan.weights, goal.nodes.weights, 1e-9, 1e-15)
    )


def _usable_plan(path: Path, goal: Objective, asked: SolverSettings, force: bool) -> Plan | None:
    if not path.exists():
        return None
    plan = load_plan(path)
    compared = ("backend", "seed", "search_steps", "max_iterations") if plan.finished else ()
    is_as_asked = all(getattr(asked, key) in (None, plan.solver.get(key)) for key in compared)
    if is_as_asked and _is_for(plan, goal):
        return plan
    if not force:
        raise ValueError(
            f"{path} was solved for another scenario or budget; "
            "use a new folder, or --force (in Python, the setting force) to replace it."
        )
    return None
