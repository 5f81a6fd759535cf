"""Time budgets."""

import math
import time
from dataclasses import dataclass

from swarm_gym.common.checks import positive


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
