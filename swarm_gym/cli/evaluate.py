from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from swarm_gym.cli import controllers
from swarm_gym.cli import options as o
from swarm_gym.cli.output import note, progress_bars, show
from swarm_gym.common.checks import one_of
from swarm_gym.scenario.shipped import shipped_names
from swarm_gym.storage.runs import claim_folder

if TYPE_CHECKING:
    from swarm_gym.benchmark import Results

_DEFAULTS = ("nominal", "robust", "ppo", "apg", "guided")


def command(
    names: Annotated[
        list[str] | None,
        Argument(
            help="Shipped names, .npz plans or policies, controls (.npy, .csv, .mat), "
            "SB3 models (.zip, .pt, .pth: these run pickle), or module:callable.",
            show_default="the shipped controllers",
        ),
    ] = None,
    seeds: Annotated[
        list[str] | None,
        Option(
            metavar="LABEL=FILES",
            help="One row for several seeds: files between commas, or the folder of a "
            "`train --seeds`. Repeatable.",
        ),
    ] = None,
    published: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A leaderboard's row, which is not played again. Repeatable."),
    ] = None,
    difference: Annotated[
        tuple[str, str] | None, Option(metavar="FIRST SECOND", help="Two rows to compare in pairs.")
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
    worst: Annotated[
        bool, Option("--worst", help="Search the prior for each controller's worst θ.")
    ] = False,
    out: o.Folder = None,
    force: o.Force = False,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    seed: Annotated[int, Option(help="0 is the benchmark's set of θ; others are fresh sets.")] = 0,
    json: o.Json = False,
    wrap: controllers.Wrap = None,
    observation: controllers.Observation = None,
    action: controllers.Action = None,
    normaliser: controllers.Normaliser = None,
) -> None:
    """Compare controllers on the same held-out θ, and write a report."""
    groups = controllers.seed_groups(seeds or ())
    labels = [*groups, *(published or ())]
    singles = [*(names or ()), *([] if baseline in (None, *labels) else [str(baseline)])]
    files = [file for group in groups.values() for file in group]
    chosen = o.chosen_scenario(env, scenario, model, seed, uncertain, [*singles, *files])
    from swarm_gym import benchmark
    from swarm_gym.benchmark.report import REPORT_FILES
    from swarm_gym.jobs import make_executor
    from swarm_gym.policies.scripted import SCRIPTED

    if not (names or labels):
        shipped = [name for name in _DEFAULTS if name in shipped_names(chosen)]
        singles = [*SCRIPTED, *shipped, *singles]
    if repeated := [each for each in labels if each in singles or labels.count(each) > 1]:
        raise ValueError(f"Two rows are called {repeated[0]}.")
    for name in difference or ():
        one_of("row", name, [*singles, *labels])
    stated = {"observation": observation, "action": action, "normaliser": normaliser, "wrap": wrap}
    with (
        o.results_folder(out, "evaluate") as folder,
        claim_folder(folder, REPORT_FILES, force=force) as work,
    ):
        loaded = controllers.load_controllers([*singles, *files], chosen, **stated)
        policies: dict[str, Any] = {name: loaded[name] for name in singles}
        for name, group in groups.items():
            policies[name] = benchmark.Seeds(loaded[file] for file in group)
        policies |= {name: benchmark.published(name, chosen) for name in published or ()}
        with make_executor(workers, scheduler) as executor, progress_bars() as report:
            results = benchmark.compare(
                policies,
                chosen,
                episodes,
                split=split,
                baseline=baseline,
                seed=seed,
                stress=stress,
                worst=worst,
                executor=executor,
                progress=report,
            )
        page = benchmark.write_report(work, results, policies)
    show_results(json, results, folder / page.name, difference)


def show_results(
    as_json: bool, results: "Results", report: Path, pair: tuple[str, str] | None = None
) -> None:
    from swarm_gym.benchmark import ranking, without_episodes

    where = f"Report: {report.absolute()}"
    data: dict[str, Any] = {**without_episodes(results), "report": str(report.absolute())}
    tables = [ranking.ranking_table(results)]
    if ranking.has_worst_case(results):
        tables.append(ranking.tail_table(results))
    if ranking.has_stress(results):
        tables.append(ranking.stress_table(results))
    lines = [ranking.answer(results), *ranking.interface_lines(results)]
    lines += ranking.worst_theta_lines(results)
    if pair:
        found = ranking.difference(results, *pair)
        data["difference"] = {"rows": pair, **found._asdict()}
        tail = ranking.difference(results, *pair, "worst_5_percent")
        data["difference"]["worst_5_percent"] = tail._asdict()
        mean, of_tail = (ranking.with_ends(each, "+.3g") for each in (found, tail))
        lines.append(f"{pair[0]} less {pair[1]}: {mean}, and in the worst 5% {of_tail}.")
    show(as_json, data, *tables, *lines, where)
    if as_json:
        note(where)
