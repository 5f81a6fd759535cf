"""Independent jobs through one interface: in this process, in local workers, or on Dask."""

import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from multiprocessing.connection import wait
from typing import Any, TypeVar

from swarm_gym._checks import require_extra, whole
from swarm_gym._notes import show_warning_plainly
from swarm_gym.sim.threads import num_threads, set_num_threads

__all__ = ["make_executor", "run_jobs"]

CONNECT_SECONDS = 10
# How long a worker that is told to stop may take to save its work.
GRACE_SECONDS = 10

Result = TypeVar("Result")


_stopping = False


def _stop_worker(*_: Any) -> None:
    """Unwind the job, so that it saves a checkpoint. Being told again must not cut that short."""
    global _stopping
    if not _stopping:
        _stopping = True
        raise SystemExit(1)


def _work(function: Callable[..., Result], /, *arguments: Any, **keywords: Any) -> Result:
    try:
        return function(*arguments, **keywords)
    finally:
        if _stopping:  # or the pool would hand this worker its next job
            os._exit(1)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(GRACE_SECONDS)
        os._exit(1)


def _start_worker(threads: int, plain_warnings: bool) -> None:
    set_num_threads(threads)
    if plain_warnings:
        warnings.showwarning = show_warning_plainly
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    signal.signal(signal.SIGTERM, _stop_worker)
    threading.Thread(target=_end_with_parent, daemon=True).start()


class _LocalWorkers(ProcessPoolExecutor):
    def __init__(self, workers: int) -> None:
        settings = max(1, num_threads() // workers), warnings.showwarning is show_warning_plainly
        super().__init__(workers, multiprocessing.get_context("spawn"), _start_worker, settings)

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(_work, function, *args, **kwargs)

    def stop(self) -> None:
        """End the jobs that are under way, and wait until no worker can write any more."""
        workers = list((self._processes or {}).values())
        deadline = time.monotonic() + GRACE_SECONDS
        try:
            for worker in workers:
                worker.terminate()
            for worker in workers:
                wait([worker.sentinel], max(0, deadline - time.monotonic()))
        finally:
            for worker in workers:
                worker.kill()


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


@contextmanager
def make_executor(workers: int = 1, scheduler: str | None = None) -> Iterator[Executor | None]:
    """Choose where jobs run. Use it in a `with` block, and pass on what it gives as `executor`.

    Args:
        workers: How many local processes share the cores, up to 256. They stop when an exception
            leaves the block, and when this process dies.
        scheduler: The address of a Dask cluster, to use instead. It needs the `cluster` extra.

    Yields:
        The executor, or None if there is one worker, which means this process.

    Raises:
        ConnectionError: If the Dask scheduler is lost.
    """
    if scheduler is not None:
        with _dask_workers(scheduler) as executor:
            yield executor
    elif whole("workers", workers, 1, 256) == 1:
        yield None
    else:
        with _LocalWorkers(workers) as pool:
            try:
                yield pool
            except BaseException:
                pool.stop()
                raise


def run_jobs(
    function: Callable[..., Result],
    jobs: Sequence[tuple[Any, ...]],
    executor: Executor | None = None,
    on_result: Callable[[int, Result], None] = lambda index, result: None,
) -> list[Result]:
    """Call a function once for each job.

    Arguments and results travel by value, so workers need no shared disk.

    Args:
        function: What to call, as `function(*job)`.
        jobs: The arguments of each call.
        executor: From `make_executor`. With None, the jobs run in this process.
        on_result: Called with a job's index and its result, as soon as it ends.

    Returns:
        The results, in the order of `jobs`.
    """
    finished: Iterator[tuple[int, Result]]
    if executor is None:
        finished = enumerate(function(*job) for job in jobs)
    else:
        futures = {executor.submit(function, *job): index for index, job in enumerate(jobs)}
        finished = ((futures[future], future.result()) for future in as_completed(futures))
    results = {}
    for index, result in finished:
        results[index] = result
        on_result(index, result)
    return [results[index] for index in range(len(jobs))]
