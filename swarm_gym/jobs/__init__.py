"""Independent jobs through one interface: in this process, in local workers, or on Dask."""

import _thread
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, as_completed
from contextlib import AbstractContextManager, contextmanager, nullcontext
from multiprocessing.connection import wait
from typing import Any, TypeVar

import cloudpickle

from swarm_gym.common import importing
from swarm_gym.common.checks import require_extra, whole
from swarm_gym.sim.threads import num_threads, set_num_threads

__all__ = ["make_executor", "run_jobs"]

CONNECT_SECONDS = 10
# How long a local worker that is told to stop may take to save its work.
_GRACE_SECONDS = 10

Result = TypeVar("Result")

_idle = threading.Event()
_idle.set()
_stopping = threading.Event()


def _run_job(modules: importing.LocalModules, packed: bytes) -> Any:
    """The job is unpickled only once the user's modules can be found."""
    _idle.clear()
    try:
        if _stopping.is_set():
            raise CancelledError
        importing.adopt(modules)
        try:
            function, job = pickle.loads(packed)
        except ModuleNotFoundError as error:
            raise ValueError(f"A worker cannot import {error.name}. Put it on its path.") from error
        return function(*job)
    finally:
        _idle.set()


def _unwind_job(*_: Any) -> None:
    if not _idle.is_set():
        raise KeyboardInterrupt


def _start_worker(threads: int, prints_to_stderr: bool, lifeline: Any, parent: int) -> None:
    def stop_with_parent() -> None:
        wait([lifeline])  # The parent closes its end, or dies.
        _stopping.set()
        _thread.interrupt_main(signal.SIGABRT)
        # A parent that lives ends its workers. If one left first, loky would kill the rest unsaved.
        deadline = time.monotonic() + _GRACE_SECONDS
        while time.monotonic() < deadline and (os.getppid() == parent or not _idle.is_set()):
            time.sleep(0.05)
        os._exit(1)

    set_num_threads(threads)
    if prints_to_stderr:
        sys.stdout = sys.stderr
    # The parent decides what Ctrl-C means. A third signal unwinds the job, which saves its work.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGABRT, _unwind_job)
    threading.Thread(target=stop_with_parent, daemon=True).start()


@contextmanager
def _local_workers(workers: int) -> Iterator[Executor]:
    from loky import ProcessPoolExecutor

    lifeline, ours = multiprocessing.Pipe(duplex=False)
    settings = max(1, num_threads() // workers), sys.stdout is sys.stderr, lifeline, os.getpid()
    # Without it, each new Python would start with the working folder on its path.
    before = os.environ.get("PYTHONSAFEPATH", "")
    os.environ["PYTHONSAFEPATH"] = "1"
    try:
        with ProcessPoolExecutor(workers, initializer=_start_worker, initargs=settings) as pool:
            try:
                yield pool
            except BaseException:
                ours.close()
                raise
    finally:
        os.environ["PYTHONSAFEPATH"] = before


def shares_disk(executor: Executor) -> bool:
    """Whether its jobs are sure to see this process's files."""
    return type(executor).__module__.startswith(("loky", "concurrent"))


@contextmanager
def _dask_workers(scheduler: str) -> Iterator[Executor]:
    require_extra("distributed", "cluster")
    from distributed import Client

    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"No Dask scheduler answers at {scheduler}: {error}") from error
    with client:
        try:
            yield client.get_executor(pure=False)
        except Exception as error:
            if client.status == "running" and not isinstance(error, CancelledError):
                raise
            raise ConnectionError(
                f"Lost the Dask scheduler at {scheduler}, or it cancelled the jobs."
            ) from error


def make_executor(
    workers: int = 1, scheduler: str | None = None
) -> AbstractContextManager[Executor | None]:
    """Choose where jobs run. Use it in a `with` block, and pass on what it gives as `executor`.

    Args:
        workers: How many local processes share the cores, up to 256. They stop when an exception
            leaves the block, and when this process dies.
        scheduler: The address of a Dask cluster, to use instead. It needs the `cluster` extra.

    Returns:
        A context that gives the executor, or None if there is one worker, which means this process.

    Raises:
        ConnectionError: If the Dask scheduler is lost.
    """
    if scheduler is not None:
        return _dask_workers(scheduler)
    workers = whole("workers", workers, 1, 256)
    return _local_workers(workers) if workers > 1 else nullcontext()


def run_jobs(
    function: Callable[..., Result],
    jobs: Sequence[tuple[Any, ...]],
    executor: Executor | None = None,
    on_result: Callable[[int, Result], None] = lambda index, result: None,
) -> list[Result]:
    """Return `function(*job)` for each job, in order.

    `executor` is from `make_executor`. Arguments and results travel by value, so workers need no
    shared disk. `on_result` gets a job's index and its result as soon as it ends.
    """
    finished: Iterator[tuple[int, Result]]
    if executor is None:
        finished = enumerate(function(*job) for job in jobs)
    else:
        futures = {
            executor.submit(_run_job, importing.local, cloudpickle.dumps((function, job))): index
            for index, job in enumerate(jobs)
        }
        finished = ((futures[future], future.result()) for future in as_completed(futures))
    results = {}
    for index, result in finished:
        results[index] = result
        on_result(index, result)
    return [results[index] for index in range(len(jobs))]
