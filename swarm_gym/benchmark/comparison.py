"""Scores defenders, and the results file that holds the scores."""

import json
import pickle
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from swarm_gym._checks import Array, one_of, whole
from swarm_gym._files import PathLike, blaming, check_stamp, read_bytes, stamp
from swarm_gym._shipped import find_shipped, warn_of
from swarm_gym.benchmark.statistics import CONFIDENCE, mean_with_interval, summarise
from swarm_gym.benchmark.turns import Turns
from swarm_gym.jobs import run_jobs
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.policies.base import Policy, is_from_users_code
from swarm_gym.policies.callables import CallablePolicy
from swarm_gym.policies.loading import load_policy
from swarm_gym.policies.replay import PlanReplay
from swarm_gym.policies.rollout import Outcomes, play_episodes
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario, theta_sets
from swarm_gym.scenario.catalog import FLAGSHIP, env_id_of
from swarm_gym.scenario.reader import to_table

FORMAT = 1
EPISODES = 2048

_TURNS = Turns()


def episode_seed(seed: int, index: int) -> int:
    """Far above any seed that a user passes to reset(), so `sampled` episodes are held out too."""
    return 2**62 + (seed << 32) + index


def _score(
    policy: Policy, scenario: Scenario, thetas: Array, seed: int, group: str, in_worker: bool
) -> tuple[Outcomes, float]:
    turn = group if policy.thread_safe else object()
    try:
        return _TURNS.run(turn, lambda: play_episodes(policy, scenario, thetas, seed))
    except Exception as error:
        if in_worker and is_from_users_code(error) and not _survives_pickle(error):
            stand_in = RuntimeError(f"{type(error).__name__}: {error}")
            stand_in.__notes__ = error.__notes__
            raise stand_in.with_traceback(error.__traceback__) from None
        raise


def _survives_pickle(error: Exception) -> bool:
    """One that does not would break the pool on its way back, and its message would be lost."""
    try:
        return is_from_users_code(pickle.loads(pickle.dumps(error)))
    except (pickle.PicklingError, TypeError, AttributeError):
        return False


def _as_policy(label: str, defender: Any, scenario: Scenario) -> Policy:
    if isinstance(defender, Plan):
        defender = PlanReplay(defender.scenario, defender)
    elif not callable(defender):
        defender = load_policy(defender, scenario)
    elif not isinstance(defender, Policy):
        defender = CallablePolicy(scenario, defender)
    with blaming(label):
        policy: Policy = defender.on(scenario)
    policy.name = label
    if defender.scenario != scenario:
        warn_of(policy.notes())
    return policy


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

    A defender is a function of one observation, a `Plan`, or anything that `load_policy` takes or
    returns. Each row records the `interface` that it was scored with, and `notes` lists what was
    assumed, and which defenders were made for another scenario.
    Differences are from the one labelled `baseline`; by default "robust", or the shipped plan.
    """
    scenario = load_scenario(scenario)
    thetas = theta_sets.theta_set(scenario, split, whole("episodes", episodes, 2), seed)
    policies = {name: _as_policy(name, each, scenario) for name, each in defenders.items()}
    whole("The number of defenders", len(policies))
    if baseline is not None:
        one_of("baseline", baseline, policies)
    elif "robust" in policies or find_shipped("robust", scenario):
        baseline = "robust"
        policies[baseline] = policies.get(baseline) or load_policy(baseline, scenario)

    names, jobs, ended = [], [], []
    for name, policy in policies.items():
        sharing = uuid.uuid4().hex, executor is not None
        for first in range(0, len(thetas), policy.shard_size):
            shard = thetas[first : first + policy.shard_size]
            names.append(name)
            jobs.append((policy, scenario, shard, episode_seed(seed, first), *sharing))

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
            "interface": policies[name].interface.record(),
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
        "notes": [note for policy in policies.values() for note in policy.notes()],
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
