"""Markdown tables, and where the results that fill them lie."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from evaluate.places import ROOT


def study(name: str) -> Any:
    return json.loads((ROOT / "baselines" / "results" / f"{name}.json").read_text())


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(cells: Sequence[Any]) -> str:
        texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "| " + " | ".join(text.replace("|", r"\|") for text in texts) + " |"

    return "\n".join(map(line, [header, ["---"] * len(header), *rows]))


def interval(
    mean: float, low: float, high: float, too_few: bool = False, *, style: str = ".3g"
) -> str:
    return f"{mean:{style}} [{low:{style}}, {high:{style}}]" + "†" * too_few


def score_interval(row: Any, episodes: int, key: str = "cost", style: str = ".3g") -> str:
    """The "cost" or the "difference" of a row of results."""
    needed = row["episodes_needed" if key == "cost" else f"{key}_episodes_needed"]
    return interval(row[key], row[f"{key}_low"], row[f"{key}_high"], needed > episodes, style=style)


def cost_intervals(results: Any, style: str = ".3g") -> dict[str, str]:
    """By controller, in the order of the results."""
    episodes = results["episodes"]
    return {row["name"]: score_interval(row, episodes, style=style) for row in results["results"]}
