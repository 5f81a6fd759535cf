"""The docs' tables of controllers' scores."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from evaluate.leaderboard.rows import FLAGSHIP, FOG, ONLINE, RANDOM, WORST_CASES, rows_of
from evaluate.places import LEADERBOARD_RESULTS
from evaluate.tables.text import markdown, paired_difference, short_name
from swarm_gym import ENV_IDS, load_scenario
from swarm_gym.benchmark import Results, compare, difference, load_results, published, ranking_table
from swarm_gym.benchmark.ranking import best_of, interval, label, ranked, tail_table, with_ends

_HEADLINE = {
    "guided": "learned feedback on top of the plan",
    "apg": "learned from the simulator's gradient",
    "ppo": "learned by Stable-Baselines3",
    "robust": "the best open-loop plan",
    "cage": "a scripted shell around the unit",
}
_USES = {
    FLAGSHIP: "The paper's model, from one fixed start.",
    RANDOM: "Feedback: starts are random, and defenders are lost.",
    FOG: "Inference: a weak sensor hides the swarm.",
    "SwarmDefenseSmall-v0": "Quick trials, against a certified plan.",
    "SwarmDefenseSmooth-v0": "A certified plan at full size.",
    "SwarmDefenseBoids-v0": "The paper's second swarm model.",
    "SwarmDefenseHard-v0": "Too few defenders.",
    "SwarmDefenseFrontal-v0": "One swarm from a known side.",
}
_STARTS = {"Random": "random", "Fog": "one group", "Small": "one group", "Frontal": "frontal"}
# What is added, and the rows without it and with it.
_GAINS = [
    (FLAGSHIP, "being told θ", "apg", "apg-told"),
    (FLAGSHIP, "solving at each step", "apg", "mpc"),
    (RANDOM, "solving at each step", "apg", "mpc"),
    (FOG, "memory", "apg", "apg-memory"),
    (FOG, "being told θ", "apg", "apg-told"),
]


def _published(env_id: str, names: Iterable[str], **keywords: Any) -> Results:
    """Some rows of an environment. Each keeps all the episodes that it has."""
    rows = {name: published(name, env_id) for name in names}
    return compare(rows, env_id, max(row.episodes for row in rows.values()), **keywords)


def _scores(results: Results, row: Any) -> list[str]:
    paired = with_ends(interval(results, row, "difference"), "+.2g")
    return [with_ends(interval(results, row)), paired * (row["name"] != results["baseline"])]


def _budget(results: Results, row: Any) -> str:
    if row["name"] in ONLINE.get(str(results["env"]), ()):
        return f"{row['episodes']:,} θ × {row['core_seconds_per_episode']:.2g} s"
    made = row["provenance"].get("core_seconds")
    seeds = f"{len(row['seeds'])} × " if "seeds" in row else ""
    return f"{seeds}{round(made / 60, 1):g} min" if made else ""


def _leaderboard(results: Results) -> str:
    rows = (
        [label(row), *_scores(results, row), _budget(results, row)]
        for row in ranked(results)
        if row["name"] != "hold"
    )
    return markdown(["controller", "J", "less robust", "CPU"], rows)


def _headline(results: Results) -> str:
    rows = (
        [f"`{row['name']}`", _HEADLINE[row["name"]], *_scores(results, row)]
        for row in ranked(results)
        if row["name"] in _HEADLINE
    )
    return markdown(["controller", "what it is", "J [95% interval]", "less `robust`, paired"], rows)


def _environments(boards: Mapping[str, Results]) -> str:
    rows = []
    for env_id, use in _USES.items():
        board = boards[env_id]
        whole = [row for row in board["results"] if row["episodes"] == board["episodes"]]
        best: Any = best_of({**board, "results": whole})
        (plan,) = (row for row in whole if row["name"] == "robust")
        to_beat = f"{with_ends(interval(board, best))} by `{best['name']}`"
        link = f"[`{env_id}`](docs/results.md#{short_name(env_id).lower()})"
        rows.append([link, use, plan["cost"], to_beat])
    return markdown(["environment", "what it is for", "the plan's J", "the J to beat"], rows)


def _facts() -> str:
    rows = []
    for env_id in _USES:
        each = load_scenario(env_id)
        counts = each.attackers, each.defenders, each.horizon, len(each.priors.uncertain)
        start = _STARTS.get(short_name(env_id), "pincer")
        rows.append([f"`{env_id}`", each.model, start, each.coupling, *counts])
    return markdown(["id", "swarm", "start", "coupling", "N", "K", "steps", "size of θ"], rows)


def _first_result() -> str:
    """What the README's first command prints, from the same episodes."""
    header, *table = ranking_table(_published(FLAGSHIP, ("robust", "cage")))
    return markdown(header, table)


def _gains(boards: Mapping[str, Results]) -> str:
    rows = (
        [short_name(env_id), what, with_ends(difference(boards[env_id], before, after), "+.2g")]
        for env_id, what, before, after in _GAINS
    )
    return markdown(["on", "added to `apg`", "gain in J"], rows)


def _bad_cases() -> str:
    _, *tails = tail_table(_published(FLAGSHIP, WORST_CASES[FLAGSHIP], worst=True))
    return markdown(["controller", "worst 5%", "worst θ"], ([*row[:2], row[3]] for row in tails))


def _stress() -> str:
    stress, shifted = (
        {row["name"]: row for row in load_results(LEADERBOARD_RESULTS / f"{name}.json")["results"]}
        for name in ("stress", "shifted")
    )
    changes = [change for change in stress["cage"]["stress"] if change != "no change"]
    rows = []
    for name in (*WORST_CASES[FLAGSHIP], "cage"):
        scores: Any = shifted[name], *(stress[name]["stress"][change] for change in changes)
        rows.append([name, *(f"{each['cost']:.2g}" for each in scores)])
    return markdown(["controller", "shifted θ", *changes], rows)


def _crossing() -> str:
    def paired(duel: Any) -> str:
        return paired_difference(duel["results"][1])

    rows = (
        [point["coupling"], point["spread"], *(paired(point["duels"][r]) for r in ("plan", "mpc"))]
        for point in json.loads((LEADERBOARD_RESULTS / "crossing.json").read_text())
    )
    return markdown(["coupling", "spread", "plan less policy", "mpc less policy"], rows)


def _coverage() -> str:
    rows = json.loads((LEADERBOARD_RESULTS / "coverage.json").read_text())
    lines = ([name, *(f"{row[name]['least']:.0%}" for row in rows)] for name in ("J", "worst 5%"))
    return markdown(["episodes", *(f"{row['episodes']:,}" for row in rows)], lines)


def _estimator() -> str:
    rows = json.loads((LEADERBOARD_RESULTS / "estimator.json").read_text())
    lines = (
        [name, *(f"{over_steps(row['coverage']):.0%}" for row in rows)]
        for name, over_steps in (("mean", np.mean), ("worst step", np.min))
    )
    return markdown(["", *(short_name(row["env"]) for row in rows)], lines)


def leaderboard_tables() -> dict[str, str]:
    boards = {each: _published(each, [*rows_of(each), *ONLINE.get(each, ())]) for each in ENV_IDS}
    return {
        **{env_id: _leaderboard(results) for env_id, results in boards.items()},
        "headline": _headline(boards[FLAGSHIP]),
        "environments": _environments(boards),
        "facts": _facts(),
        "first result": _first_result(),
        "gains": _gains(boards),
        "bad cases": _bad_cases(),
        "stress": _stress(),
        "crossing": _crossing(),
        "coverage": _coverage(),
        "estimator": _estimator(),
    }
