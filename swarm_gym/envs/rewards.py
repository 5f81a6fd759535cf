"""Each reward is the change in a score of the HVU's hazard."""

from collections.abc import Callable
from typing import Any

import numpy as np

from swarm_gym._checks import Array

# Hazards well under this are all about equally good, so a learner attends to the costly episodes.
HAZARD_FLOOR = 0.01

SCORES: dict[str, Callable[[Array | float], Any]] = {
    "survival": lambda hazard: np.expm1(-hazard),
    "log_hazard": lambda hazard: -np.log1p(hazard / HAZARD_FLOOR),
}
