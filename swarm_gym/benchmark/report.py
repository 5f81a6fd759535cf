"""Writes results, with their report beside them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from swarm_gym._claims import claim
from swarm_gym._files import PathLike, write_json, write_text
from swarm_gym.benchmark.results import Results, check_results
from swarm_gym.ocp.planning.check.plan_check import PlanReport
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.policies.loading import to_policy
from swarm_gym.policies.policy import Policy
from swarm_gym.scenario.reader import from_table

RESULTS_FILE = "results.json"
REPORT_FILE = "report.html"


def write_report(
    folder: PathLike,
    results: Results,
    defenders: Mapping[str, Any] | None = None,
    checked: Mapping[str, tuple[Plan, PlanReport]] | None = None,
) -> Path:
    """Write results.json, and report.html, a page that works offline.

    Args:
        folder: Where to write. Earlier results there are moved aside.
        results: From `compare` or `load_results`.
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
    with claim(folder / RESULTS_FILE, folder / REPORT_FILE):
        write_json(folder / RESULTS_FILE, results)
        write_text(folder / REPORT_FILE, page(results, policies, checked or {}))
    return folder / REPORT_FILE


def _policies(results: Results, defenders: Mapping[str, Any]) -> dict[str, Policy]:
    scenario = from_table(results["scenario"])
    names = [row["name"] for row in results["results"]]
    if missing := [name for name in names if name not in defenders]:
        raise ValueError(f"The results rank {', '.join(missing)}, but defenders has no such label.")
    return {name: to_policy(defenders[name], scenario, name) for name in names}
