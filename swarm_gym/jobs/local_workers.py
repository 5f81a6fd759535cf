"""Worker processes that save their work when told to stop, and never outlive their parent."""

import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from multiprocessing.connection import wait
from typing import Any, TypeVar

from swarm_gym._notes import show_warning_plainly
from swarm_gym.sim.threads import num_threads, set_num_threads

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
        if _stopping:  # The pool would otherwise hand this worker its next job.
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
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    signal.signal(signal.SIGTERM, _stop_worker)
    threading.Thread(target=_end_with_parent, daemon=True).start()


class LocalWorkers(ProcessPoolExecutor):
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
