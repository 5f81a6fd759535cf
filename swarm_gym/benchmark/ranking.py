"""The ranking as rows of text, for the terminal, the report and the docs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from swarm_gym.benchmark.results import Results, Score
from swarm_gym.benchmark.statistics import Estimate, episodes_needed, estimate_over_seeds
from swarm_gym.benchmark.stress import CHANGES
from swarm_gym.common.checks import one_of
from swarm_gym.policies.interface import Interface

DOUBTFUL = "†"


def ranked(results: Results) -> list[Score]:
    return sorted(results["results"], key=lambda row: row["cost"])


def label(row: Score) -> str:
    """What every table and figure calls a controller."""
    return row["name"] + " (told θ)" * row.get("told_theta", False)


def _marked_interval(
    scores: Mapping[str, Any], episodes: int, key: str = "cost", style: str = ".3g"
) -> str:
    """The "cost" or the "difference" with its interval, and a mark if it needs more episodes."""
    value, low, high = (format(scores[key + end], style) for end in ("", "_low", "_high"))
    return f"{value} [{low}, {high}]" + DOUBTFUL * (_needed(scores, key) > episodes)


def _needed(scores: Mapping[str, Any], key: str = "cost") -> int:
    """Older results do not say."""
    return int(scores.get("episodes_needed" if key == "cost" else f"{key}_episodes_needed", 0))


def cautions(results: Results) -> list[str]:
    """What the marked intervals need, as one sentence or none."""
    needs = {}
    for row in ranked(results):
        counts = [_needed(row), *map(_needed, row.get("stress", {}).values())]
        if row["name"] != results["baseline"]:
            counts.append(_needed(row, "difference"))
        if max(counts) > results["episodes"]:
            needs[label(row)] = max(counts)
    listing = ", ".join(f"{name} needs at least {count:,}" for name, count in needs.items())
    caution = (
        f"{results['episodes']:,} episodes are too few for the intervals marked {DOUBTFUL}, which "
        f"miss more often than 5% of the time: {listing}."
    )
    return [caution] if needs else []


def paired_difference(results: Results, first: str, second: str) -> tuple[Estimate, int]:
    """The estimate, and how many episodes its interval needs."""
    rows = {row["name"]: row for row in results["results"]}
    pair = [rows[one_of("row", name, rows)] for name in (first, second)]
    if any("costs" not in row for row in pair):
        raise ValueError("These results leave out the episodes, which a paired difference needs.")
    if first == second:
        return Estimate(0.0, 0.0, 0.0), 0
    ours, theirs = (np.array(row.get("seed_costs", [row["costs"]])) for row in pair)
    return estimate_over_seeds(ours, theirs), episodes_needed(ours.mean(0) - theirs.mean(0))


def interface_lines(results: Results) -> list[str]:
    """How each controller was scored, unless it was on the default spaces as they are."""
    lines = []
    for row in ranked(results):
        used = row.get("interface")  # Older results have none.
        if used and used != Interface().record():
            action = "offset from its guide" if used["guided"] else used["action"]
            whose = " for each defender" * used.get("per_defender", False)
            lines.append(
                f"{label(row)}: observation {used['observation']}{whose}, action {action}, "
                f"normaliser {used['normaliser'] or 'none'}"
            )
    return lines


def ranking_table(results: Results) -> list[list[str]]:
    """Lay out the table that `swarm-gym evaluate` prints.

    Args:
        results: From `compare` or `load_results`.

    Returns:
        Rows of text: the header, and then the controllers from best to worst. A † marks an
        interval that has too few episodes.
    """
    baseline = results["baseline"]
    episodes = results["episodes"]
    rows = ranked(results)
    # Without effort, J is the chance of losing the HVU.
    has_effort = bool(results["scenario"].get("effort"))
    table = [["defender", "J [95% interval]", *["HVU lost"] * has_effort, "worst 5%"]]
    if baseline is not None:
        shown = next((label(row) for row in rows if row["name"] == baseline), baseline)
        table[0].append(f"paired difference from {shown}")
    for row in rows:
        cells = [label(row), _marked_interval(row, episodes)]
        cells += [f"{row['loss']:.3g}"] if has_effort else []
        cells.append(f"{row['worst_5_percent']:.3g}")
        if baseline is not None:
            same = row["name"] == baseline
            cells.append("" if same else _marked_interval(row, episodes, "difference", "+.2g"))
        table.append(cells)
    return table


def has_stress(results: Results) -> bool:
    return "stress" in results["results"][0]


def stress_table(results: Results) -> list[list[str]]:
    """Lay out the table that `swarm-gym evaluate --stress` adds.

    Args:
        results: From `compare` with `stress=True`, or from `load_results`.

    Returns:
        Rows of text: the header, and then each controller's J and interval under each change. A †
        marks an interval that has too few episodes.
    """
    if not has_stress(results):
        raise ValueError("These results hold no stress test. Pass stress=True to compare.")
    rows = ranked(results)
    changes = [change for change in CHANGES if any(change in row["stress"] for row in rows)]

    def cell(row: Score, change: str) -> str:
        scores = row["stress"].get(change)
        return _marked_interval(scores, results["episodes"]) if scores else "not scored"

    cells = ([label(row), *(cell(row, change) for change in changes)] for row in rows)
    return [["defender", *changes], *cells]
