"""How large a problem's states, controls, cost and constraints are, whatever their units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.framework.equations import Term
from swarm_gym.ocp.framework.trajectories import Trajectory

_DECADES = 10.0 ** np.arange(-15, 16)
_CHEAP = 2e6  # One trial of every control may take this many operations.
# Where a cost is flat, its derivative this share of the way off stands in for its size.
_NUDGE = 1e-5
_PERTURBATION = 1e-2
_MAX_SHORTENINGS = 8
UNDEFINED = 1e300


@dataclass(frozen=True, eq=False)
class Sizes:
    """None of them changes when a constant is added to the cost. Any may be zero."""

    states: Array
    controls: Array
    cost: float
    """How far the cost's terms move, to first order, when states and controls move by theirs."""
    path: Array
    target: Array
    admissible: Array

    @property
    def variables(self) -> Array:
        return np.r_[self.states, self.controls]


def largest(values: Array) -> Array:
    """The largest finite magnitude in each column."""
    finite = np.where(np.isfinite(values), np.abs(values), 0)
    return finite.max(tuple(range(values.ndim - 1)), initial=0)


def relative(values: Array, sizes: Array | float) -> Array:
    """Magnitudes as shares of their sizes, with UNDEFINED for NaN."""
    shares = np.where(values == 0, 0, np.abs(values) / np.maximum(sizes, 1e-300))
    return np.nan_to_num(shares, nan=UNDEFINED, posinf=UNDEFINED)


def state_sizes(states: Array) -> Array:
    """How far each state moves. The floors keep rounding from counting as movement."""
    sizes = np.maximum(largest(states - states[0]), 1e-4 * largest(states))
    return np.maximum(sizes, 1e-7 * sizes.max())


def nudged(point: tuple[Any, ...], sizes: Array, share: float) -> tuple[Any, ...]:
    """(x, u, t, θ) moved by up to `share` of `sizes`, in a direction that no problem favours."""
    x, u, *rest = point
    step = share * sizes * np.random.default_rng(0).uniform(0.3, 1, len(sizes))
    return x + step[: x.shape[-1]], u + step[x.shape[-1] :], *rest


def perturbed(trajectory: Trajectory, sizes: Sizes, sign: int = 1) -> Trajectory:
    """With its controls moved a little, both smoothly and roughly, so that no symmetry is left."""
    noise = np.random.default_rng(0).standard_normal((2, *trajectory.controls.shape))
    walk = noise[0].cumsum(0)
    change = sign * _PERTURBATION * sizes.controls * (1 + walk / largest(walk) + noise[1] / 3)
    grid = trajectory.grid
    for _ in range(_MAX_SHORTENINGS):
        controls = (trajectory.controls + change).clip(*trajectory.equations.problem.bounds)
        moved = grid.through(controls, trajectory.final_time, trajectory.states)
        # On a long interval, a small change of the control can move the states far.
        drift = relative(grid.scheme.step(*moved.segments)[0] - moved.states[1:], sizes.states)
        too_far = grid.by_interval(drift.max((1, 2))[:, None]) > 3 * _PERTURBATION
        if not too_far.any():
            break
        change[too_far] /= 10
    return moved


def measure(trajectory: Trajectory, states: Any = None, controls: Any = None) -> Sizes:
    """The sizes along a trajectory. Those of the variables are its own, unless they are given."""
    equations = trajectory.equations
    weights = np.abs(trajectory.ensemble.weights)
    states = state_sizes(trajectory.states) if states is None else states
    controls = largest(trajectory.controls) if controls is None else controls
    sizes = np.r_[states, controls]
    along = trajectory.openings
    end = trajectory.end

    def sensitivity(term: Term, point: tuple[Any, ...]) -> Array:
        near = [term.sensitivity(*nudged(point, sizes, s), sizes)[0] for s in (0, _NUDGE, -_NUDGE)]
        return largest(np.stack(near).reshape(3, -1)).reshape(near[0].shape)

    def rows(term: Term, point: tuple[Any, ...]) -> Array:
        return np.maximum(largest(sensitivity(term, point)), largest(term.excess(*point)))

    # A stiff system leaves a segment's first state at once, and spends its time near the last.
    typical = (trajectory.states[1:], *along[1:]) if trajectory.grid.scheme.implicit else along
    cost = trajectory.durations @ sensitivity(equations.running, typical)[..., 0]
    cost += sensitivity(equations.terminal, end)[:, 0]
    if equations.problem.is_free:  # Then even a constant running cost has a derivative.
        cost += np.nan_to_num(np.abs(trajectory.running), posinf=0).sum(0)
    constraints = (equations.path, along), (equations.target, end), (equations.admissible, along)
    return Sizes(states, controls, float(weights @ cost), *(rows(*each) for each in constraints))


def positive(sizes: Sizes, otherwise: Sizes | None = None) -> Sizes:
    """With those of `otherwise`, or else 1, in place of the sizes that are zero."""

    def either(name: str) -> Array:
        size = getattr(sizes, name)
        return np.where((size > 0) & np.isfinite(size), size, getattr(otherwise, name, 1))

    rows = map(either, ("path", "target", "admissible"))
    return Sizes(either("states"), either("controls"), float(either("cost")), *rows)


def reach(trajectory: Trajectory, directions: Any = 1.0) -> tuple[Array, Array]:
    """How far the states and each control can usefully move. All the sizes are positive.

    A trajectory at rest says nothing of that, so each control is moved by every power of ten,
    at the heaviest node, to find the step that does most for the constraints or the cost.
    """
    grid, equations, controls = trajectory.grid, trajectory.equations, trajectory.controls
    low, high = equations.problem.bounds
    x, _, final_time, thetas = trajectory.end
    sizes = largest(controls)
    states = state_sizes(trajectory.states)
    work = grid.scheme.operations * len(grid) * controls.shape[1]
    decades = _DECADES if work < _CHEAP else _DECADES[::5]
    for j, direction in enumerate(np.broadcast_to(directions, controls.shape).T):
        steps = np.minimum(decades, high[j] - low[j])
        steps = np.r_[0, np.unique(np.r_[steps, -steps, min(1, high[j] - low[j])])]
        tried = np.repeat(controls[:, None], len(steps), 1)
        tried[..., j] = (tried[..., j] + direction[:, None] * steps).clip(low[j], high[j])
        visited, costs, at_end, limits = grid.trials(tried, final_time)
        on_control = equations.admissible.excess(x[0], tried, final_time, thetas[0])
        excess = at_end.sum(-1) + limits.sum((0, 2)) + on_control.sum((0, 2))
        cheapest = _best(np.where(excess <= excess[0], costs, np.inf), steps)
        helpful = _best(excess, steps) or cheapest
        if helpful or not sizes[j]:
            chosen = helpful or np.argmin(np.abs(steps - 1))
            sizes[j] = max(sizes[j], abs(steps[chosen]))
            # Of a path that runs away, only the first segment tells how far the states should move.
            path = visited[: 2 if diverges(visited[:, chosen]) else None, chosen]
            states = np.maximum(states, state_sizes(path))
    return np.where(states > 0, states, 1), np.where(sizes > 0, sizes, 1)


def _best(scores: Array, steps: Array) -> int:
    """The shortest step with the least score, or 0 if none beats rounding or the longest wins."""
    best = int(np.lexsort((np.abs(steps), np.nan_to_num(scores, nan=np.inf)))[0])
    gains = scores[best] < scores[0] - 1e-14 * abs(scores[0])
    return best if gains and abs(steps[best]) < _DECADES[-1] else 0


def diverges(states: Array) -> bool:
    """Whether the states overflow, or grow faster than any low power of time."""
    early = largest(states[: max(2, len(states) // 4 + 1)]).max()
    return not np.isfinite(states).all() or 0 < 1e4 * early < largest(states).max()
