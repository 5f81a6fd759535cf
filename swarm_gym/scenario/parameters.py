"""A parameter of θ, and those that every swarm model has."""

from dataclasses import dataclass
from typing import Any

from swarm_gym.common.checks import LARGEST, SMALLEST, number
from swarm_gym.scenario.constants import Constants
from swarm_gym.scenario.prior import Prior


@dataclass(frozen=True)
class Parameter:
    """A default prior, and the least and greatest values that are valid."""

    prior: Prior
    minimum: float
    is_cutoff: bool = False  # The force jumps at this range.
    maximum: float = LARGEST

    def checked(self, what: str, value: Any) -> float:
        return number(what, value, self.minimum, self.maximum)


ATTRITION = {
    "lambda_A": Parameter(Prior(0.05, 0.01, 0.09), minimum=0.0),
    "sigma_A": Parameter(Prior(2.0, 1.5, 2.5), minimum=SMALLEST),
}


def constant_parameters(constants: Constants) -> dict[str, Parameter]:
    """The constants that are part of θ in a scenario whose prior names them."""
    least = {"K1": 0.0, "K2": SMALLEST, "lambda_D": 0.0, "sigma_D": SMALLEST}
    return {
        name: Parameter(Prior.fixed(getattr(constants, name)), minimum)
        for name, minimum in least.items()
    }
