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


def paired_difference(row: Any) -> str:
    return with_ends(Estimate(*(row[f"difference{end}"] for end in ("", "_low", "_high"))), "+.2g")
