from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from swarm_gym.cli import options as o
from swarm_gym.cli.output import note, progress_bars, show

_FRESH_EPISODES = 512


def command(
    env: o.Env = None,
    scenario: o.ScenarioFile = None,
    uncertain: o.Uncertain = None,
    nodes: Annotated[
        str | None, Option(help="The number of nodes, or 'auto' to choose it by the Hamiltonian.")
    ] = None,
    rule: o.Rule = "auto",
    objective: o.Objective = "mean",
    share: o.Share = 0.05,
    initial: Annotated[str | None, Option(help="A defender or plan to start from.")] = None,
    search_steps: o.SearchSteps = 400,
    max_iterations: Annotated[int | None, Option(help="IPOPT's limit.")] = None,
    backend: Annotated[str, Option(help="numba, or symbolic for small swarms.")] = "numba",
    time_budget: o.TimeBudget = None,
    out: Annotated[Path | None, Option(help="The plan file.", show_default="new, in runs/")] = None,
    resume: o.Resume = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing plan.")] = False,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Solve for an open-loop plan. Ctrl-C keeps the best so far."""
    from swarm_gym import ocp
    from swarm_gym.ocp.planning.node_count import choose_nodes
    from swarm_gym.policies.replay import PlanReplay
    from swarm_gym.policies.rollout import play_episodes
    from swarm_gym.scenario.theta_sets import theta_set

    whole_prior = o.chosen_scenario(env, scenario, seed)
    problem = o.chosen_scenario(env, scenario, seed, uncertain)
    path = out or o.output_folder(None, "solve", resume) / "plan.npz"
    if path.exists() and not (resume or overwrite):
        raise ValueError(f"{path} exists. Pass --resume or --overwrite, or choose another --out.")
    if nodes == "auto" and len(problem.priors.uncertain) != 1:
        raise ValueError("--nodes auto needs exactly one --uncertain parameter.")
    if not (nodes in (None, "auto") or str(nodes).isdecimal()):
        raise ValueError(f"--nodes must be a positive whole number or 'auto', got {nodes!r}.")
    settings: dict[str, Any] = {
        "rule": rule,
        "objective": objective,
        "share": share,
        "initial": None if initial is None else o.open_loop_controls(initial, problem),
        "search_steps": search_steps,
        "max_iterations": max_iterations,
        "backend": backend,
        "time_budget": time_budget,
        "resume": resume,
        "seed": seed,
    }

    def solve(count: int | None) -> ocp.Plan:
        own = path.with_stem(f"{path.stem}-{count}") if nodes == "auto" else path
        with progress_bars() as report:
            return ocp.solve_swarm(
                problem, None, count, checkpoint=own, progress=report, **settings
            )

    extra: dict[str, Any] = {}
    try:
        if nodes == "auto":
            last = choose_nodes(solve)[-1]
            plan, extra = last.plan, {"nodes_settled": last.settled}
            plan.save(path)
        else:
            plan = solve(None if nodes is None else int(nodes))
    except ocp.Interrupted as stop:
        stop.plan.save(path)
        note(f"Interrupted. The best plan so far is in {path}, marked unfinished; use --resume.")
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
        *([key.replace("_", " "), str(value)] for key, value in extra.items()),
    ]
    data = {"path": str(path), **plan.summary(), "fresh_cost": fresh, "fresh_loss": lost, **extra}
    show(json, data, rows)
