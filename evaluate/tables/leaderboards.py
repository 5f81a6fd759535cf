"""The docs' tables of controllers' scores."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from evaluate.places import LEADERBOARD_RESULTS, LEARNING_RESULTS, PUBLISHED
from evaluate.tables.text import cost_intervals, markdown, score_interval
from swarm_gym import ENV_IDS
from swarm_gym.benchmark import (
    Results,
    compare,
    load_results,
    published,
    ranking_table,
    stress_table,
)

FLAGSHIP = "SwarmDefense-v0"
RANDOM = "SwarmDefenseRandom-v0"
_HEADLINES = {
    FLAGSHIP: {
        "guided": "learned feedback on top of the plan",
        "apg": "learned from the simulator's gradient",
        "ppo": "learned by Stable-Baselines3",
        "robust": "one open-loop plan for the whole prior",
        "cage": "a scripted shell around the unit",
        "nominal": "one open-loop plan for one θ",
    },
    RANDOM: {
        "apg": "learned from the simulator's gradient",
        "ppo": "learned by Stable-Baselines3",
        "interceptor": "a scripted zone defence",
        "robust": "one open-loop plan for all starts",
        "cage": "a scripted shell around the unit",
    },
}


def _board(name: str, folder: Path = LEADERBOARD_RESULTS) -> Results:
    return load_results(folder / f"{name}.json")


def _published(env_id: str, *online: str, beside: Sequence[str] = ()) -> Results:
    """An environment's rows, or its `online` ones beside some or all of them."""
    names = beside or [row["name"] for row in _board(env_id, PUBLISHED)["results"]]
    rows = {name: published(name, env_id) for name in (*names, *online)}
    return compare(rows, env_id, min(row.episodes for row in rows.values()))


def _ranking(results: Results, compute: bool = False) -> str:
    header, *rows = ranking_table(results)
    header[0] = "controller"
    if compute:
        header += ["made in (core-min)", "episode (core-ms)"]
        ranked = sorted(results["results"], key=_cost)
        for cells, row in zip(rows, ranked, strict=True):
            made = row["provenance"].get("core_seconds")
            cells += [
                f"{made / 60:.1f}" if made else "",
                f"{row['core_seconds_per_episode'] * 1e3:,.1f}",
            ]
    return markdown(header, rows)


def _headline(env_id: str) -> str:
    kinds = _HEADLINES[env_id]
    header, *rows = ranking_table(_published(env_id, beside=list(kinds)))
    cells = ([f"`{name}`", kinds[name], cost, paired] for name, cost, _, paired in rows)
    return markdown([f"on `{env_id}`", "what it is", header[1], header[3]], cells)


def _cost(row: Any) -> float:
    return float(row["cost"])


def _listed(costs: Any) -> str:
    return ", ".join(f"{cost:.3g}" for cost in costs)


def _stock() -> str:
    rows = []
    for path in LEARNING_RESULTS.glob("stock-*.json"):
        runs = json.loads(path.read_text())
        costs = [run["score"]["cost"] for run in runs]
        minutes = np.mean([run["core_seconds"] for run in runs]) / 60
        budget = f"{runs[0]['steps']:,}", f"{minutes:.1f}"
        best = min((run["score"] for run in runs), key=_cost)
        gap = score_interval(best, runs[0]["episodes"], "difference", "+.2g")
        rows.append(
            [path.stem.removeprefix("stock-"), *budget, _listed(costs), np.mean(costs), gap]
        )
    header = ["algorithm", "steps", "core-min", "J of each seed", "mean"]
    return markdown([*header, "best seed less the optimum"], sorted(rows, key=lambda row: row[4]))


def _ablation() -> str:
    rows = [
        [
            name,
            ", ".join(f"`{key} = {json.dumps(value)}`" for key, value in row["change"].items()),
            _listed(row["costs"]),
            np.mean(row["costs"]),
            f"{row['core_seconds'] / 60:.1f}",
        ]
        for name, row in json.loads((LEARNING_RESULTS / "ablation.json").read_text())[
            "taken_away"
        ].items()
    ]
    return markdown(["taken away", "in the recipe", "J of each seed", "mean", "core-min"], rows)


def _zoo() -> str:
    rows = (
        [f"`{env_id}`", *cost_intervals(_board(f"zoo-{env_id}", LEARNING_RESULTS)).values()]
        for env_id in (FLAGSHIP, RANDOM)
    )
    return markdown(["environment", "J of the Zoo's PPO", "J of the cage"], rows)


def _seeds_by_policy(board: str) -> dict[str, list[Any]]:
    seeds: dict[str, list[Any]] = {}
    for row in _board(board)["results"]:
        seeds.setdefault(row["name"].rpartition("-")[0], []).append(row)
    return seeds


def _seeds(board: str) -> str:
    spreads = []
    for name, rows in _seeds_by_policy(board).items():
        costs = [row["cost"] for row in rows]
        spreads.append(
            [name, _listed(costs), float(np.mean(costs)), f"{np.std(costs, ddof=1):.2g}"]
        )
    return markdown(["controller", "J of each seed", "mean", "standard deviation"], spreads)


def _crossing() -> str:
    rows = []
    for point in json.loads((LEADERBOARD_RESULTS / "crossing.json").read_text()):
        where = point["coupling"], f"{point['spread']:g}"
        for results in point["duels"].values():
            policy, rival = results["results"]
            episodes = results["episodes"]
            paired = score_interval(rival, episodes, "difference", "+.2g")
            scores = score_interval(rival, episodes), policy["cost"], paired
            rows.append([*where, rival["name"], f"{episodes:,}", *scores])
    scored = ["its J [95% interval]", "the policy's J", "rival less policy, paired"]
    return markdown(["coupling", "spread", "rival", "test θ", *scored], rows)


def _coverage() -> str:
    rows = (
        [f"{row['episodes']:,}", f"{row['mean']:.1%}", f"{row['least']:.1%}"]
        for row in json.loads((LEADERBOARD_RESULTS / "coverage.json").read_text())
    )
    return markdown(["episodes", "mean coverage", "least coverage"], rows)


def leaderboard_tables() -> dict[str, str]:
    stress_header, *stress_rows = stress_table(_board("stress"))
    boards = {env_id: _published(env_id) for env_id in ENV_IDS}
    boards["mpc"] = _published(FLAGSHIP, "mpc", beside=["robust", "apg"])
    boards["solving"] = _published(RANDOM, "replan", "mpc")
    return {
        **{f"headline {env_id}": _headline(env_id) for env_id in _HEADLINES},
        **{name: _ranking(results, compute=True) for name, results in boards.items()},
        "stress": markdown(["controller", *stress_header[1:]], stress_rows),
        "coverage": _coverage(),
        "crossing": _crossing(),
        "stock": _stock(),
        "ablation": _ablation(),
        "zoo": _zoo(),
        "shifted": _ranking(_board("shifted")),
        **{name: _seeds(name) for name in ("seeds", "random-seeds")},
    }
