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


def interval(estimate: Sequence[float], style: str = ".3g") -> str:
    return "{:{s}} [{:{s}}, {:{s}}]".format(*estimate, s=style)


def with_interval(row: Any, key: str, style: str = ".3g") -> str:
    return interval([row[key], row[f"{key}_low"], row[f"{key}_high"]], style)
