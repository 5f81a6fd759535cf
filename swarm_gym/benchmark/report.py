"""Writes results, with their report beside them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from swarm_gym.benchmark.comparison import about
from swarm_gym.benchmark.entries import policies_of
from swarm_gym.benchmark.exports import ranking_csv, ranking_tex
from swarm_gym.benchmark.results import Results, check_results
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.ocp.planning.plan_check import PlanReport, check_plan
from swarm_gym.policies.policy import Policy
from swarm_gym.policies.replay import PlanReplay
from swarm_gym.scenario.reader import from_table
from swarm_gym.storage.files import PathLike, write_json, write_text
from swarm_gym.storage.runs import claim_folder

REPORT_FILES = ["results.json", "report.html", "ranking.csv", "ranking.tex"]


def report_files(folder: Path) -> list[Path]:
    return [folder / name for name in REPORT_FILES]


def write_report(
    folder: PathLike,
    results: Results,
    defenders: Mapping[str, Any] | None = None,
    checked: Mapping[str, tuple[Plan, PlanReport]] | None = None,
) -> Path:
    """Write results.json, ranking.csv, ranking.tex, and report.html, a page that works offline.

    It returns the path of the page.

    Args:
        folder: Where to write. Earlier results there are moved aside.
        results: From `compare` or `load_results`. They gain the key "checks" if a plan is checked,
            and so stay equal to their file.
        defenders: What `compare` was given. Without them there is no replay, and no plan's check.
        checked: By label, plans with their reports from `ocp.check`, to show beside the others.
            A row's label is refused for any controller but the one that it scored.
    """
    # This loads Matplotlib, which scoring does without.
    from swarm_gym.benchmark.report_page import page

    check_results(results)
    if "thetas" not in results:
        raise ValueError("These results leave out the episodes, which the report draws on.")
    rows = {row["name"]: row for row in results["results"]}
    scenario = from_table(results["scenario"])
    if defenders is not None and (missing := [name for name in rows if name not in defenders]):
        raise ValueError(f"The results rank {', '.join(missing)}, but defenders has no such label.")
    teams = (
        {name: policies_of(defenders[name], scenario, name) for name in rows} if defenders else {}
    )
    for name, team in teams.items():
        _check_is_scored(rows[name], team)
    checks = dict(checked or {})
    for name, (plan, _) in checks.items():
        if name in rows:
            _check_is_scored(rows[name], [PlanReplay(plan)])
    with claim_folder(folder, REPORT_FILES) as work:
        saved, report, csv, tex = (work / name for name in REPORT_FILES)
        write_json(saved, results)  # They are safe while the checks run.
        write_text(csv, ranking_csv(results))
        write_text(tex, ranking_tex(results))
        for name, team in teams.items():
            if name not in checks and len(team) == 1 and isinstance(team[0], PlanReplay):
                check = check_plan(team[0].plan)
                # A quick look stays quick.
                episodes = min(check.step_episodes, results["episodes"])
                checks[name] = team[0].plan, replace(check, step_episodes=episodes)
        if checks:
            numbers = {name: check.summary() for name, (_, check) in checks.items()}
            results["checks"] = json.loads(json.dumps(numbers))  # Tuples become lists.
            write_json(saved, results)
        # In the replay, the first seed stands for a row of several.
        replayed = {name: team[0] for name, team in teams.items() if team}
        write_text(report, page(results, replayed, checks))
    return Path(folder) / report.name


def _check_is_scored(row: Mapping[str, Any], team: Sequence[Policy]) -> None:
    """A published row has no team. An earlier release's row can be held only to its digest."""
    keys = ["digest", "kind", "interface"] if row["played"] else ["digest"] * bool(row["digest"])
    if team and any(about(team)[key] != row[key] for key in keys):
        raise ValueError(
            f"{row['name']} is not the controller that was scored under that label. Give the one "
            "that compare was given, as it was then, or leave it out."
        )
