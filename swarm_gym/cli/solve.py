from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from swarm_gym.cli import options as o
from swarm_gym.cli.output import note, progress_bars, show
from swarm_gym.scenario import Scenario
from swarm_gym.storage.runs import claim_file

if TYPE_CHECKING:
    from swarm_gym.ocp import Plan

_FRESH_EPISODES = 512


def _solve(
    problem: Scenario, nodes: str | None, path: Path, settings: dict[str, Any]
) -> tuple["Plan", dict[str, bool]]:
    """Go on from `path` if it is there. With "auto", also say whether the nodes have settled."""
    from swarm_gym import load_plan, ocp
    from swarm_gym.ocp.planning.node_count import CANDIDATES, check_choosable

    def solve(count: int | None, resume: bool = True) -> ocp.Plan:
        with progress_bars() as report:
            saving: dict[str, Any] = {"checkpoint": path, "resume": resume}
            return ocp.solve_swarm(problem, None, count, progress=report, **saving, **settings)

    if nodes != "auto":
        return solve(None if nodes is None else int(nodes)), {}
    check_choosable(problem)
    # The file holds the latest count that was tried, so the smaller ones were not enough.
    first = len(load_plan(path).weights) if path.exists() else CANDIDATES[0]
    counts = [first, *(count for count in CANDIDATES if count > first)]
    last = ocp.choose_nodes(lambda count: solve(count, resume=count == first), counts)[-1]
    return last.plan, {"nodes_settled": last.settled}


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
    force: Annotated[bool, Option("--force", help="Replace an existing plan.")] = False,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Solve for an open-loop plan. Ctrl-C keeps the best so far."""
    from swarm_gym import benchmark, load_policy, ocp

    whole_prior = o.chosen_scenario(env, scenario, model, seed)
    problem = o.chosen_scenario(env, scenario, model, seed, uncertain)
    if not (nodes in (None, "auto") or str(nodes).isdecimal()):
        raise ValueError(f"--nodes must be a positive whole number or 'auto', got {nodes!r}.")
    settings: dict[str, Any] = {
        "rule": rule,
        "objective": objective,
        "share": share,
        "search_steps": search_steps,
        "max_iterations": max_iterations,
        "backend": backend,
        "time_budget": time_budget,
        "seed": seed,
    }
    if initial is not None:
        settings["initial"] = benchmark.record_episode(load_policy(initial, problem), problem)
    with o.results_folder(out and out.parent, "solve", resume) as folder:
        path = out or folder / "plan.npz"
        with claim_file(path, force=force, resume=resume, refuse=True) as checkpoint:
            try:
                plan, extra = _solve(problem, nodes, checkpoint, settings)
            except ocp.Interrupted:
                note(f"Interrupted. The best plan so far is in {checkpoint}; use --resume.")
                raise Exit(130) from None

    thetas = benchmark.theta_set(whole_prior, "validation", _FRESH_EPISODES)
    fresh = float(benchmark.episode_costs(plan, whole_prior, thetas).mean())
    lost = max(0.0, fresh - float(problem.effort_of(plan.controls)))
    rows = [
        ["plan", str(path)],
        ["status", plan.status + ("" if plan.finished else " (unfinished; use --resume)")],
        [f"J on its {len(plan.weights)} nodes", f"{plan.cost:.3g}"],
        [f"J on {_FRESH_EPISODES} fresh θ of the whole prior", f"{fresh:.3g}"],
        *([["HVU lost on those θ", f"{lost:.3g}"]] if problem.effort else []),
        *(
            [f"objective by stage: {stage}", f"{cost:.3g}"]
            for stage, cost in plan.solver["stage_costs"].items()
        ),
        *([key.replace("_", " "), str(value)] for key, value in extra.items()),
    ]
    data = {"path": str(path), **plan.summary(), "fresh_cost": fresh, "fresh_loss": lost, **extra}
    show(json, data, rows)
