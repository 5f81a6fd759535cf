from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from swarm_gym._claims import claim
from swarm_gym._shipped import shipped_names
from swarm_gym.cli import controllers
from swarm_gym.cli import options as o
from swarm_gym.cli.output import note, progress_bars, show

if TYPE_CHECKING:
    from swarm_gym.benchmark import Results

_DEFAULTS = ("nominal", "robust", "ppo", "apg", "guided")


def command(
    names: Annotated[
        list[str] | None,
        Argument(
            help="Shipped names, .npz plans or policies, controls (.npy, .csv, .mat), "
            "SB3 zips (these run pickle), or module:callable.",
            show_default="the shipped controllers",
        ),
    ] = None,
    env: o.Env = None,
    scenario: o.ScenarioFile = None,
    model: o.Model = None,
    uncertain: o.Uncertain = None,
    episodes: Annotated[int, Option(help="How many θ.")] = 2048,
    split: Annotated[str, Option(help="test, validation or shifted.")] = "test",
    baseline: Annotated[
        str | None, Option(help="What differences are taken from.", show_default="robust")
    ] = None,
    stress: Annotated[
        bool, Option("--stress", help="Score again with other starts, coupling and sensing.")
    ] = False,
    out: o.Folder = None,
    force: o.Force = False,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    seed: Annotated[int, Option(help="0 is the benchmark's set of θ; others are fresh sets.")] = 0,
    json: o.Json = False,
    observation: controllers.Observation = None,
    action: controllers.Action = None,
    normaliser: controllers.Normaliser = None,
) -> None:
    """Compare controllers on the same held-out θ, and write a report."""
    given = [*(names or ()), *([] if baseline is None else [baseline])]
    chosen = o.chosen_scenario(env, scenario, model, seed, uncertain, given)
    from swarm_gym.benchmark import compare
    from swarm_gym.benchmark.report import REPORT_FILE, RESULTS_FILE, write_report
    from swarm_gym.jobs import make_executor
    from swarm_gym.policies.scripted import SCRIPTED

    names = names or [*SCRIPTED, *(name for name in _DEFAULTS if name in shipped_names(chosen))]
    with (
        o.results_folder(out, "evaluate") as folder,
        claim(folder / RESULTS_FILE, folder / REPORT_FILE, force=force),
    ):
        policies = controllers.load_controllers(
            names if baseline is None else [*names, baseline],
            chosen,
            observation=observation,
            action=action,
            normaliser=normaliser,
        )
        with make_executor(workers, scheduler) as executor, progress_bars() as report:
            results = compare(
                policies,
                chosen,
                episodes,
                split=split,
                baseline=baseline,
                seed=seed,
                stress=stress,
                executor=executor,
                progress=report,
            )
        path = write_report(folder, results, policies)
    show_results(json, results, path)


def show_results(as_json: bool, results: "Results", report: Path) -> None:
    from swarm_gym.benchmark import without_episodes
    from swarm_gym.benchmark.ranking import has_stress, interface_lines, ranking_table, stress_table

    where = f"Report: {report.absolute()}"
    data = {**without_episodes(results), "report": str(report.absolute())}
    tables = [ranking_table(results), *([stress_table(results)] if has_stress(results) else [])]
    show(as_json, data, *tables, *interface_lines(results), where)
    if as_json:
        note(where)
