import dataclasses
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from swarm_gym.cli import options as o
from swarm_gym.cli.evaluate import show_results
from swarm_gym.cli.output import note, progress_bars
from swarm_gym.common.checks import number
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.catalog import FLAGSHIP, SCENARIOS, SMOOTH
from swarm_gym.storage.runs import claim_folder


def command(
    env: o.Env = None,
    scenario: o.ScenarioFile = None,
    model: o.Model = None,
    budget: Annotated[float, Option(help="Scales the solving, training and evaluation.")] = 1.0,
    out: o.Folder = None,
    force: o.Force = False,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Solve, check, train and compare from scratch, in a few minutes."""
    chosen = o.chosen_scenario(env, scenario, model, seed)
    number("--budget", budget, 1e-3, 1e3)
    from swarm_gym.benchmark.report import report_files

    plans = ["nominal", "robust", *["smooth"] * (chosen == SCENARIOS[FLAGSHIP])]
    with o.results_folder(out, "demo") as folder:
        names = [path.name for path in report_files(folder)]
        names += [*(f"{name}.npz" for name in plans), "ppo", "untrained"]
        with claim_folder(folder, names, force=force) as work:
            results, report = _run_stages(chosen, budget, seed, work)
    show_results(json, results, folder / report.name)


def _run_stages(chosen: Scenario, budget: float, seed: int, folder: Path) -> tuple[Any, Path]:
    """Return the results, and the path of their report."""
    from swarm_gym import ocp
    from swarm_gym.benchmark import compare
    from swarm_gym.benchmark.report import write_report
    from swarm_gym.policies.loading import load_policy
    from swarm_gym.rl import Recipe, train

    def scaled(full: int) -> int:
        return max(2, round(full * budget))

    recipe = Recipe(steps=scaled(600_000))
    policies = {name: load_policy(name, chosen) for name in ("hold", "cage")}
    checked = {}

    def solve(name: str, problem: Scenario, nodes: int | None, steps: int, limit: int) -> None:
        with progress_bars() as report:
            plan = ocp.solve_swarm(
                problem,
                nodes=nodes,
                search_steps=scaled(steps),
                max_iterations=scaled(limit),
                seed=seed,
                checkpoint=folder / f"{name}.npz",
                progress=report,
            )
        check = dataclasses.replace(ocp.check(plan), step_episodes=scaled(256))
        checked[name] = plan, check
        note(f"J = {plan.cost:.3g} on its nodes ({plan.status}): {check.qualified_verdict}.")
        note(" ".join(check.remarks))

    stages = [(1, "nominal", (), 100), (2, "robust", None, 50 if chosen.effort else 2)]
    for stage, name, uncertain, limit in stages:
        note(f"[{stage}/4] Solving and checking the {name} plan")
        solve(name, chosen.with_uncertain(uncertain), None, 300, limit)
        policies[name] = load_policy(folder / f"{name}.npz", chosen)
    if chosen == SCENARIOS[FLAGSHIP]:
        note(f"The flagship is too sharp to certify. Solving {SMOOTH} too, with h0 uncertain")
        solve("smooth", SCENARIOS[SMOOTH].with_uncertain(["h0"]), 5, 100, 200)
        # These show what a long search and a long training reach.
        policies |= {f"shipped-{name}": load_policy(name) for name in ("robust", "ppo")}

    note("[3/4] Training PPO")
    with progress_bars() as report:
        policies["ppo"] = train(chosen, recipe, seed, folder / "ppo", progress=report)
    untrained = dataclasses.replace(recipe, steps=0)
    policies["ppo-untrained"] = train(chosen, untrained, seed, folder / "untrained")

    note("[4/4] Comparing on held-out θ")
    with progress_bars() as report:
        results = compare(policies, chosen, scaled(1024), progress=report)
    return results, write_report(folder, results, policies, checked)
