"""Plays controllers in shards, here or in workers, with the same luck for all."""

import io
import itertools
import pickle
import random
import threading
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.jobs import run_jobs
from swarm_gym.policies.external.adapted import Adapted
from swarm_gym.policies.external.agents import is_from_users_code
from swarm_gym.policies.policy import Policy
from swarm_gym.policies.rollout import play_episodes, record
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
    """None if a user's policy fails in a worker, or does not repeat an episode there.

    It then carries something from one episode to the next, such as a random generator, and every
    worker's copy would begin that again. An error is left for the main process to meet, since not
    every one survives the way back.
    """
    is_users = isinstance(policy, Adapted)
    try:
        with _TURNS.of(object() if is_users else group) as seconds:
            played = Played(*play_episodes(policy, scenario, thetas, seed), seconds())
            if not (in_worker and is_users):
                return played
            once, again = (_trace(policy, scenario, thetas[0], seed) for _ in range(2))
            return played if once == again else None
    except Exception as error:
        if in_worker and is_from_users_code(error):
            return None
        raise


def _trace(policy: Policy, scenario: Scenario, theta: Array, seed: int) -> list[bytes]:
    """An episode's controls, and then its generators, which show noise that seldom fires."""
    trace = [record(policy, scenario, theta, seed).controls.tobytes()]

    class Finder(cloudpickle.Pickler):
        def persistent_id(self, thing: object) -> None:
            if isinstance(thing, np.random.Generator | np.random.RandomState | random.Random):
                trace.append(pickle.dumps(thing))

    Finder(io.BytesIO()).dump(policy)
    return trace


def _can_travel(policy: Policy) -> bool:
    """A user's may hold a lock or a session."""
    try:
        return not isinstance(policy, Adapted) or bool(cloudpickle.dumps(policy))
    except (pickle.PicklingError, TypeError):
        return False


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

    def in_shards(policies: Iterable[Policy], workers: Executor | None) -> dict[Policy, list[Any]]:
        jobs = []
        for policy in policies:
            size = policy.batch_size if policy.batch_size > 1 else _SHARD_OF_SINGLES
            sharing = uuid.uuid4().hex, workers is not None
            for first in range(0, len(thetas), size):
                shard = thetas[first : first + size]
                jobs.append((policy, scenario, shard, episode_seed(seed, first), *sharing))
        ended = itertools.count(1)
        played = run_jobs(_score, jobs, workers, lambda *_: progress(next(ended), len(jobs)))
        by_policy = defaultdict(list)
        for (policy, *_), each in zip(jobs, played, strict=True):
            by_policy[policy].append(each)
        return by_policy

    policies = [policy for team in teams.values() for policy in team]
    shards = in_shards(filter(_can_travel, policies), executor) if executor else {}
    shards |= in_shards([each for each in policies if not all(shards.get(each, [None]))], None)
    return {name: _joined([shards[policy] for policy in team]) for name, team in teams.items()}


def _joined(seeds: Sequence[Sequence[Played]]) -> Played:
    """From the shards of each seed."""
    costs = [np.concatenate([shard.costs for shard in shards]) for shards in seeds]
    losses = [np.concatenate([shard.losses for shard in shards]) for shards in seeds]
    seconds = sum(shard.core_seconds for shards in seeds for shard in shards)
    return Played(np.array(costs), np.array(losses), seconds)
