from typing import Annotated

from typer import Argument, Option

from swarm_gym.cli import options as o
from swarm_gym.cli.controllers import Action, Normaliser, Observation, Wrap, load_controllers
from swarm_gym.cli.output import progress_bars, show
from swarm_gym.common.checks import whole
from swarm_gym.common.notes import legible
from swarm_gym.storage.files import stamp, write_json
from swarm_gym.storage.runs import claim_folder


def command(
    names: Annotated[
        list[str] | None,
        Argument(help="Controllers, as for evaluate.", show_default="nominal robust"),
    ] = None,
    env: o.Env = None,
    scenario: o.ScenarioFile = None,
    model: o.Model = None,
    uncertain: Annotated[
        str | None, Option(metavar="NAMES", help="The parameters to sweep.", show_default="all")
    ] = None,
    solve: Annotated[
        bool, Option("--solve", help="Solve a robust plan for each parameter, as the paper does.")
    ] = False,
    search_steps: o.SearchSteps = 150,
    max_iterations: Annotated[int, Option(help="IPOPT's limit.")] = 20,
    points: Annotated[int, Option(help="Points along each parameter.")] = 60,
    episodes: Annotated[
        int | None,
        Option(help="Episodes at each point.", show_default="16 with luck or a sensor, else 1"),
    ] = None,
    observation: Observation = None,
    action: Action = None,
    normaliser: Normaliser = None,
    wrap: Wrap = None,
    out: o.Folder = None,
    force: o.Force = False,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Plot controllers' costs as each parameter sweeps its range, with the others nominal.

    With --solve, the same --out resumes. A scenario with no shipped plans implies --solve.
    """
    # Controllers are told nothing of which parameters are swept.
    chosen = o.chosen_scenario(env, scenario, model, seed, None, names)
    swept = chosen if uncertain is None else chosen.with_uncertain(o.names_in(uncertain))
    from swarm_gym import benchmark, ocp
    from swarm_gym.jobs import make_executor
    from swarm_gym.ocp.planning.sweep import checked_size, solve_for_sweep, sweep_figure
    from swarm_gym.scenario.reader import to_table
    from swarm_gym.scenario.shipped import find_shipped
    from swarm_gym.viz import plots

    whole("The number of parameters to sweep", len(swept.priors.uncertain))
    checked_size(chosen, points, episodes)
    if names and solve:
        raise ValueError("Give controllers or --solve, not both.")
    if not (names or solve) and find_shipped("robust", chosen):
        names = ["nominal", "robust"]
    stated = {"observation": observation, "action": action, "normaliser": normaliser, "wrap": wrap}
    policies = load_controllers(names or [], chosen, **stated)
    settings = ocp.SolverSettings(
        search_steps=search_steps, max_iterations=max_iterations, seed=seed
    )
    with (
        o.results_folder(out, "sweep") as folder,
        claim_folder(folder, ["sweep.json", "sweep.png"], force=force) as work,
    ):
        with make_executor(workers, scheduler) as executor, progress_bars() as report:
            labelled = {legible(name): policy for name, policy in policies.items()}
            controllers = (
                dict.fromkeys(swept.priors.uncertain, labelled)
                if labelled
                else solve_for_sweep(swept, settings, folder, force, executor, report)
            )
            play = benchmark.episode_costs
            sweeps = ocp.sweep(
                chosen, controllers, points, executor, play=play, episodes=episodes, seed=seed
            )
        notes = [note for policy in policies.values() for note in policy.notes()]
        data = stamp("sweep") | {"scenario": to_table(chosen), "sweeps": sweeps, "notes": notes}
        write_json(work / "sweep.json", data)
        plots.save(sweep_figure(sweeps), work / "sweep.png")
    rows = [["parameter", *(f"mean J, {label}" for label in sweeps[0]["costs"])]]
    for each in sweeps:
        errors = {label: f" ± {error:.2g}" for label, error in each["mean_errors"].items()}
        means = (f"{cost:.3g}{errors.get(label, '')}" for label, cost in each["mean_costs"].items())
        rows.append([each["name"], *means])
    legend = ["± is the standard error."] if errors else []
    show(json, data, rows, *legend, f"Plot: {folder / 'sweep.png'}")
