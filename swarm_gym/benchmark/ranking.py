"""The ranking as rows of text, for the terminal, the report and the docs."""

from collections.abc import Mapping
from typing import Any

from swarm_gym.policies.interface import Interface


def ranked(results: Mapping[str, Any]) -> list[dict[str, Any]]:
    return sorted(results["results"], key=lambda row: row["cost"])


def with_interval(row: Mapping[str, Any], key: str, style: str = ".3g") -> str:
    value, low, high = (format(row[key + end], style) for end in ("", "_low", "_high"))
    return f"{value} [{low}, {high}]"


def interface_lines(results: Mapping[str, Any]) -> list[str]:
    """How each defender was scored, unless it was on the default spaces as they are."""
    lines = []
    for row in ranked(results):
        used = row.get("interface", {})  # the first results files have none
        if used and used != Interface().record():
            action = "offset from its guide" if used["guided"] else used["action"]
            lines.append(
                f"{row['name']}: observation {used['observation']}, action {action}, "
                f"normaliser {used['normaliser'] or 'none'}"
            )
    return lines


def ranking_table(results: Mapping[str, Any]) -> list[list[str]]:
    """The header, then the defenders from best to worst."""
    baseline = results["baseline"]
    # Without effort, J is the chance of losing the HVU.
    beside = {"HVU lost": "loss"} if results["scenario"].get("effort") else {}
    beside["worst 5%"] = "worst_5_percent"
    table = [["defender", "J [95% interval]", *beside]]
    if baseline is not None:
        table[0].append(f"paired difference from {baseline}")
    for row in ranked(results):
        name = row["name"]
        table.append([name, with_interval(row, "cost")])
        table[-1] += [f"{row[key]:.3g}" for key in beside.values()]
        if baseline is not None:
            table[-1].append("" if name == baseline else with_interval(row, "difference", "+.2g"))
    return table
