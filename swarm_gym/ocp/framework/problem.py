"""The paper's Problem P, and its time steps as CasADi functions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym._checks import Array, positive, sequence, whole
from swarm_gym.scenario.prior import Priors


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """Minimise E[F(x(T), θ) + ∫ r(x, u, t, θ) dt] subject to x' = f(x, u, θ) and g(u) <= 0.

    The callables take and return CasADi expressions, with θ as a dict. `prior` maps a name to a
    pair (uniform), a number (fixed) or a `Prior`. A control bound may be infinite or None.
    """

    dynamics: Callable[..., Any]
    initial_state: Callable[..., Any]
    control_bounds: Sequence[tuple[float | None, float | None]]
    horizon: float
    running_cost: Callable[..., Any] | None = None
    terminal_cost: Callable[..., Any] | None = None
    control_constraint: Callable[..., Any] | None = None
    prior: Mapping[str, Any] | None = None
    priors: Priors = field(init=False, repr=False)
    bounds: Array = field(init=False, repr=False)  # (2, controls)

    def __post_init__(self) -> None:
        positive("horizon", self.horizon)
        for name in ("dynamics", "initial_state"):
            if not callable(getattr(self, name)):
                raise ValueError(f"{name} must be a function, got {getattr(self, name)!r}.")
        if self.running_cost is None and self.terminal_cost is None:
            raise ValueError("A problem needs a running_cost, a terminal_cost, or both.")
        pairs = [_bound(pair) for pair in sequence("control_bounds", self.control_bounds)]
        whole("The number of control_bounds", len(pairs))
        object.__setattr__(self, "bounds", np.array(pairs).T)
        object.__setattr__(self, "priors", Priors(self.prior or {}))


def _bound(pair: Any) -> tuple[float, float]:
    if np.shape(pair) != (2,):
        raise ValueError(f"Each of control_bounds must be (low, high), got {pair!r}.")
    low = -np.inf if pair[0] is None else float(pair[0])
    high = np.inf if pair[1] is None else float(pair[1])
    if not low <= high:
        raise ValueError(f"control_bounds {pair!r} are reversed or NaN.")
    return low, high


def _column(what: str, value: Any, size: int | None = None) -> Any:
    listed = isinstance(value, list | tuple | np.ndarray)
    column = ca.vec(ca.SX(ca.vertcat(*value) if listed else value))
    if size not in (None, column.numel()):
        raise ValueError(f"{what} must return {size} value(s), got {column.numel()}.")
    return column


class _Theta(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise ValueError(f"theta[{name!r}] is used, but the prior has only {list(self)}.")


class Transcription:
    """A problem on equal intervals, each with a constant control and a few RK4 steps."""

    def __init__(self, problem: Problem, intervals: int, substeps: int) -> None:
        self.problem = problem
        self.times = np.linspace(0, problem.horizon, whole("intervals", intervals, 1, 100_000) + 1)
        self.interval = problem.horizon / intervals
        p, t = ca.SX.sym("theta", len(problem.priors)), ca.SX.sym("t")
        theta = _Theta(zip(problem.priors, ca.vertsplit(p), strict=False))
        start = _column("initial_state", problem.initial_state(theta))
        x, u = ca.SX.sym("x", start.numel()), ca.SX.sym("u", problem.bounds.shape[1])
        costate = ca.SX.sym("costate", x.numel())

        def optional(name: str, *arguments: Any) -> Any:
            function = getattr(problem, name)
            return _column(name, function(*arguments) if function else 0, 1)

        flow = _column("dynamics", problem.dynamics(x, u, theta), x.numel())
        running = optional("running_cost", x, u, t, theta)
        terminal = optional("terminal_cost", x, theta)
        limits = problem.control_constraint(u) if problem.control_constraint else []

        self.start = ca.Function("start", [p], [start])
        self.terminal = ca.Function("terminal", [x, p], [terminal, ca.gradient(terminal, x)])
        self.constraint = ca.Function("constraint", [u], [_column("control_constraint", limits)])
        outputs = [ca.dot(costate, flow) + running, ca.jacobian(running, t)]
        self.hamiltonian = ca.Function("hamiltonian", [x, costate, u, t, p], outputs)

        rates = ca.Function("rates", [x, u, t, p], [ca.vertcat(flow, running)])
        h, both = self.interval / whole("substeps", substeps), ca.vertcat(x, 0)
        for now in (t + i * h for i in range(substeps)):
            k1 = rates(both[:-1], u, now, p)
            k2 = rates((both + h / 2 * k1)[:-1], u, now + h / 2, p)
            k3 = rates((both + h / 2 * k2)[:-1], u, now + h / 2, p)
            k4 = rates((both + h * k3)[:-1], u, now + h, p)
            both = both + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        self.step = ca.Function("step", [x, u, t, p], [both[:-1], both[-1]])
        earlier = ca.gradient(ca.dot(costate, both[:-1]) + both[-1], x)
        self._step_back = ca.Function("step_back", [costate, x, u, t, p], [earlier])

    def replay(self, controls: Array, thetas: Array) -> tuple[Array, Array]:
        """The states (M, intervals + 1, n) and costs (M,) under `controls`."""
        count, p = len(thetas), thetas.T
        states, costs, step = [self.start.map(count)(p)], 0, self.step.map(count)
        for u, t in zip(controls, self.times, strict=False):
            state, added = step(states[-1], u, t, p)
            states.append(state)
            costs += added
        costs += self.terminal.map(count)(states[-1], p)[0]
        return np.stack([state.full().T for state in states], 1), ca.DM(costs).full().ravel()

    def costates(self, states: Array, controls: Array, thetas: Array) -> Array:
        """λ(t, θ), integrated backward from the gradient of the terminal cost."""
        count, p = len(thetas), thetas.T
        costates = [self.terminal.map(count)(states[:, -1].T, p)[1]]
        step_back = self._step_back.map(count)
        for k in reversed(range(len(controls))):
            costates.append(step_back(costates[-1], states[:, k].T, controls[k], self.times[k], p))
        return np.stack([costate.full().T for costate in reversed(costates)], 1)

    def weighted_hamiltonian(
        self, states: Array, costates: Array, controls: Any, times: Array, nodes: Any
    ) -> tuple[Any, Any]:
        """Σ α H and Σ α ∂r/∂t, as a column over `times`. `controls` is (inputs, times)."""
        count, length = len(nodes.weights), len(times)
        outputs = self.hamiltonian.map(count * length)(
            states.reshape(count * length, -1).T,
            costates.reshape(count * length, -1).T,
            ca.repmat(controls, 1, count),
            np.tile(times, count)[None],
            nodes.thetas.repeat(length, 0).T,
        )
        value, drift = (
            ca.reshape(output, length, count) @ ca.DM(nodes.weights) for output in outputs
        )
        return value, drift
