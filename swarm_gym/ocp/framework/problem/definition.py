"""The paper's Problem P, with the constraints that control engineers add to it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, number, positive, sequence, whole
from swarm_gym.scenario.prior import Priors

# Each of the user's functions, and what it is called with.
ARGUMENTS = {
    "dynamics": "x, u, theta",
    "initial_state": "theta",
    "running_cost": "x, u, t, theta",
    "terminal_cost": "x, theta",
    "control_constraint": "u",
    "path_constraint": "x, u, t, theta",
    "terminal_constraint": "x, theta",
    "terminal_equality": "x, theta",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """Minimise E[F(x(T), θ) + ∫ r(x, u, t, θ) dt] subject to x' = f(x, u, θ, t) and constraints.

    The functions take and return CasADi expressions, with θ as a dict. A constraint returns
    expressions or comparisons, such as `x[0] <= 1`, and must hold at every node of θ.
    """

    dynamics: Callable[..., Any]
    """f(x, u, theta), or f(x, u, theta, t)."""
    initial_state: Callable[..., Any]
    """x(0), from theta."""
    control_bounds: Sequence[tuple[float | None, float | None]]
    """(low, high) for each control. Either may be infinite or None."""
    horizon: float | tuple[float, float]
    """The final time, or (low, high) to leave it free."""
    running_cost: Callable[..., Any] | None = None
    """r(x, u, t, theta)"""
    terminal_cost: Callable[..., Any] | None = None
    """F(x, theta)"""
    control_constraint: Callable[..., Any] | None = None
    """g(u), each <= 0."""
    path_constraint: Callable[..., Any] | None = None
    """c(x, u, t, theta), each <= 0 at all times."""
    terminal_constraint: Callable[..., Any] | None = None
    """c(x, theta), each <= 0 at the final time."""
    terminal_equality: Callable[..., Any] | None = None
    """c(x, theta), each = 0 at the final time."""
    prior: Mapping[str, Any] | None = None
    """By name: a pair (uniform), a number (fixed), a `Prior` or a frozen SciPy distribution."""
    priors: Priors = field(init=False, repr=False)
    """`prior`, with every entry a `Prior`."""
    bounds: Array = field(init=False, repr=False)
    """`control_bounds` as an array (2, controls)."""
    final_times: tuple[float, float] = field(init=False, repr=False)
    """The least and the greatest final time."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "final_times", _final_times(self.horizon))
        for name in ARGUMENTS:
            function = getattr(self, name)
            if not callable(function) and (function or name in ("dynamics", "initial_state")):
                raise ValueError(f"{name} must be a function, got {function!r}.")
        if self.running_cost is None and self.terminal_cost is None:
            raise ValueError("A problem needs a running_cost, a terminal_cost, or both.")
        pairs = [_bound(pair) for pair in sequence("control_bounds", self.control_bounds)]
        whole("The number of control_bounds", len(pairs))
        object.__setattr__(self, "bounds", np.array(pairs).T)
        object.__setattr__(self, "priors", Priors(self.prior or {}, limited=False))

    @property
    def is_free(self) -> bool:
        """Whether the final time is left to the solver."""
        return self.final_times[0] < self.final_times[1]


def _final_times(horizon: Any) -> tuple[float, float]:
    if np.ndim(horizon) == 0:
        return positive("horizon", horizon), float(horizon)
    if np.shape(horizon) != (2,):
        raise ValueError(f"horizon must be a number or (low, high), got {horizon!r}.")
    low = number("horizon's low", horizon[0], 0)
    high = positive("horizon's high", horizon[1])
    if low > high:
        raise ValueError(f"horizon {horizon!r} is reversed.")
    return low, high


def _bound(pair: Any) -> tuple[float, float]:
    if np.shape(pair) != (2,):
        raise ValueError(f"Each of control_bounds must be (low, high), got {pair!r}.")
    low = -np.inf if pair[0] is None else float(pair[0])
    high = np.inf if pair[1] is None else float(pair[1])
    if not low <= high or low == np.inf or high == -np.inf:
        raise ValueError(f"control_bounds {pair!r} are reversed or NaN.")
    return low, high
