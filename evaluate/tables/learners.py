"""The docs' tables of what learns."""

import json
from typing import Any

from evaluate.learning.zoo import RUNS
from evaluate.places import LEARNING_RESULTS
from evaluate.tables.text import markdown, paired_difference, short_name

_SET_UPS = {"untrained": "untrained", "single": "one env", "paired": "64 envs, paired"}
_SCORED = "steps", "CPU", "J of each seed"


def _read(name: str) -> Any:
    return json.loads((LEARNING_RESULTS / f"{name}.json").read_text())


def _listed(costs: Any) -> str:
    return ", ".join(f"{cost:.3g}" for cost in costs)


def _scored(run: Any) -> list[str]:
    score = run["score"]
    minutes = f"{round(run['core_seconds'] / 60, 1):g} min"
    return [f"{run['steps']:,}", minutes, _listed(score["seeds"]), paired_difference(score)]


def learner_tables() -> dict[str, str]:
    team = ([label, *_scored(_read(f"team-{name}"))] for name, label in _SET_UPS.items())
    zoo = (
        [short_name(env_id), algorithm, *_scored(_read(f"zoo-{algorithm}-{env_id}"))]
        for algorithm, env_id in RUNS
    )
    ablation = (
        [name, _listed(row["costs"])] for name, row in _read("ablation")["taken_away"].items()
    )
    return {
        "team": markdown(["", *_SCORED, "less the cage"], team),
        "zoo": markdown(["on", "algorithm", *_SCORED, "less the rival"], zoo),
        "ablation": markdown(["taken away", "J of each seed"], ablation),
    }
