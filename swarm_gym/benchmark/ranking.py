"""The ranking as text, for the terminal, the report and the docs."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from swarm_gym.benchmark.results import (
    Results,
    Score,
    check_one_comparison,
    check_paired,
    load_results,
)
from swarm_gym.benchmark.statistics import (
    INTERVAL_VERSION,
    Estimate,
    estimate_over_seeds,
    estimate_tail,
    most_for,
    widened,
)
from swarm_gym.benchmark.stress import CHANGES
from swarm_gym.common.checks import one_of
from swarm_gym.policies.interface import Interface
from swarm_gym.policies.policy import LEARNED, PLAN
from swarm_gym.scenario.reader import from_table
from swarm_gym.storage.files import PathLike


def ranked(results: Results) -> list[Score]:
    check_one_comparison(results)
    return sorted(results["results"], key=lambda row: row["cost"])


def label(row: Score) -> str:
    """What every table and figure calls a controller."""
    return row["name"] + " (told θ)" * row["told_theta"]


def interval(results: Results, scores: Mapping[str, Any], key: str = "cost") -> Estimate:
    """One of a row's scores. A plain bootstrap stands only if it had episodes to spare."""
    found = Estimate(scores[key], scores[f"{key}_low"], scores[f"{key}_high"])
    needed = scores.get("episodes_needed" if key == "cost" else f"{key}_episodes_needed", np.inf)
    is_bootstrap = results["interval_version"] < INTERVAL_VERSION and key in ("cost", "difference")
    if not is_bootstrap or 1.4 * needed <= results["episodes"]:
        return found
    most = most_for(scores["cost_high"])
    return widened(found, results["episodes"], 0.0 if key == "cost" else -most, most)


def with_ends(found: Estimate, style: str = ".3g") -> str:
    return f"{found.mean:{style}} [{found.low:{style}}, {found.high:{style}}]"


def difference(results: Results | PathLike, first: str, second: str, of: str = "cost") -> Estimate:
    """The J of the row `first` less that of `second`, paired on the episodes that both played.

    `results` are from `compare`, or the path of their file. The 95% interval allows for the draw
    of θ, and for the seeds of a row of `Seeds`. `of="worst_5_percent"` compares the tails.
    """
    statistics = {"cost": estimate_over_seeds, "worst_5_percent": estimate_tail}
    statistic = statistics[one_of("of", of, statistics)]
    loaded = results if isinstance(results, dict) else load_results(results)
    rows = {row["name"]: row for row in loaded["results"]}
    pair = [rows[one_of("row", name, rows)] for name in (first, second)]
    if any("costs" not in row for row in pair):
        raise ValueError("These results leave out the episodes, which a paired difference needs.")
    check_paired(*pair)
    if not pair[0]["played"]:  # An earlier release's rows show their episodes only by the baseline.
        check_one_comparison({**loaded, "results": pair})
    ours, theirs = (np.array(row.get("seed_costs", [row["costs"]])) for row in pair)
    return statistic(ours, theirs)


def interface_lines(results: Results) -> list[str]:
    """How each controller was scored, unless it was on the default spaces as they are."""
    lines = []
    for row in ranked(results):
        if (used := row["interface"]) != Interface().record():
            action = "offset from its guide" if used["guided"] else used["action"]
            whose = " for each defender" * used.get("per_defender", False)
            behind = f"normaliser {used['normaliser'] or 'none'}"
            if "wrappers" in used:
                behind = f"through {', '.join(used['wrappers'])}"
            lines.append(
                f"{label(row)}: observation {used['observation']}{whose}, action {action}, {behind}"
            )
    return lines


def seeds_of(row: Score) -> int:
    return len(row.get("seeds", [None]))


def paired_episodes(results: Results, row: Score) -> int:
    """How many its difference from the baseline is taken on."""
    counts = {each["name"]: each["episodes"] for each in results["results"]}
    return min(row["episodes"], counts.get(results["baseline"] or "", results["episodes"]))


def _table(results: Results, columns: Mapping[str, Callable[[Score], str]]) -> list[list[str]]:
    rows = ([label(row), *(cell(row) for cell in columns.values())] for row in ranked(results))
    return [["controller", *columns], *rows]


def _paired_column(results: Results, key: str) -> dict[str, Callable[[Score], str]]:
    baseline, rows = results["baseline"], results["results"]

    def cell(row: Score) -> str:
        if row["name"] == baseline or key not in row:
            return ""
        shared = paired_episodes(results, row)
        fewer = f" on {shared:,}" * (shared < row["episodes"])
        return with_ends(interval(results, row, key), "+.2g") + fewer

    shown = next((label(row) for row in rows if row["name"] == baseline), baseline)
    return {} if baseline is None else {f"paired difference from {shown}": cell}


def _worst_cost(row: Score) -> str:
    if not (worst := row.get("worst_case")):
        return "not searched"
    found = Estimate(worst["cost"], worst["cost_low"], worst["cost_high"])
    return f"{found.mean:.3g}" if found.low == found.high else with_ends(found)


def has_worst_case(results: Results) -> bool:
    return any("worst_case" in row for row in results["results"])


def _worst_column(results: Results) -> dict[str, Callable[[Score], str]]:
    return {"J at its worst θ": _worst_cost} if has_worst_case(results) else {}


def ranking_table(results: Results) -> list[list[str]]:
    """What `swarm-gym evaluate` prints, as rows of text: the header, then from best to worst."""
    rows = results["results"]
    columns = {"J [95% interval]": lambda row: with_ends(interval(results, row))}
    if results["scenario"].get("effort"):  # Otherwise J is the chance of losing the HVU.
        columns["HVU lost"] = lambda row: f"{row['loss']:.3g}"
    columns["worst 5%"] = lambda row: f"{row['worst_5_percent']:.3g}"
    columns |= _worst_column(results)
    columns |= _paired_column(results, "difference")
    if any(seeds_of(row) > 1 for row in rows):
        columns["seeds"] = lambda row: str(seeds_of(row)) * (seeds_of(row) > 1)
    if any(row["episodes"] < results["episodes"] for row in rows):
        columns["episodes"] = lambda row: f"{row['episodes']:,}"
    return _table(results, columns)


def tail_table(results: Results) -> list[list[str]]:
    """The mean of the worst 5% with its interval and its difference, and any worst case."""
    columns = {
        "worst 5% [95% interval]": lambda row: with_ends(interval(results, row, "worst_5_percent")),
        **_paired_column(results, "worst_5_percent_difference"),
        **_worst_column(results),
    }
    return _table(results, columns)


def worst_theta_lines(results: Results) -> list[str]:
    uncertain = from_table(results["scenario"]).priors.uncertain
    thetas = {label(r): r["worst_case"]["theta"] for r in ranked(results) if "worst_case" in r}
    return [
        f"{name} is worst at {', '.join(f'{key} = {theta[key]:.3g}' for key in uncertain)}."
        for name, theta in (thetas.items() if uncertain else ())
    ]


def has_stress(results: Results) -> bool:
    return "stress" in results["results"][0]


def stress_table(results: Results) -> list[list[str]]:
    """What `swarm-gym evaluate --stress` adds, as rows of text: each J under each change."""
    if not has_stress(results):
        raise ValueError("These results hold no stress test. Pass stress=True to compare.")
    rows = results["results"]
    changes = [change for change in CHANGES if any(change in row["stress"] for row in rows)]

    def cell(row: Score, change: str) -> str:
        scores = row["stress"].get(change)
        return with_ends(interval(results, scores)) if scores else "not scored"

    return _table(results, {change: partial(cell, change=change) for change in changes})


def best_of(results: Results, *kinds: str) -> Score | None:
    """The best row of those kinds, or of any, that is not told θ."""
    fair = (row for row in ranked(results) if not row["told_theta"])
    return next((row for row in fair if not kinds or row["kind"] in kinds), None)


def answer(results: Results) -> str:
    """Who is best, and whether learning beats the plan, claiming no more than is sure."""
    best = best_of(results)
    if best is None:
        return "Every controller here is told θ, so none is a fair rival."
    fewer = f" on its {best['episodes']:,} episodes" * (best["episodes"] < results["episodes"])
    sentence = f"{label(best)} has the lowest cost, J = {best['cost']:.3g}{fewer}."
    learned, plan = best_of(results, LEARNED), best_of(results, PLAN)
    others = [row for row in ranked(results) if row is not best and not row["told_theta"]]
    if learned and plan:
        sentence += _against(results, learned, plan, "The best learned policy", "the best plan")
    elif others:
        sentence += _against(results, best, others[0], "The leader", "the runner-up")
    return sentence


def _against(results: Results, first: Score, second: Score, its_role: str, their_role: str) -> str:
    found = difference(results, first["name"], second["name"])
    subject = f" {its_role}, {label(first)},"
    rival = f"{their_role}, {label(second)}"
    amount = f"the paired difference in J is {with_ends(found, '+.2g')}"
    if found.low <= 0 <= found.high:
        return f"{subject} cannot be ranked surely against {rival}: {amount}."
    verb = "beats" if found.high < 0 else "loses to"
    if second["cost"] > 1e-6:
        amount += f", or {abs(found.mean) / second['cost']:.0%} of the latter's"
    return f"{subject} {verb} {rival}, with 95% confidence: {amount}."
