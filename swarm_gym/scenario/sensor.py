"""What the defenders can sense of the attackers."""

import math
from dataclasses import dataclass

from swarm_gym.common.checks import number, whole

MAX_DELAY = 100


@dataclass(frozen=True)
class Sensor:
    """Limits what is observed of the attackers, and changes neither the physics nor the reward.

    All entries of an attacker that is not seen read 0. The defenders' own entries, the HVU's and
    the time stay exact.

    Args:
        range: An attacker can be seen only this near to a defender whose survival is above 0.
        noise: The standard deviation of the error in each of its positions and velocities.
        detection: The chance that an attacker in range is seen, drawn anew at each step.
        delay: How many steps late the attackers' entries arrive, up to 100. Until then they read 0.
    """

    range: float = math.inf
    noise: float = 0.0
    detection: float = 1.0
    delay: int = 0

    def __post_init__(self) -> None:
        if not (isinstance(self.range, float) and self.range == math.inf):
            object.__setattr__(self, "range", number("The sensor's range", self.range, 0))
        checked = {
            "noise": number("The sensor's noise", self.noise, 0),
            "detection": number("The sensor's detection", self.detection, 0, 1),
            "delay": whole("The sensor's delay", self.delay, 0, MAX_DELAY),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
