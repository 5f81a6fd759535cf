"""Scores defenders, and the results file that holds the scores."""

import json
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from swarm_gym._checks import Array, one_of, whole
from swarm_gym._files import PathLike, blaming, check_stamp, read_bytes, stamp
from swarm_gym._shipped import find_shipped
from swarm_gym.benchmark.statistics import CONFIDENCE, mean_with_interval, summarise
from swarm_gym.jobs import run_jobs
from swarm_gym.policies.base import CallablePolicy, Policy
from swarm_gym.policies.loading import load_policy
from swarm_gym.policies.rollout import Outcomes, play_episodes
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario, theta_sets
from swarm_gym.scenario.catalog import FLAGSHIP, env_id_of
from swarm_gym.scenario.reader import to_table

FORMAT = 1
EPISODES = 2048


def episode_seed(seed: int, index: int) -> int:
    """Far above any seed that a user passes to reset(), so `sampled` episodes are held out too."""
    return 2**62 + (seed << 32) + index


def _score(policy: Policy, scenario: Scenario, thetas: Array, seed: int) -> tuple[Outcomes, float]:
    began = time.process_time()
    return play_episodes(policy, scenario, thetas, seed), time.process_time() - began


def _as_policy(defender: Any, scenario: Scenario) -> Policy:
    if isinstance(defender, Policy):
        return defender
    return (
        CallablePolicy(scenario, defender)
        if callable(defender)
        else load_policy(defender, scenario)
    )


def compare(
    defenders: Mapping[str, Any],
    scenario: ScenarioLike = FLAGSHIP,
    episodes: int = EPISODES,
    *,
    split: str = "test",
    baseline: str | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Callable[[str, int, int], None] = lambda *_: None,
) -> dict[str, Any]:
    """Score each labelled defender on the same θ, through the default env.

    A defender is a function of one observation, or anything that `load_policy` takes or returns.
    Differences are from the one labelled `baseline`; by default "robust", or the shipped plan.
    """
    scenario = load_scenario(scenario)
    thetas = theta_sets.theta_set(scenario, split, whole("episodes", episodes, 2), seed)
    policies = {name: _as_policy(defender, scenario) for name, defender in defenders.items()}
    whole("The number of defenders", len(policies))
    if baseline is not None:
        one_of("baseline", baseline, policies)
    elif "robust" in policies or find_shipped("robust", scenario):
        baseline = "robust"
        policies[baseline] = policies.get(baseline) or load_policy(baseline, scenario)

    names, jobs, ended = [], [], []
    for name, policy in policies.items():
        for first in range(0, len(thetas), policy.shard_size):
            shard = thetas[first : first + policy.shard_size]
            names.append(name)
            jobs.append((policy, scenario, shard, episode_seed(seed, first)))

    def count(index: int, _: Any) -> None:
        ended.append(index)
        progress("evaluate", len(ended), len(jobs))

    shards: dict[str, list[tuple[Outcomes, float]]] = {name: [] for name in policies}
    for name, outcome in zip(names, run_jobs(_score, jobs, executor, count), strict=True):
        shards[name].append(outcome)
    costs, losses = {}, {}
    for name, parts in shards.items():
        costs[name], losses[name] = np.concatenate([part for part, _ in parts], axis=1)
    rows = [
        {
            "name": name,
            **summarise(costs[name], None if baseline is None else costs[baseline]),
            **mean_with_interval("loss", losses[name]),
            "core_seconds_per_episode": sum(spent for _, spent in shards[name]) / len(thetas),
            "provenance": policies[name].provenance(),
            "costs": costs[name].tolist(),
        }
        for name in defenders
    ]
    return stamp("results", FORMAT) | {
        "env": env_id_of(scenario),
        "scenario": to_table(scenario),
        "split": split,
        "theta_set_version": theta_sets.VERSION,
        "seed": int(seed),
        "episodes": len(thetas),
        "confidence": CONFIDENCE,
        "baseline": baseline,
        "results": rows,
        "thetas": dict(zip(scenario.prior, thetas.T.tolist(), strict=True)),
    }


def without_episodes(results: Mapping[str, Any]) -> dict[str, Any]:
    """The results less each episode's θ and cost."""
    rows = [{k: v for k, v in row.items() if k != "costs"} for row in results["results"]]
    return {k: v for k, v in results.items() if k != "thetas"} | {"results": rows}


def load_results(path: PathLike) -> dict[str, Any]:
    content = read_bytes(path)
    with blaming(path):
        try:
            results = json.loads(content)
        except ValueError as error:
            raise ValueError("cut off, damaged, or not JSON.") from error
        check_stamp(results, "results", FORMAT)
    return results
