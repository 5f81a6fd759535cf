from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from swarm_gym.cli import options as o
from swarm_gym.cli.controllers import open_loop
from swarm_gym.cli.output import note, progress_bars, show
from swarm_gym.storage.claims import claim

if TYPE_CHECKING:
    from swarm_gym.ocp import Plan
    from swarm_gym.ocp.planning.check.node_count import Trial

_FRESH_EPISODES = 512


def _is_copy(path: Path, checkpoints: Iterable[Path]) -> bool:
    from swarm_gym.ocp.planning.plan import load_plan

    with suppress(ValueError):  # Whatever is there need not be a plan.
        controls = load_plan(path).controls.tobytes()
        return any(c.exists() and load_plan(c).controls.tobytes() == controls for c in checkpoints)
    return False


def _choose_nodes(solve: Callable[..., "Plan"], path: Path, resume: bool, force: bool) -> "Trial":
    """Solve with each count in a checkpoint of its own, and copy the last plan to `path`."""
    from swarm_gym.ocp.planning.check.node_count import CANDIDATES, choose_nodes

    files = {count: path.with_stem(f"{path.stem}-{count}") for count in CANDIDATES}
    with ExitStack() as claims:
        held = claims.enter_context(claim(path, force=force))
        for file in files.values():
            claims.enter_context(claim(file, force=force))
        if resume and _is_copy(path, files.values()):
            held.keep()
        # With no checkpoint at all, the first solve says that there is nothing to resume.
        resumed = [count for count, file in files.items() if file.exists()] or CANDIDATES[:1]
        last = choose_nodes(
            lambda count: solve(count, checkpoint=files[count], resume=resume and count in resumed)
        )[-1]
        last.plan.save(path)
    return last


def command(
    env: o.Env = None,
    scenario: o.ScenarioFile = None,
    model: o.Model = None,
    uncertain: o.Uncertain = None,
    nodes: Annotated[
        str | None, Option(help="The number of nodes, or 'auto' to choose it by the Hamiltonian.")
    ] = None,
    rule: o.Rule = "auto",
    objective: o.Objective = "mean",
    share: o.Share = 0.05,
    initial: Annotated[str | None, Option(help="A controller or plan to start from.")] = None,
    search_steps: Annotated[int | None, Option(help="Steps of the stochastic search.")] = None,
    max_iterations: Annotated[int | None, Option(help="IPOPT's limit.")] = None,
    backend: Annotated[str, Option(help="numba, or symbolic for small swarms.")] = "numba",
    time_budget: o.TimeBudget = None,
    out: Annotated[Path | None, Option(help="The plan file.", show_default="new, in runs/")] = None,
    resume: o.Resume = False,
    force: Annotated[
        bool, Option("--force", "--overwrite", help="Replace an existing plan.")
    ] = False,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Solve for an open-loop plan. Ctrl-C keeps the best so far."""
    from swarm_gym import ocp
    from swarm_gym.policies.replay import PlanReplay
    from swarm_gym.policies.rollout import play_episodes
    from swarm_gym.scenario.theta_sets import theta_set

    whole_prior = o.chosen_scenario(env, scenario, model, seed)
    problem = o.chosen_scenario(env, scenario, model, seed, uncertain)
    if nodes == "auto" and len(problem.priors.uncertain) != 1:
        raise ValueError("--nodes auto needs exactly one --uncertain parameter.")
    if not (nodes in (None, "auto") or str(nodes).isdecimal()):
        raise ValueError(f"--nodes must be a positive whole number or 'auto', got {nodes!r}.")
    settings: dict[str, Any] = {
        "rule": rule,
        "objective": objective,
        "share": share,
        "initial": None if initial is None else open_loop(initial, problem)[0],
        "search_steps": search_steps,
        "max_iterations": max_iterations,
        "backend": backend,
        "time_budget": time_budget,
        "seed": seed,
    }

    def solve(count: int | None, **saving: Any) -> ocp.Plan:
        with progress_bars() as report:
            return ocp.solve_swarm(problem, None, count, progress=report, **settings, **saving)

    extra: dict[str, Any] = {}
    with ExitStack() as stack:
        path = out or stack.enter_context(o.results_folder(None, "solve", resume)) / "plan.npz"
        stack.enter_context(claim(path, force=force))
        if path.exists() and not (resume or force):
            raise ValueError(f"{path} exists. Pass --resume or --force, or choose another --out.")
        try:
            if nodes == "auto":
                last = _choose_nodes(solve, path, resume, force)
                plan = last.plan
                extra = {"nodes_settled": last.settled}
            else:
                plan = solve(None if nodes is None else int(nodes), checkpoint=path, resume=resume)
        except ocp.Interrupted as stop:
            stop.plan.save(path)
            note(
                f"Interrupted. The best plan so far is in {path}, marked unfinished; use --resume."
            )
            raise Exit(130) from None

    thetas = theta_set(whole_prior, "validation", _FRESH_EPISODES)
    outcomes = play_episodes(PlanReplay(whole_prior, plan), whole_prior, thetas)
    fresh, lost = float(outcomes.costs.mean()), float(outcomes.losses.mean())
    rows = [
        ["plan", str(path)],
        ["status", plan.status + ("" if plan.finished else " (unfinished; use --resume)")],
        [f"J on its {len(plan.weights)} nodes", f"{plan.cost:.3g}"],
        [f"J on {_FRESH_EPISODES} fresh θ of the whole prior", f"{fresh:.3g}"],
        *([["HVU lost on those θ", f"{lost:.3g}"]] if problem.effort else []),
        *(
            [f"objective by stage: {stage}", f"{cost:.3g}"]
            for stage, cost in plan.solver.get("stage_costs", {}).items()
        ),
        *([key.replace("_", " "), str(value)] for key, value in extra.items()),
    ]
    data = {"path": str(path), **plan.summary(), "fresh_cost": fresh, "fresh_loss": lost, **extra}
    show(json, data, rows)
