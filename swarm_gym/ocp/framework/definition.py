"""The paper's Problem P as a user states it: its data, its times and its functions on symbols."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.common.checks import Array, finite_array, number, positive, sequence, whole
from swarm_gym.common.symbols import NUMBER_FROM_SYMBOL, UnknownParameter, on_symbols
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
    expressions or comparisons, such as `x[0] <= 1`, and must hold over the prior.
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


MAX_INTERVALS = 100_000
_SHORTEST = 1e-12  # Rounding would swamp an interval under this share of the final time.
_MAX_GUESSES = 8


def interval_edges(problem: Problem, intervals: Any) -> Array:
    """From a count of equal intervals or from their times, the edges as shares of the last."""
    if np.ndim(intervals) == 0:
        return np.linspace(0, 1, whole("intervals", intervals, 1, MAX_INTERVALS) + 1)
    times = finite_array("intervals", intervals, (len(intervals),))
    whole("The number of intervals", len(times) - 1, 1, MAX_INTERVALS)
    if times[0] != 0 or not (np.diff(times) > _SHORTEST * abs(times[-1])).all():
        raise ValueError(
            "The times in intervals must begin at 0, and each must exceed the one before by "
            f"{_SHORTEST:g} of the last."
        )
    if not (problem.is_free or math.isclose(times[-1], problem.final_times[0])):
        raise ValueError(
            f"The times in intervals must end at the horizon, {problem.final_times[0]:.10g}, "
            f"but end at {times[-1]:.10g}."
        )
    return times / times[-1]


def checked_final_time(problem: Problem, final_time: Any) -> float:
    low, high = problem.final_times
    return number("final_time", final_time, low or 1e-300, high)


def middle_time(low: float, high: float) -> float:
    return low if low == high else math.sqrt(low * high) or high / 2


def final_time_guesses(low: float, high: float) -> list[float]:
    """The middle of the range, and then powers of ten, which do not move with the bounds.

    Shorter times come first, since a poor control has less time to run away in them.
    """
    middle = middle_time(low, high)
    powers = [10.0**power for power in range(-6, 7) if low < 10.0**power < high]
    shorter = [time for time in reversed(powers) if time < middle / 1.5]
    longer = [time for time in powers if time > 1.5 * middle]
    return [middle, *shorter[: _MAX_GUESSES - 3], *longer][:_MAX_GUESSES]


class Theta(dict[str, Any]):
    """The parameters' symbols."""

    def __missing__(self, name: str) -> Any:
        raise UnknownParameter(f" uses theta[{name!r}], but the prior has only {list(self)}.")


def takes_time(dynamics: Callable[..., Any]) -> bool:
    """Whether a fourth argument is time. One such as `k=2` only binds a constant."""
    try:
        parameters = inspect.signature(dynamics).parameters.values()
    except (TypeError, ValueError):
        return False
    fourth = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][3:4]
    return any(p.default is p.empty or p.name in ("t", "time") for p in fourth)


def trace(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """What the user's function `name` returns for symbols, as a dense column."""
    with on_symbols(name, ARGUMENTS[name] + ", t" * (name == "dynamics" and len(arguments) == 4)):
        column = _column(function(*arguments))
    graph = ca.Function("graph", ca.symvar(column), [column])
    constants = (k for k in range(graph.n_instructions()) if graph.instruction_id(k) == ca.OP_CONST)
    if any(math.isnan(graph.instruction_constant(k)) for k in constants):
        raise ValueError(f"{name} {NUMBER_FROM_SYMBOL}")
    return column


def _column(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.ndim:
        value = list(value.ravel(order="F"))
    if isinstance(value, list | tuple):
        return ca.vertcat(ca.SX(0, 1), *map(_column, value))
    if value is None:
        raise TypeError("it returned None")
    return ca.densify(ca.vec(ca.SX(value)))


def constraint_rows(name: str, column: Any, variables: Any) -> list[tuple[Any, bool]]:
    """Each constraint as an expression, and whether that must be zero rather than at most zero."""
    rows = [row for element in column.elements() for row in _obeyed(name, element)]
    for row, _ in rows:
        if row.is_constant() and float(row) > 0:
            raise ValueError(
                f"{name} holds the constant {float(row):g}, which no control can change. "
                "A comparison that is always true becomes 1; leave it out."
            )
        if ca.depends_on(row, variables) and ca.gradient(row, variables).is_zero():
            raise ValueError(
                f"{name} holds a value that only jumps, as `!=`, logic_or and arithmetic on a "
                "comparison do, so no solver can follow it. Return a <= b, a >= b or a == b."
            )
    return rows


def _obeyed(name: str, element: Any) -> Iterator[tuple[Any, bool]]:
    if element.is_op(ca.OP_AND) and all(_is_comparison(element.dep(side)) for side in (0, 1)):
        yield from _obeyed(name, element.dep(0))
        yield from _obeyed(name, element.dep(1))
    elif element.is_op(ca.OP_LE) or element.is_op(ca.OP_LT) or element.is_op(ca.OP_EQ):
        if _is_comparison(element.dep(0)) or _is_comparison(element.dep(1)):
            raise ValueError(f"{name} compares a comparison. List them one by one.")
        if element.is_op(ca.OP_EQ) or not (
            _is(element.dep(0), -math.inf) or _is(element.dep(1), math.inf)
        ):
            yield element.dep(0) - element.dep(1), element.is_op(ca.OP_EQ)
    elif _is_comparison(element):
        raise ValueError(
            f"{name} holds `!=`, logic_or or logic_not, which no solver can follow. "
            "Return a <= b, a >= b or a == b."
        )
    else:
        yield element, name == "terminal_equality"


def _is(element: Any, value: float) -> bool:
    return bool(element.is_constant() and float(element) == value)


def _is_comparison(element: Any) -> bool:
    operations = ca.OP_LE, ca.OP_LT, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_NOT
    return any(element.is_op(operation) for operation in operations)
