"""`DamageLaw`: how damage falls with distance, as a user writes it."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.scenario.custom import expressions as e
from swarm_gym.scenario.custom.expressions import DISTANCE, NEARNESS, ONE, Node, evaluate
from swarm_gym.scenario.custom.force import SQUARE, force_of, parameter
from swarm_gym.scenario.custom.formula import DAMAGE, Formula, Function, read_formula

# This is added to a squared distance, so that a derivative in it stays finite at a distance of 0.
LEAST_SQUARE = 1e-24
_FAR = 1e4
_FADED = 1e-3  # From there on, a law must be under this share of its peak.
_DISTANCES = np.concatenate([np.linspace(0, 20, 2001), np.geomspace(20, 100 * _FAR, 400)])
_ANY_SIGMA = 2.0, 0.01, 0.1, 10.0, 100.0


class DamageShape(NamedTuple):
    """A law and its derivatives as expressions of the distance, with sigma as parameter 0."""

    value: Node
    square_derivative: Node
    sigma_derivative: Node
    jumps: tuple[Node, ...]  # These decide every jump that is not a test of r against a range.


@dataclass(frozen=True)
class DamageLaw:
    """How damage falls with distance, for `Scenario(damage=...)`, in place of Φ(-r²/sigma).

    `function(r, sigma)` gives a number for the plain distance `r`, and the rate of hits is lambda
    times that. `sigma` is `sigma_A` for the attackers' fire, and `sigma_D` for the defenders'. It
    is called once, on CasADi symbols, and must be finite, never negative, and fade with distance.
    """

    function: Function

    def __post_init__(self) -> None:
        object.__setattr__(self, "function", read_formula(DAMAGE, self.function, ["sigma"]))
        faults = [_fault(self, sigma) for sigma in _ANY_SIGMA]
        if all(faults):
            raise ValueError(faults[0])

    def to_table(self) -> dict[str, Any]:
        """The law as files hold it, which `DamageLaw(table)` reads back."""
        assert isinstance(self.function, Formula)
        return self.function.to_table()


@lru_cache(maxsize=64)
def shape_of(law: DamageLaw, ramped: bool = False) -> DamageShape:
    assert isinstance(law.function, Formula)
    (value,), _, _, jumps = force_of(law.function, ("sigma",), ramped)
    in_distance, in_sigma = e.pulled_back([(value, ONE)], [DISTANCE, parameter(0)])
    return DamageShape(value, 0.5 * NEARNESS * in_distance, in_sigma, jumps)


def damage_inputs(square: Any, sigma: Any) -> dict[Node, Any]:
    """The values of a shape's inputs, in NumPy or CasADi."""
    return {SQUARE: square, DISTANCE: square**0.5, NEARNESS: square**-0.5, parameter(0): sigma}


def check_damage(law: DamageLaw, name: str, sigmas: Array) -> None:
    """Refuse a law that fails anywhere between the least and the greatest of `sigmas`."""
    for sigma in np.unique(np.linspace(sigmas.min(), sigmas.max(), 9)):
        if fault := _fault(law, float(sigma)):
            raise ValueError(f"{fault} {name} can take that value of sigma.")


@lru_cache(maxsize=1024)
def _fault(law: DamageLaw, sigma: float) -> str | None:
    shape, squares = shape_of(law), _DISTANCES**2
    with np.errstate(divide="ignore"):
        (value,) = evaluate([shape.value], damage_inputs(squares, np.float64(sigma)))
    derivatives = evaluate(shape[1:3], damage_inputs(squares + LEAST_SQUARE, np.float64(sigma)))
    value, *derivatives, _ = np.broadcast_arrays(value, *derivatives, _DISTANCES)
    faults = {
        "is NaN or infinite": ~np.isfinite(value),
        "is negative": value < 0,
        "does not fade with distance: it is still over a thousandth of its peak": (
            (_DISTANCES >= _FAR) & (value > _FADED * value.max())
        ),
        "has a derivative that is NaN or infinite": ~np.isfinite(derivatives).all(0),
    }
    for fault, where in faults.items():
        if where.any():
            distance = _DISTANCES[where.argmax()]
            return f"The damage law {fault} at r = {distance:.4g} and sigma = {sigma:g}."
    return None
