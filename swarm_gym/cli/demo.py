import dataclasses
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from swarm_gym.cli import options as o
from swarm_gym.cli.evaluate import show_results
from swarm_gym.cli.output import note, progress_bars
from swarm_gym.common.checks import number
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.catalog import FLAGSHIP, SCENARIOS, SMALL, env_id_of
from swarm_gym.storage.runs import claim_folder

_SHIPPED = "robust", "ppo", "apg"
# These learn most in the first minute.
_QUICK_START: dict[str, Any] = {
    "optimizer": "soap",
    "learning_rate": 4e-3,
    "width": 48,
    "group": 4,
    "focus": True,
    "batch_size": 720,
    "epochs": 2,
    "gae_lambda": 0.85,
}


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
    """Solve, check, train and compare from scratch, in a minute or two."""
    chosen = o.chosen_scenario(env, scenario, model, seed)
    number("--budget", budget, 1e-3, 1e3)
    from swarm_gym.benchmark.report import report_files

    with o.results_folder(out, "demo") as folder:
        names = [path.name for path in report_files(folder)]
        names += ["robust.npz", "small.npz", "ppo", "untrained"]
        with claim_folder(folder, names, force=force) as work:
            results, report = _run_stages(chosen, budget, seed, work)
    show_results(json, results, folder / report.name)


def _run_stages(chosen: Scenario, budget: float, seed: int, folder: Path) -> tuple[Any, Path]:
    """Return the results, and the path of their report."""
    from swarm_gym import ocp
    from swarm_gym.benchmark import compare, published, record_episode
    from swarm_gym.benchmark.entries import published_names
    from swarm_gym.benchmark.report import write_report
    from swarm_gym.ocp.planning.plan import load_plan
    from swarm_gym.policies.loading import load_policy
    from swarm_gym.rl import Recipe, train

    def scaled(full: int) -> int:
        return max(2, round(full * budget))

    checked = {}

    def check(name: str, plan: ocp.Plan) -> ocp.PlanReport:
        checked[name] = plan, dataclasses.replace(ocp.check(plan), step_episodes=scaled(256))
        return checked[name][1]

    def solve(name: str, problem: Scenario) -> None:
        settings: dict[str, Any] = {
            "search_steps": scaled(300),
            "max_iterations": scaled(50) if problem.effort else 0,
        }
        if problem == SCENARIOS[FLAGSHIP]:  # The cage is a good start there, which saves the race.
            settings |= {"initial": record_episode("cage").controls, "search_steps": scaled(150)}
        with progress_bars() as report:
            plan = ocp.solve_swarm(
                problem,
                seed=seed,
                checkpoint=folder / f"{name}.npz",
                progress=report,
                **settings,
            )
        note(f"Its cost J is {plan.cost:.2g}. The plan {check(name, plan).in_plain_words}")

    if chosen == SCENARIOS[FLAGSHIP]:
        note(f"Solving for the best fixed plan on {SMALL}, where an optimum can be certified.")
        solve("small", SCENARIOS[SMALL])
    note("Solving for one fixed plan, robust, that must serve every hidden θ.")
    solve("robust", chosen)

    note("Training a policy, ppo, that reacts to what it sees.")
    recipe = Recipe(steps=scaled(350_000), validations=4, **_QUICK_START)
    with progress_bars() as report:
        learned = train(chosen, recipe, seed, folder / "ppo", progress=report)
    curve = (f"{point['cost']:.2g}" for point in learned.training["curve"])
    note(f"As it learned, its J on the validation θ went {' → '.join(curve)}.")

    untrained = dataclasses.replace(recipe, steps=0)
    policies: dict[str, Any] = {
        "robust": load_policy(folder / "robust.npz", chosen),
        "ppo": learned,
        "ppo-untrained": train(chosen, untrained, seed, folder / "untrained"),
        "cage": load_policy("cage", chosen),
    }
    note("Comparing them on θ that neither has seen.")
    if env_id := env_id_of(chosen):
        note("The shipped rows show what these methods reach with more time.")
        names = [name for name in _SHIPPED if name in published_names(env_id)]
        policies |= {f"shipped-{name}": published(name, env_id) for name in names}
        check("shipped-robust", load_plan("robust", chosen))
    with progress_bars() as report:
        results = compare(policies, chosen, scaled(1024), progress=report)
    return results, write_report(folder, results, policies, checked)
