"""The docs' tables of controllers' scores."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from evaluate.leaderboard.rows import FLAGSHIP, FOG, ONLINE, RANDOM, WORST_CASES, rows_of
from evaluate.places import LEADERBOARD_RESULTS, LEARNING_RESULTS
from evaluate.tables.text import cost_intervals, markdown, score_interval
from swarm_gym import ENV_IDS
from swarm_gym.benchmark import (
    Results,
    compare,
    difference,
    load_results,
    published,
    ranking_table,
    stress_table,
)
from swarm_gym.benchmark.ranking import label, ranked, tail_table, with_ends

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
_GAINS = {
    FLAGSHIP: {
        "planning for the prior": ("nominal", "robust"),
        "feedback, from random weights": ("robust", "apg"),
        "being told θ": ("apg", "apg-told"),
        "feedback on top of the plan": ("robust", "guided"),
    },
    FOG: {
        "feedback": ("robust", "apg"),
        "memory": ("apg", "apg-memory"),
        "being told θ": ("apg", "apg-told"),
    },
}


def _board(name: str, folder: Path = LEADERBOARD_RESULTS) -> Results:
    return load_results(folder / f"{name}.json")


def _published(env_id: str, names: Iterable[str], **keywords: Any) -> Results:
    """Some rows of an environment. Each keeps all the episodes that it has."""
    rows = {name: published(name, env_id) for name in names}
    return compare(rows, env_id, max(row.episodes for row in rows.values()), **keywords)


def _ranking(results: Results) -> str:
    header, *rows = ranking_table(results)
    return markdown(header, rows)


def _milliseconds(row: Any) -> str:
    return f"{row['core_seconds_per_episode'] * 1e3:,.1f}"


def _leaderboard(results: Results) -> str:
    header, *rows = ranking_table(results)
    for cells, row in zip(rows, ranked(results), strict=True):
        made = row["provenance"].get("core_seconds")
        cells += [f"{made / 60:.1f}" if made else "", _milliseconds(row)]
    return markdown([*header, "made in (core-min)", "episode (core-ms)"], rows)


def _online(env_id: str) -> str:
    rivals = "robust", "apg-told" if env_id == FOG else "apg"
    results = _published(env_id, [*ONLINE[env_id], *rivals])
    rows = [
        [
            label(row),
            f"{row['episodes']:,}",
            score_interval(row, row["episodes"]),
            *(with_ends(difference(results, row["name"], rival), "+.2g") for rival in rivals),
            _milliseconds(row),
        ]
        for row in ranked(results)
        if row["name"] not in rivals
    ]
    paired = (f"paired difference from {rival}" for rival in rivals)
    return markdown(
        ["controller", "test θ", "J [95% interval]", *paired, "episode (core-ms)"], rows
    )


def _bad_cases(env_id: str) -> str:
    header, *rows = tail_table(_published(env_id, WORST_CASES[env_id], worst=True))
    return markdown(header, rows)


def _gains(results: Results, steps: Mapping[str, tuple[str, str]]) -> str:
    costs = {row["name"]: row["cost"] for row in results["results"]}
    rows = []
    for what, (before, after) in steps.items():
        gain = difference(results, before, after)
        shown = with_ends(gain, "+.2g"), f"{gain.mean / costs[before]:.0%}"
        rows.append([what, f"`{before}`", f"`{after}`", *shown])
    return markdown(["what is added", "from", "to", "paired gain in J", "as a share"], rows)


def _headline(env_id: str) -> str:
    kinds = _HEADLINES[env_id]
    header, *rows = ranking_table(_published(env_id, kinds))
    cells = ([f"`{name}`", kinds[name], cost, paired] for name, cost, _, paired, *_ in rows)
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


def _team() -> str:
    setups = {"untrained": "untrained", "single": "one env", "paired": "64 envs, paired"}
    rows = []
    for name, setup in setups.items():
        run = json.loads((LEARNING_RESULTS / f"team-{name}.json").read_text())
        score, budget = run["score"], (f"{run['steps']:,}", f"{run['core_seconds'] / 60:.1f}")
        paired = score_interval(score, score["episodes"], "difference", "+.2g")
        rows.append([setup, *budget, _listed(score["seeds"]), paired])
    return markdown(["", "steps", "core-min", "J of each seed", "mean less the cage's"], rows)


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


def _seeds(boards: Mapping[str, Results]) -> str:
    rows = (
        [f"`{env_id}`", label(row), _listed(row["seeds"])]
        for env_id, results in boards.items()
        for row in ranked(results)
        if "seeds" in row
    )
    return markdown(["environment", "controller", "J of each seed"], rows)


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
    scores = "J", "worst 5%"
    rows = (
        [
            f"{row['episodes']:,}",
            *(f"{row[s][key]:.1%}" for s in scores for key in ("mean", "least")),
        ]
        for row in json.loads((LEADERBOARD_RESULTS / "coverage.json").read_text())
    )
    header = (f"{score}: {key} coverage" for score in scores for key in ("mean", "least"))
    return markdown(["episodes", *header], rows)


def _estimator() -> str:
    rows = (
        [
            f"`{row['env']}`",
            f"`{row['controller']}`",
            f"{np.mean(row['coverage']):.1%}",
            f"{min(row['coverage']):.1%}",
            f"{row['width'][-1]:.2g}",
        ]
        for row in json.loads((LEADERBOARD_RESULTS / "estimator.json").read_text())
    )
    shares = "θ in the region", "at the worst step", "last deviation / the prior's"
    return markdown(["environment", "played by", *shares], rows)


def leaderboard_tables() -> dict[str, str]:
    stress_header, *stress_rows = stress_table(_board("stress"))
    boards = {env_id: _published(env_id, rows_of(env_id)) for env_id in ENV_IDS}
    return {
        **{f"headline {env_id}": _headline(env_id) for env_id in _HEADLINES},
        **{env_id: _leaderboard(results) for env_id, results in boards.items()},
        **{f"online {env_id}": _online(env_id) for env_id in ONLINE},
        **{f"bad cases {env_id}": _bad_cases(env_id) for env_id in WORST_CASES},
        **{f"gains {env_id}": _gains(boards[env_id], steps) for env_id, steps in _GAINS.items()},
        "stress": markdown(stress_header, stress_rows),
        "coverage": _coverage(),
        "estimator": _estimator(),
        "crossing": _crossing(),
        "stock": _stock(),
        "team": _team(),
        "ablation": _ablation(),
        "zoo": _zoo(),
        "shifted": _ranking(_board("shifted")),
        "seeds": _seeds(boards),
    }
