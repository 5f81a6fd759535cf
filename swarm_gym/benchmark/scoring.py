"""Plays controllers in shards, here or in workers, with the same luck for all."""

import itertools
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import NamedTuple

import cloudpickle
import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.jobs import run_jobs
from swarm_gym.policies.external.adapted import UsersPolicy
from swarm_gym.policies.external.agents import is_from_users_code
from swarm_gym.policies.policy import Policy
from swarm_gym.policies.rollout import play_episodes
from swarm_gym.scenario import Scenario

_SHARD_OF_SINGLES = 32


class Played(NamedTuple):
    """One row's episodes, as (seeds, episodes), and the CPU time of them all."""

    costs: Array
    losses: Array
    core_seconds: float


def episode_seed(seed: int, index: int) -> int:
    """Far above any seed that a user passes to reset(), so `sampled` episodes are held out too."""
    return 2**62 + (seed << 32) + index


class _Turns:
    """Lets jobs share a process, as on a Dask worker's threads, and splits its CPU time.

    Only jobs of one group run together, so the process's time is all that group's. A thread's own
    clock would miss the threads of the simulator and of torch.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._group: Hashable = None
        self._running = 0
        self._charged = 0.0

    @contextmanager
    def of(self, group: Hashable) -> Iterator[Callable[[], float]]:
        with self._changed:
            self._changed.wait_for(lambda: not self._running or self._group == group)
            if not self._running:
                self._group, self._charged = group, time.process_time()
            self._running += 1
        try:
            yield self._uncharged_seconds
        finally:
            with self._changed:
                self._running -= 1
                self._changed.notify_all()

    def _uncharged_seconds(self) -> float:
        with self._changed:
            before, self._charged = self._charged, time.process_time()
            return self._charged - before


_TURNS = _Turns()


def _score(
    policy: Policy, scenario: Scenario, thetas: Array, seed: int, group: str, in_worker: bool
) -> Played | None:
    """None if a user's policy cannot play in a worker, because it would not repeat an episode.

    It then carries something from one episode to the next, such as a random generator, and every
    worker's copy would begin that again.
    """
    is_users = isinstance(policy, UsersPolicy)
    try:
        with _TURNS.of(object() if is_users else group) as seconds:
            played = Played(*play_episodes(policy, scenario, thetas, seed), seconds())
            if not (in_worker and is_users):
                return played
            once, again = (play_episodes(policy, scenario, thetas[:1], seed) for _ in range(2))
            return played if once.costs == again.costs else None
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


def _can_travel(policy: Policy) -> bool:
    """A user's may hold a lock or a session."""
    try:
        return not isinstance(policy, UsersPolicy) or bool(cloudpickle.dumps(policy))
    except (pickle.PicklingError, TypeError):
        return False


def _in_shards(
    policies: Sequence[Policy],
    scenario: Scenario,
    thetas: Array,
    seed: int,
    executor: Executor | None,
    progress: Callable[[int, int], None],
) -> dict[Policy, list[Played | None]]:
    jobs = []
    for policy in policies:
        size = policy.batch_size if policy.batch_size > 1 else _SHARD_OF_SINGLES
        sharing = uuid.uuid4().hex, executor is not None
        for first in range(0, len(thetas), size):
            shard = thetas[first : first + size]
            jobs.append((policy, scenario, shard, episode_seed(seed, first), *sharing))
    ended = itertools.count(1)
    played = run_jobs(_score, jobs, executor, lambda *_: progress(next(ended), len(jobs)))
    shards: dict[Policy, list[Played | None]] = {policy: [] for policy in policies}
    for job, each in zip(jobs, played, strict=True):
        shards[job[0]].append(each)
    return shards


def play_all(
    teams: Mapping[str, Sequence[Policy]],
    scenario: Scenario,
    thetas: Array,
    seed: int,
    executor: Executor | None,
    progress: Callable[[int, int], None],
) -> dict[str, Played]:
    """A row has a policy for each seed. Luck depends on `seed` and the episode's place alone.

    What no worker can play is played in this process, in order.
    """
    policies = [policy for team in teams.values() for policy in team]
    shards = {}
    if executor:
        travelling = list(filter(_can_travel, policies))
        shards = _in_shards(travelling, scenario, thetas, seed, executor, progress)
    left = [policy for policy in policies if not all(shards.get(policy, [None]))]
    shards |= _in_shards(left, scenario, thetas, seed, None, progress)
    rows = {}
    for name, team in teams.items():
        parts = [part for policy in team for part in shards[policy] if part]
        costs, losses, seconds = zip(*parts, strict=True)
        shape = len(team), len(thetas)
        joined = (np.concatenate(each).reshape(shape) for each in (costs, losses))
        rows[name] = Played(next(joined), next(joined), sum(seconds))
    return rows
