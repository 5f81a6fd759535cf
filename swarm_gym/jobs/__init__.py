"""Independent jobs through one interface: in this process, in local workers, or on Dask."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, as_completed
from contextlib import contextmanager
from typing import Any, TypeVar

from swarm_gym.common.checks import require_extra, whole

__all__ = ["make_executor", "run_jobs"]

CONNECT_SECONDS = 10

Result = TypeVar("Result")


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
        # Not at the top: Python refuses to import its process pool once the main thread has ended.
        from swarm_gym.jobs.local_workers import LocalWorkers

        with LocalWorkers(workers) as pool:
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
