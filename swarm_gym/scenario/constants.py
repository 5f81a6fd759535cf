"""The known quantities of the physics."""

from dataclasses import dataclass

from swarm_gym._checks import number, positive


@dataclass(frozen=True)
class Constants:
    """The quantities of the physics that are never hidden, under the paper's names.

    Args:
        K1: How hard an attacker accelerates toward the HVU.
        K2: The drag on an attacker.
        lambda_D: The rate at which a defender damages attackers.
        sigma_D: How far that damage reaches, as a squared distance.
        softening: Added in quadrature to every distance in a force, which blunts close passes.
        ramp: The width over which a force fades at its cut-off range. At 0 it jumps.
    """

    K1: float = 5.0
    K2: float = 5.0
    lambda_D: float = 2.0
    sigma_D: float = 2.0
    softening: float = 0.1
    ramp: float = 0.0

    def __post_init__(self) -> None:
        for name in ("K1", "lambda_D"):
            object.__setattr__(self, name, number(name, getattr(self, name), 0))
        for name in ("K2", "sigma_D"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))
        object.__setattr__(self, "softening", number("softening", self.softening, 1e-3))
        object.__setattr__(self, "ramp", number("ramp", self.ramp, 0))
        if self.ramp:
            positive("ramp, unless it is 0,", self.ramp)
