"""Lets scoring jobs share a process, as on a Dask worker's threads, and splits its CPU time."""

import threading
import time
from collections.abc import Callable, Hashable
from typing import TypeVar

Result = TypeVar("Result")


class Turns:
    """Only jobs of one group run together, so the process's CPU time is all that group's.

    A thread's own clock would miss the threads of the simulator and of torch.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._group: Hashable = None
        self._running = 0
        self._charged = 0.0

    def run(self, group: Hashable, job: Callable[[], Result]) -> tuple[Result, float]:
        """The job's result, and the CPU seconds that no other job has been charged for."""
        with self._changed:
            self._changed.wait_for(lambda: not self._running or self._group == group)
            if not self._running:
                self._group = group
                self._charged = time.process_time()
            self._running += 1
        try:
            result = job()
        finally:
            with self._changed:
                before = self._charged
                self._charged = time.process_time()
                seconds = self._charged - before
                self._running -= 1
                self._changed.notify_all()
        return result, seconds
