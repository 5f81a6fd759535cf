"""Writes results, with their report beside them."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from swarm_gym.benchmark.entries import members_of
from swarm_gym.benchmark.exports import ranking_csv, ranking_tex
from swarm_gym.benchmark.results import Results, check_results
from swarm_gym.ocp.planning.check.finite_steps import EPISODES
from swarm_gym.ocp.planning.check.plan_check import PlanReport, check_plan
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.policies.loading import to_policy
from swarm_gym.policies.policy import Policy
from swarm_gym.policies.replay import PlanReplay
from swarm_gym.scenario.reader import from_table
from swarm_gym.storage.claims import claim
from swarm_gym.storage.files import PathLike, write_json, write_text

RESULTS_FILE = "results.json"
REPORT_FILE = "report.html"
_CSV_FILE = "ranking.csv"
_TEX_FILE = "ranking.tex"


def report_files(folder: Path) -> list[Path]:
    return [folder / name for name in (RESULTS_FILE, REPORT_FILE, _CSV_FILE, _TEX_FILE)]


def write_report(
    folder: PathLike,
    results: Results,
    defenders: Mapping[str, Any] | None = None,
    checked: Mapping[str, tuple[Plan, PlanReport]] | None = None,
) -> Path:
    """Write results.json, ranking.csv, ranking.tex, and report.html, a page that works offline.

    Args:
        folder: Where to write. Earlier results there are moved aside.
        results: From `compare` or `load_results`. They gain the key "checks" if a plan is checked,
            and so stay equal to their file.
        defenders: What `compare` was given. Without them there is no replay, and no plan's check.
        checked: By label, plans with their reports from `ocp.check`, to show beside the others.

    Returns:
        The path of the page.
    """
    # This loads Matplotlib, which scoring does without.
    from swarm_gym.benchmark.report_page import page

    check_results(results)
    if "thetas" not in results:
        raise ValueError("These results leave out the episodes, which the report draws on.")
    folder = Path(folder)
    policies = {} if defenders is None else _policies(results, defenders)
    with claim(*report_files(folder)):
        write_json(folder / RESULTS_FILE, results)  # They are safe while the checks run.
        write_text(folder / _CSV_FILE, ranking_csv(results))
        write_text(folder / _TEX_FILE, ranking_tex(results))
        unchecked = {name: each for name, each in policies.items() if name not in (checked or {})}
        checks = {**(checked or {}), **_checks(results, unchecked)}
        if checks:
            numbers = {name: check.summary() for name, (_, check) in checks.items()}
            results["checks"] = json.loads(json.dumps(numbers))  # Tuples become lists.
            write_json(folder / RESULTS_FILE, results)
        write_text(folder / REPORT_FILE, page(results, policies, checks))
    return folder / REPORT_FILE


def _checks(results: Results, policies: Mapping[str, Policy]) -> dict[str, tuple[Plan, PlanReport]]:
    episodes = min(EPISODES, results["episodes"])  # A quick look stays quick.
    return {
        name: (policy.plan, dataclasses.replace(check_plan(policy.plan), step_episodes=episodes))
        for name, policy in policies.items()
        if isinstance(policy, PlanReplay)
    }


def _policies(results: Results, defenders: Mapping[str, Any]) -> dict[str, Policy]:
    """The first seed stands for a row of several, and a published row has none."""
    scenario = from_table(results["scenario"])
    names = [row["name"] for row in results["results"]]
    if missing := [name for name in names if name not in defenders]:
        raise ValueError(f"The results rank {', '.join(missing)}, but defenders has no such label.")
    first = {name: member for name in names for member in members_of(defenders[name])[:1]}
    return {name: to_policy(member, scenario, name) for name, member in first.items()}
