"""Scores defenders on the same θ."""

import pickle
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any, cast

import numpy as np

from swarm_gym._checks import Array, one_of, table, whole
from swarm_gym._shipped import find_shipped
from swarm_gym._version import __version__
from swarm_gym.benchmark.results import FORMAT, Results, Score
from swarm_gym.benchmark.statistics import CONFIDENCE, mean_with_interval, summarise
from swarm_gym.benchmark.turns import Turns
from swarm_gym.jobs import run_jobs
from swarm_gym.policies.loading import any_defender, load_policy
from swarm_gym.policies.policy import Policy, is_from_users_code
from swarm_gym.policies.rollout import Outcomes, play_episodes
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario, theta_sets
from swarm_gym.scenario.catalog import FLAGSHIP, env_id_of
from swarm_gym.scenario.reader import to_table

EPISODES = 2048

_TOLD = "is told θ, which the benchmark hides, so it is a reference and no fair rival."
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
) -> Results:
    """Score each defender on the same θ, through the default env.

    Args:
        defenders: By label: a `Plan`, or anything that `load_policy` or `as_policy` takes or
            returns, such as a shipped name, a file, a function or a Stable-Baselines3 model.
        scenario: An environment id, a TOML file or a `Scenario`.
        episodes: How many θ, from the beginning of the set.
        split: The set of θ: "test", "validation" or "shifted".
        baseline: The label that differences are taken from. By default it is "robust", or else
            the shipped plan of that name.
        seed: 0 is the benchmark's set of θ, and any other a fresh one.
        executor: From `jobs.make_executor`, to score in other processes.
        progress: Called with "evaluate", and the jobs done and in all.

    Returns:
        The results, with a `Score` for each defender in the order given.
    """
    scenario = load_scenario(scenario)
    thetas = theta_sets.theta_set(scenario, split, whole("episodes", episodes, 2), seed)
    labelled = table("defenders", defenders).items()
    policies = {name: any_defender(each, scenario, name) for name, each in labelled}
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
            "told_theta": policies[name].told_theta,
            "interface": policies[name].interface.record(),
            "provenance": policies[name].provenance(),
            "costs": costs[name].tolist(),
        }
        for name in defenders
    ]
    told = [f"{name} {_TOLD}" for name, policy in policies.items() if policy.told_theta]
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
        notes=[*told, *(note for policy in policies.values() for note in policy.notes())],
        results=cast(list[Score], rows),
        thetas=dict(zip(scenario.prior, thetas.T.tolist(), strict=True)),
    )
