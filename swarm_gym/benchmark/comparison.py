"""Scores controllers on the same θ."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any, cast

from swarm_gym._checks import one_of, table, whole
from swarm_gym._shipped import find_shipped
from swarm_gym._version import __version__
from swarm_gym.benchmark.results import FORMAT, Results, Score
from swarm_gym.benchmark.scoring import play_all
from swarm_gym.benchmark.statistics import CONFIDENCE, mean_with_interval, summarise
from swarm_gym.benchmark.stress import UNCHANGED, left_out, playing, stressed
from swarm_gym.policies.declared import scenario_for
from swarm_gym.policies.loading import load_policy, to_policy
from swarm_gym.scenario import ScenarioLike, theta_sets
from swarm_gym.scenario.catalog import env_id_of
from swarm_gym.scenario.reader import to_table

EPISODES = 2048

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
    executor: Executor | None = None,
    progress: Callable[[str, int, int], None] = lambda *_: None,
) -> Results:
    """Score each controller on the same θ, through the default env.

    Args:
        defenders: By label: a `Plan`, or anything that `load_policy` or `as_policy` takes or
            returns, such as a shipped name, a file, a function or a Stable-Baselines3 model.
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
        executor: From `jobs.make_executor`, to score in other processes.
        progress: Called with "evaluate" or a stress, and the jobs done and in all.

    Returns:
        The results, with a `Score` for each controller in the order given.
    """
    scenario = scenario_for(table("defenders", defenders), scenario)
    thetas = theta_sets.theta_set(scenario, split, whole("episodes", episodes, 2), seed)
    # What cannot be stressed is refused before anything is played.
    changes = stressed(scenario, thetas, split, seed) if stress else {}
    policies = {name: to_policy(each, scenario, name) for name, each in defenders.items()}
    whole("The number of controllers", len(policies))
    if baseline is not None:
        one_of("baseline", baseline, policies)
    elif "robust" in policies or find_shipped("robust", scenario):
        baseline = "robust"
        policies[baseline] = policies.get(baseline) or load_policy(baseline, scenario)

    played = play_all(policies, scenario, thetas, seed, executor, partial(progress, "evaluate"))
    costs = {name: each.costs for name, each in played.items()}
    rows: list[dict[str, Any]] = [
        {
            "name": name,
            **summarise(costs[name], None if baseline is None else costs[baseline]),
            **mean_with_interval("loss", played[name].losses),
            "core_seconds_per_episode": played[name].core_seconds / len(thetas),
            "told_theta": policies[name].told_theta,
            "interface": policies[name].interface.record(),
            "provenance": policies[name].provenance(),
            "costs": costs[name].tolist(),
        }
        for name in defenders
    ]
    if stress:
        ranked = {name: policies[name] for name in defenders}
        under = {UNCHANGED: played}
        for change, (changed, pins) in changes.items():
            report = partial(progress, change)
            under[change] = play_all(
                playing(ranked, changed), changed, pins, seed, executor, report
            )
        for name, row in zip(defenders, rows, strict=True):
            row["stress"] = {
                change: mean_with_interval("cost", each[name].costs)
                for change, each in under.items()
                if name in each
            }
    told = [f"{name} {_TOLD}" for name, policy in policies.items() if policy.told_theta]
    notes = [note for policy in policies.values() for note in policy.notes()]
    return Results(
        kind="results",
        format=FORMAT,
        swarm_gym=__version__,
        env=env_id_of(scenario),
        scenario=to_table(scenario),
        split=split,
        theta_set_version=theta_sets.VERSION,
        seed=int(seed),
        episodes=len(thetas),
        confidence=CONFIDENCE,
        baseline=baseline,
        notes=[*told, *notes, *(left_out(scenario, policies) if stress else ())],
        results=cast(list[Score], rows),
        thetas=dict(zip(scenario.prior, thetas.T.tolist(), strict=True)),
    )
