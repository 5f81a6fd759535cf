"""Plays controllers in shards, here or in workers, with the same luck for all."""

import pickle
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from swarm_gym.benchmark.turns import Turns
from swarm_gym.common.checks import Array
from swarm_gym.jobs import run_jobs
from swarm_gym.policies.policy import Policy, is_from_users_code
from swarm_gym.policies.rollout import Outcomes, play_episodes
from swarm_gym.scenario import Scenario

_TURNS = Turns()


class Played(NamedTuple):
    """One row's episodes, as (seeds, episodes), and the CPU time of them all."""

    costs: Array
    losses: Array
    core_seconds: float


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


def play_all(
    teams: Mapping[str, Sequence[Policy]],
    scenario: Scenario,
    thetas: Array,
    seed: int,
    executor: Executor | None,
    progress: Callable[[int, int], None],
) -> dict[str, Played]:
    """A row has a policy for each seed. Luck depends on `seed` and the episode's place alone."""
    names, jobs, ended = [], [], []
    for name, policy in ((name, policy) for name, team in teams.items() for policy in team):
        sharing = uuid.uuid4().hex, executor is not None
        for first in range(0, len(thetas), policy.shard_size):
            shard = thetas[first : first + policy.shard_size]
            names.append(name)
            jobs.append((policy, scenario, shard, episode_seed(seed, first), *sharing))

    def count(index: int, _: Any) -> None:
        ended.append(index)
        progress(len(ended), len(jobs))

    shards: dict[str, list[tuple[Outcomes, float]]] = {name: [] for name in teams}
    for name, outcome in zip(names, run_jobs(_score, jobs, executor, count), strict=True):
        shards[name].append(outcome)
    played = {}
    for name, parts in shards.items():
        costs, losses = np.concatenate([part for part, _ in parts], axis=1).reshape(
            2, -1, len(thetas)
        )
        played[name] = Played(costs, losses, sum(spent for _, spent in parts))
    return played
