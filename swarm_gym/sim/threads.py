"""Runs a kernel over many episodes on ordinary threads.

Numba's own thread pools abort after a fork or under two callers, and share settings with torch.
"""

import os
from collections.abc import Callable
from concurrent import futures
from functools import cache, lru_cache
from typing import Any, TypeAlias

import numpy as np
from numba import types
from numba.extending import intrinsic

from swarm_gym.common.checks import Array, whole
from swarm_gym.sim.compiling import kernel

Tickets: TypeAlias = tuple[Array, int, Array]  # The shares, this thread, and the rows to run.

_MAX_THREADS = 256
_requested: int | None = None


@cache
def _pool() -> futures.Executor:
    return futures.ThreadPoolExecutor(_MAX_THREADS, "swarm-gym")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def set_num_threads(count: int | None) -> None:
    """Set how many threads the simulator shares a batch of episodes between.

    Args:
        count: From 1 to 256. None restores the default: SWARM_GYM_THREADS, or every core.
    """
    global _requested
    _requested = None if count is None else whole("The thread count", count, 1, _MAX_THREADS)


def num_threads() -> int:
    if _requested is not None:
        return _requested
    if setting := os.environ.get("SWARM_GYM_THREADS"):
        return whole("SWARM_GYM_THREADS", int(setting) if setting.isdigit() else setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_THREADS)


@intrinsic
def _count_up(_: Any, counter: Any) -> Any:
    """Atomically add one to `counter[0]` and return what it held."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", pointer, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(counter), generate


@kernel
def take_ticket(tickets: Tickets) -> int:
    """A row that nobody has taken, or -1.

    A thread starts with its own share, which is still in its cache from the last step, and then
    helps with the others.
    """
    shares, thread, rows = tickets
    for turn in range(thread, thread + len(shares)):
        share = shares[turn % len(shares)]
        ticket = _count_up(share)
        if ticket < share[1]:
            return rows[ticket]
    return -1


@lru_cache(maxsize=64)
def _shares(rows: int, threads: int) -> Array:
    """The next ticket and the end of each thread's share, on cache lines of their own."""
    bounds = np.arange(threads + 1) * rows // threads
    shares = np.zeros((threads, 16), np.int64)
    shares[:, 0], shares[:, 1] = bounds[:-1], bounds[1:]
    return shares


def all_tickets(rows: Array) -> Tickets:
    """For a thread that works alone."""
    return _shares(len(rows), 1).copy(), 0, rows


def share_out(work: Callable[[Tickets], None], rows: Array, most_threads: int) -> None:
    """Call `work(tickets)` on each thread; each takes rows by ticket until none is left."""
    threads = 1 if most_threads <= 1 else min(num_threads(), most_threads)
    shares = _shares(len(rows), threads).copy()
    helpers = []
    try:
        try:
            for thread in range(1, threads):
                helpers.append(_pool().submit(work, (shares, thread, rows)))
        except RuntimeError as error:
            # Python closes its pools when the main thread ends. This thread then takes every row.
            if "shutdown" not in str(error):
                raise
        work((shares, 0, rows))
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
