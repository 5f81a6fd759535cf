"""Each reward is the change in a score of the HVU's hazard and the effort spent so far."""

from collections.abc import Callable
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array

# Hazards well under this are all about equally good, so a learner attends to the costly episodes.
HAZARD_FLOOR = 0.01

SCORES: dict[str, Callable[[Array | float, Array | float], Any]] = {
    "survival": lambda hazard, effort: np.expm1(-hazard) - effort,
    "log_hazard": lambda hazard, effort: -np.log1p((hazard + effort) / HAZARD_FLOOR),
}
