"""Markdown tables, and where the results that fill them lie."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from evaluate.places import ROOT
from swarm_gym.benchmark.ranking import with_ends
from swarm_gym.benchmark.statistics import Estimate


def study(name: str) -> Any:
    return json.loads((ROOT / "baselines" / "results" / f"{name}.json").read_text())


def short_name(env_id: str) -> str:
    return env_id.removeprefix("SwarmDefense").removesuffix("-v0") or "flagship"


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(cells: Sequence[Any]) -> str:
        texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "| " + " | ".join(text.replace("|", r"\|") for text in texts) + " |"

    return "\n".join(map(line, [header, ["---"] * len(header), *rows]))


def widened(
    low: float, high: float, episodes: int, bounds: tuple[float, float]
) -> tuple[float, float]:
    share = 1 - 0.025 ** (1 / episodes)
    return low + share * (bounds[0] - low), high + share * (bounds[1] - high)


def score_ends(row: Any, episodes: int, key: str = "cost") -> tuple[float, float, float]:
    """The "cost" or the "difference" of a row of results. A plain bootstrap says what it needed."""
    needed = row.get("episodes_needed" if key == "cost" else f"{key}_episodes_needed", 0)
    low, high = row[f"{key}_low"], row[f"{key}_high"]
    if 1.4 * needed > episodes:
        low, high = widened(low, high, episodes, (0 if key == "cost" else -1, max(1, high)))
    return row[key], low, high


def score_interval(row: Any, episodes: int, key: str = "cost", style: str = ".3g") -> str:
    return with_ends(Estimate(*score_ends(row, episodes, key)), style)
