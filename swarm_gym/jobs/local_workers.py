"""Worker processes that save their work when told to stop, and never outlive their parent."""

import _thread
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

from swarm_gym.common.notes import show_warning_plainly
from swarm_gym.sim.threads import num_threads, set_num_threads

# How long a worker that is told to stop may take to save its work.
GRACE_SECONDS = 10

Result = TypeVar("Result")

_stopping = False
_working = False


def _stop_worker(*_: Any) -> None:
    """Unwind the job, so that it saves a checkpoint. Being told again must not cut that short."""
    global _stopping
    if not _stopping:
        _stopping = True
        raise SystemExit(1)


def _work(function: Callable[..., Result], /, *arguments: Any, **keywords: Any) -> Result:
    global _working
    _working = True
    try:
        return function(*arguments, **keywords)
    finally:
        _working = False
        if _stopping:  # The pool would otherwise hand this worker its next job.
            os._exit(1)


def _stop_when_told(orders: Any) -> None:
    """The parent closes its end of the pipe, or dies. On Windows, no signal would run a handler."""
    parent = multiprocessing.parent_process()
    wait([orders, parent.sentinel] if parent else [orders])
    if _working:
        if hasattr(signal, "pthread_kill"):  # This also ends a wait in the main thread.
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
        else:
            _thread.interrupt_main(signal.SIGTERM)
        time.sleep(GRACE_SECONDS)
    os._exit(1)


def _start_worker(threads: int, plain_warnings: bool, orders: Any) -> None:
    set_num_threads(threads)
    if plain_warnings:
        warnings.showwarning = show_warning_plainly
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    signal.signal(signal.SIGTERM, _stop_worker)
    threading.Thread(target=_stop_when_told, args=(orders,), daemon=True).start()


class LocalWorkers(ProcessPoolExecutor):
    def __init__(self, workers: int) -> None:
        context = multiprocessing.get_context("spawn")
        orders, self._go_on = context.Pipe(duplex=False)
        plain_warnings = warnings.showwarning is show_warning_plainly
        settings = max(1, num_threads() // workers), plain_warnings, orders
        super().__init__(workers, context, _start_worker, settings)

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(_work, function, *args, **kwargs)

    def stop(self) -> None:
        """End the jobs that are under way, and wait until no worker can write any more."""
        workers = list((self._processes or {}).values())
        deadline = time.monotonic() + GRACE_SECONDS
        try:
            self._go_on.close()
            for worker in workers:
                wait([worker.sentinel], max(0, deadline - time.monotonic()))
        finally:
            for worker in workers:
                worker.kill()
