"""The known quantities of the physics."""

from dataclasses import dataclass

from swarm_gym.common.checks import number, positive, whole

# The kernels drop a chance under 1e-20 of no hit, which an agent with more hits could outlive.
MAX_HITS = 16


@dataclass(frozen=True)
class Constants:
    """The quantities of the physics that are known, under the paper's names.

    A scenario's prior may name any of the first four, which then belongs to θ instead.

    Args:
        K1: How hard an attacker accelerates toward the HVU.
        K2: The drag on an attacker.
        lambda_D: The rate at which a defender damages attackers.
        sigma_D: How far that damage reaches, as a squared distance.
        softening: Added in quadrature to every distance in a force, which blunts close passes.
        ramp: The width over which a force fades at its cut-off range. At 0 it jumps.
        attacker_hits: How many hits destroy an attacker, from 1 to 16.
        defender_hits: How many destroy a defender.
        hvu_hits: How many destroy the HVU.
        defender_thrust: A defender's acceleration under a control of 1.
        defender_drag: The drag on a defender. At 0 it is a double integrator.
    """

    K1: float = 5.0
    K2: float = 5.0
    lambda_D: float = 2.0
    sigma_D: float = 2.0
    softening: float = 0.1
    ramp: float = 0.0
    attacker_hits: int = 1
    defender_hits: int = 1
    hvu_hits: int = 1
    defender_thrust: float = 1.0
    defender_drag: float = 1.0

    def __post_init__(self) -> None:
        for name in ("K1", "lambda_D", "defender_drag"):
            object.__setattr__(self, name, number(name, getattr(self, name), 0))
        for name in ("K2", "sigma_D", "defender_thrust"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))
        for name in ("attacker_hits", "defender_hits", "hvu_hits"):
            object.__setattr__(self, name, whole(name, getattr(self, name), 1, MAX_HITS))
        object.__setattr__(self, "softening", number("softening", self.softening, 1e-3))
        object.__setattr__(self, "ramp", number("ramp", self.ramp, 0))
        if self.ramp:
            positive("ramp, unless it is 0,", self.ramp)


def defender_speed(constants: Constants, horizon: int) -> float:
    """The most that a defender can reach along one axis."""
    return constants.defender_thrust / max(constants.defender_drag, 1 / horizon)
