"""Time budgets."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, positive


class OutOfTime(Exception):
    pass


@dataclass
class Clock:
    deadline: float = math.inf

    def check(self) -> None:
        if time.monotonic() > self.deadline:
            raise OutOfTime


def deadline_after(time_budget: float | None) -> float:
    seconds = math.inf if time_budget is None else positive("time_budget", time_budget)
    return time.monotonic() + seconds


_PIECE_SECONDS = 0.02


class Batch:
    """The last axis of each argument is the function's input, and the others broadcast."""

    def __init__(self, function: Any, clock: Clock) -> None:
        self.function = function
        self._clock = clock
        self._widths = [function.nnz_out(index) for index in range(function.n_out())]
        self._maps: dict[int, Any] = {}
        self._piece = 1

    def __call__(self, *arguments: Any) -> list[Array]:
        """The nonzeros of each output, along the last axis."""
        arrays = [np.atleast_1d(argument) for argument in arguments]
        shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        count = math.prod(shape)
        inputs = []
        for array in arrays:
            full = np.empty((*shape, array.shape[-1]))
            full[...] = array
            inputs.append(full.reshape(count, array.shape[-1]))
        outputs = [np.full((count, width), np.nan) for width in self._widths]
        done = 0
        while done < count and any(self._widths):
            self._clock.check()
            size = min(self._piece, count - done)
            began = time.monotonic()
            self._run(slice(done, done + size), inputs, outputs)
            done += size
            if size == self._piece and time.monotonic() < began + _PIECE_SECONDS:
                self._piece *= 4
        return [output.reshape(*shape, output.shape[1]) for output in outputs]

    def _run(self, rows: slice, inputs: list[Array], outputs: list[Array]) -> None:
        size = rows.stop - rows.start
        if size not in self._maps:
            self._maps[size] = self.function.map(size).buffer()
        buffer, evaluate = self._maps[size]
        for attach, arrays in ((buffer.set_arg, inputs), (buffer.set_res, outputs)):
            for index, array in enumerate(arrays):
                if array.size:
                    attach(index, array[rows].ravel().data)
        evaluate()
