"""A parameter of θ, and the two that every swarm model has."""

from dataclasses import dataclass
from typing import Any

from swarm_gym._checks import LARGEST, SMALLEST, number
from swarm_gym.scenario.prior import Prior


@dataclass(frozen=True)
class Parameter:
    """A default prior, and the least and greatest values that are valid."""

    prior: Prior
    minimum: float
    is_cutoff: bool = False  # the force jumps at this range
    maximum: float = LARGEST

    def checked(self, what: str, value: Any) -> float:
        return number(what, value, self.minimum, self.maximum)


def gain(nominal: float, low: float, high: float) -> Parameter:
    return Parameter(Prior(nominal, low, high), 0.0)


def length(nominal: float, low: float, high: float, is_cutoff: bool = False) -> Parameter:
    return Parameter(Prior(nominal, low, high), SMALLEST, is_cutoff)


ATTRITION = {"lambda_A": gain(0.05, 0.01, 0.09), "sigma_A": length(2.0, 1.5, 2.5)}
