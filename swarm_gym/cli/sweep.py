from typing import Annotated, Any

from typer import Argument, Option

from swarm_gym.cli import options as o
from swarm_gym.cli.controllers import open_loop
from swarm_gym.cli.output import progress_bars, show
from swarm_gym.common.checks import whole
from swarm_gym.common.notes import legible
from swarm_gym.scenario.weighted_twin import weighted_twin
from swarm_gym.storage.claims import claim
from swarm_gym.storage.files import stamp, write_json


def command(
    names: Annotated[
        list[str] | None,
        Argument(help="Controllers, as open loops.", show_default="nominal robust"),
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
    out: o.Folder = None,
    force: o.Force = False,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Plot plans' costs as each parameter sweeps its range, with the others nominal.

    With --solve, the same --out resumes. A scenario with no shipped plans implies --solve.
    """
    chosen = o.chosen_scenario(env, scenario, model, seed, uncertain, names)
    from swarm_gym.jobs import make_executor
    from swarm_gym.ocp.planning.analysis.sweep import FORMAT, solve_for_sweep, sweep, sweep_figure
    from swarm_gym.scenario.reader import to_table
    from swarm_gym.scenario.shipped import find_shipped
    from swarm_gym.viz import plots

    parameters = chosen.priors.uncertain
    whole("The number of parameters to sweep", len(parameters))
    whole("--points", points, 2)
    if names and solve:
        raise ValueError("Give controllers or --solve, not both.")
    notes: list[str] = []
    settings: dict[str, Any] = {"search_steps": search_steps, "max_iterations": max_iterations}
    settings |= {"seed": seed, "force": force}
    with (
        o.results_folder(out, "sweep") as folder,
        claim(folder / "sweep.json", folder / "sweep.png", force=force),
    ):
        with make_executor(workers, scheduler) as executor, progress_bars() as report:
            if solve or not (names or find_shipped("robust", chosen)):
                plans = solve_for_sweep(chosen, settings, folder, executor, report)
            else:
                names = names or ["nominal", "robust"]
                loops = {legible(name): open_loop(name, chosen) for name in names}
                notes = [note for _, each in loops.values() for note in each]
                named = {label: controls for label, (controls, _) in loops.items()}
                plans = dict.fromkeys(parameters, named)
            sweeps = sweep(chosen, plans, points, executor)
        data = stamp("sweep", FORMAT) | {
            "scenario": to_table(weighted_twin(chosen)),
            "sweeps": sweeps,
            "notes": notes,
        }
        write_json(folder / "sweep.json", data)
        plots.save(sweep_figure(sweeps), folder / "sweep.png")
    header = ["parameter", *(f"mean J, {label}" for label in sweeps[0]["costs"])]
    rows = [[each["name"], *(f"{j:.3g}" for j in each["mean_costs"].values())] for each in sweeps]
    show(json, data, [header, *rows], *notes, f"Plot: {folder / 'sweep.png'}")
