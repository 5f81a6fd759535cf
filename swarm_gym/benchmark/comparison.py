"""Scores controllers on the same θ."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict
from functools import partial
from typing import Any, cast

from swarm_gym.benchmark.entries import Published, declaring, policies_of
from swarm_gym.benchmark.results import Results, Score
from swarm_gym.benchmark.scoring import Played, play_all
from swarm_gym.benchmark.statistics import (
    CONFIDENCE,
    INTERVAL_VERSION,
    estimate_over_seeds,
    estimate_tail,
    with_interval,
)
from swarm_gym.benchmark.stress import UNCHANGED, can_play, left_out, stressed
from swarm_gym.benchmark.worst import search
from swarm_gym.common.checks import one_of, table, whole
from swarm_gym.policies.loading import load_policy, scenario_for
from swarm_gym.policies.policy import Policy
from swarm_gym.scenario import Scenario, ScenarioLike, theta_sets
from swarm_gym.scenario.catalog import env_id_of
from swarm_gym.scenario.reader import to_table
from swarm_gym.scenario.shipped import find_shipped
from swarm_gym.storage.files import stamp

EPISODES = 2048

_KEPT = "kind", "digest", "told_theta", "interface", "provenance", "published"
_TOLD = "is told θ, which the benchmark hides, so it is a reference and no fair rival."


def compare(
    defenders: Mapping[str, Any],
    scenario: ScenarioLike | None = None,
    episodes: int = EPISODES,
    *,
    split: str = "test",
    baseline: str | None = None,
    seed: int = 0,
    stress: bool = False,
    worst: bool = False,
    executor: Executor | None = None,
    progress: Callable[[str, int, int], None] = lambda *_: None,
) -> Results:
    """Score each controller on the same θ. The results have a row for each, in the order given.

    Args:
        defenders: By label: a `Plan`, or anything that `load_policy` or `as_policy` takes or
            returns, such as a shipped name, a file, a function or a Stable-Baselines3 model. Or
            `Seeds` of those, or a row from `published`.
        scenario: An environment id, a TOML file or a `Scenario`. By default it is the one that the
            plans and policies among them were made for, or else the flagship.
        episodes: How many θ, from the beginning of the set.
        split: The set of θ: "test", "validation" or "shifted".
        baseline: The label that differences are taken from. By default it is "robust", or else
            the shipped plan of that name.
        seed: 0 is the benchmark's set of θ, and any other a fresh one.
        stress: Whether to score each controller again with the groups moved, with the groups from
            any direction, under `sampled` coupling, with noisy sensing, and with late sensing.
            `stress_table` lays that out.
        worst: Whether to give each row its `worst_case`. A published row brings any that it has.
        executor: From `jobs.make_executor`, to score in other processes.
        progress: Called with "evaluate", a stress or a search, and the jobs done and in all.
    """
    entries = table("defenders", defenders)
    whole("The number of controllers", len(entries))
    scenario = scenario_for(declaring(entries), scenario)
    thetas = theta_sets.theta_set(scenario, split, whole("episodes", episodes, 2), seed)
    # What cannot be scored is refused before anything is played.
    changes = stressed(scenario, thetas, split, seed) if stress else {}
    taken = {
        name: entry._taken(scenario, split, seed, len(thetas))
        for name, entry in entries.items()
        if isinstance(entry, Published)
    }
    teams = {name: policies_of(entry, scenario, name) for name, entry in entries.items()}
    if baseline is not None:
        one_of("baseline", baseline, teams)
    elif "robust" in teams or find_shipped("robust", scenario):
        baseline = "robust"
        if baseline not in teams:
            teams[baseline] = [load_policy(baseline, scenario)]

    playing = {name: team for name, team in teams.items() if team}
    played = play_all(playing, scenario, thetas, seed, executor, partial(progress, "evaluate"))
    played |= {name: episodes_of_it for name, (_, episodes_of_it) in taken.items()}
    identity = [to_table(scenario), split, theta_sets.VERSION, int(seed)]
    rows: dict[str, dict[str, Any]] = {
        name: {
            "name": name,
            "played": hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16],
            **(
                {key: taken[name][0][key] for key in _KEPT} if name in taken else about(teams[name])
            ),
            **_scores(played[name], None if baseline is None else played[baseline], scenario),
        }
        for name in entries
    }
    if stress:
        under = {UNCHANGED: played}
        for change, (changed, pins) in changes.items():
            able = {
                name: team
                for name, team in playing.items()
                if name in entries and all(can_play(policy, changed) for policy in team)
            }
            under[change] = play_all(able, changed, pins, seed, executor, partial(progress, change))
        for name, row in rows.items():
            row["stress"] = {
                change: with_interval("cost", estimate_over_seeds(each[name].costs))
                for change, each in under.items()
                if name in each
            }
    for name, row in rows.items() if worst else ():
        if name in playing:
            report = partial(progress, f"worst θ of {name}")
            row["worst_case"] = asdict(search(playing[name], scenario, seed, executor, report))
        elif "worst_case" in taken[name][0]:
            row["worst_case"] = taken[name][0]["worst_case"]
    policies = {name: team[0] for name, team in playing.items()}
    told = [f"{name} {_TOLD}" for name, row in rows.items() if row["told_theta"]]
    notes = [note for team in teams.values() for policy in team for note in policy.notes()]
    return Results(
        **stamp("results"),  # type: ignore[typeddict-item]
        env=env_id_of(scenario),
        scenario=to_table(scenario),
        split=split,
        theta_set_version=theta_sets.VERSION,
        seed=int(seed),
        episodes=len(thetas),
        confidence=CONFIDENCE,
        interval_version=INTERVAL_VERSION,
        baseline=baseline,
        notes=[*told, *dict.fromkeys(notes), *(left_out(scenario, policies) if stress else ())],
        results=cast(list[Score], list(rows.values())),
        thetas=dict(zip(scenario.prior, thetas.T.tolist(), strict=True)),
    )


def about(team: Sequence[Policy]) -> dict[str, Any]:
    """Seeds share a method, so the first one's interface and provenance stand for all."""
    made = team[0].provenance()
    if all(seconds := [policy.provenance().get("core_seconds") for policy in team]):
        made = made | {"core_seconds": sum(seconds) / len(team)}  # type: ignore[arg-type]
    digests = [policy.digest() for policy in team]
    joined = hashlib.sha256("".join(map(str, digests)).encode()).hexdigest()
    return {
        "kind": team[0].kind,
        "digest": digests[0] if len(team) == 1 else joined if all(digests) else None,
        "told_theta": any(policy.told_theta for policy in team),
        "interface": team[0].interface.record(),
        "provenance": made,
    }


def _scores(played: Played, baseline: Played | None, scenario: Scenario) -> dict[str, Any]:
    costs = played.costs
    scores: dict[str, Any] = {
        "episodes": costs.shape[1],
        **with_interval("cost", estimate_over_seeds(costs)),
        **with_interval("worst_5_percent", estimate_tail(costs)),
        **with_interval("loss", estimate_over_seeds(played.losses)),
        "core_seconds_per_episode": played.core_seconds / costs.size,
        "costs": costs.mean(0).tolist(),
    }
    if baseline is not None:
        scores |= with_interval("difference", estimate_over_seeds(costs, baseline.costs))
        scores |= with_interval("worst_5_percent_difference", estimate_tail(costs, baseline.costs))
    if scenario.effort:
        scores["losses"] = played.losses.mean(0).tolist()
    if len(costs) > 1:
        scores |= {"seeds": costs.mean(1).tolist(), "seed_costs": costs.tolist()}
    return scores
