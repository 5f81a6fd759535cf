"""States and costates at every node of θ, over a mesh that divides the control's intervals."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.common.checks import Array, whole
from swarm_gym.ocp.framework.definition import Problem
from swarm_gym.ocp.framework.equations import Batch, Clock, Equations
from swarm_gym.ocp.framework.quadrature import GIVEN, NodeChoice, Quadrature
from swarm_gym.ocp.framework.schemes import INSIDE, Scheme, within
from swarm_gym.scenario.prior import Priors

_MAX_SUBSTEPS = 10_000
_MAX_STEPS = 1_000_000
_MAX_VALUES = 40_000_000
_STEPS_IN_A_SEGMENT = 4


def locate(edges: Array, shares: Array) -> Array:
    """The stretch between two edges in which each share lies."""
    return np.searchsorted(edges[1:-1], shares, "right")


def merged(kept: Array, added: Array) -> Array:
    """Both sets of shares in order, less the added ones that only rounding tells from another."""
    added = np.unique(added[(added > 0) & (added < 1)])
    after = np.searchsorted(kept, added)
    apart = [kept[after] - added, added - kept[after - 1], np.diff(added, prepend=0)]
    return np.union1d(kept, added[np.min(apart, 0) > INSIDE / 2])


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Problem P^M: the equations at each node."""

    equations: Equations
    nodes: Quadrature
    priors: Priors | None
    """Over all of which the constraints must hold. The user's own samples have none."""
    worst: tuple[Array, ...] = ()
    """More nodes, after the rule's. They have no weight, and only hold the constraints."""
    schemes: dict[tuple[int, bool], Scheme] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, choice: NodeChoice, clock: Clock) -> "Ensemble":
        names, nodes = choice.quadrature(problem.priors)
        priors = None if nodes.rule == GIVEN else choice.narrowed(problem.priors)
        return cls(Equations(problem, names, clock), nodes, priors)

    @property
    def problem(self) -> Problem:
        return self.equations.problem

    @cached_property
    def thetas(self) -> Array:
        return np.vstack([self.nodes.thetas, *self.worst])

    @cached_property
    def weights(self) -> Array:
        """Costates are kept weighted, and a node of weight zero has one too."""
        weights = np.pad(self.nodes.weights, (0, len(self.worst)))
        return np.where(np.abs(weights) < 1e-100, 1e-100, weights)

    @cached_property
    def start(self) -> Array:
        start = self.equations.start(self.thetas)[0]
        if not np.isfinite(start).all():
            raise ValueError("initial_state holds NaN or infinity.")
        return start

    @cached_property
    def transversality(self) -> Batch:
        """The last costate, from the node's weight and the terminal multipliers."""
        equations = self.equations
        factors = ca.SX.sym("weight"), ca.SX.sym("multipliers", len(equations.target))
        terms = ca.vertcat(equations.terminal.expression, equations.target.expression)
        costate = ca.gradient(ca.dot(ca.vertcat(*factors), terms), equations.symbols[0])
        function = ca.Function("last", [*equations.symbols, *factors], [ca.densify(costate)])
        return Batch(function, equations.clock)

    def scheme(self, steps: int, implicit: bool) -> Scheme:
        if (steps, implicit) not in self.schemes:
            self.schemes[steps, implicit] = Scheme(self.equations, steps, implicit)
        return self.schemes[steps, implicit]

    def grid(self, edges: Array, substeps: int) -> "Grid":
        """At least `substeps` RK4 steps in each interval."""
        intervals, substeps = len(edges) - 1, whole("substeps", substeps, 1, _MAX_SUBSTEPS)
        steps = whole("intervals × substeps", intervals * substeps, 1, _MAX_STEPS)
        values = steps * len(self.weights) * self.equations.states
        whole("intervals × substeps × nodes × states", values, 1, _MAX_VALUES)
        parts = math.ceil(substeps / _STEPS_IN_A_SEGMENT)
        scheme = self.scheme(math.ceil(substeps / parts), implicit=False)
        mesh = np.linspace(edges[:-1], edges[1:], parts, endpoint=False, axis=1)
        return Grid(self, scheme, np.append(mesh, 1), edges)


@dataclass(frozen=True, eq=False)
class Grid:
    """K segments, each crossed by the scheme. Times are shares of the final time."""

    ensemble: Ensemble
    scheme: Scheme
    mesh: Array
    """(K + 1,): where the segments begin and end."""
    edges: Array
    """(intervals + 1,): the points of the mesh at which the control may change."""

    def __len__(self) -> int:
        return len(self.mesh) - 1

    @property
    def intervals(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def owners(self) -> Array:
        """The interval of each segment."""
        return locate(self.edges, self.mesh[:-1])

    @cached_property
    def knots(self) -> Array:
        """Where in the mesh the intervals begin and end."""
        return np.searchsorted(self.mesh, self.edges)

    @cached_property
    def spans(self) -> Array:
        """(K, 1, 2): each segment's ends."""
        return np.stack([self.mesh[:-1], self.mesh[1:]], 1)[:, None]

    def divided(self, parts: Any) -> Array:
        """The mesh, with each segment cut into equal parts."""
        ends = np.r_[0, np.broadcast_to(parts, len(self)).cumsum()]
        return np.interp(np.arange(ends[-1] + 1), ends, self.mesh)

    def with_points(self, points: Array) -> "Grid":
        mesh = merged(self.mesh, points)
        return self if len(mesh) == len(self.mesh) else replace(self, mesh=mesh)

    def with_edges(self, edges: Array) -> "Grid":
        return replace(self, mesh=merged(edges, self.mesh), edges=edges)

    def at_knots(self, values: Array) -> Array:
        """(M, intervals + 1, n) for the rule's nodes, from values on the mesh."""
        return values[self.knots, : len(self.ensemble.nodes.weights)].swapaxes(0, 1)

    def by_interval(self, values: Array) -> Array:
        """Sum an array over the nodes, and over the segments of each interval."""
        return np.add.reduceat(values.sum(1), self.knots[:-1])

    def replay(self, controls: Array, final_time: float) -> "Trajectory":
        """Integrate from the initial state."""
        states, running, limits = self._march(slice(None), controls, final_time)
        return Trajectory(self, controls, final_time, states, running, limits, is_replay=True)

    def trials(self, controls: Array, final_time: Any) -> tuple[Array, ...]:
        """The states, costs, terminal excess and path excess of many replays at the heaviest node.

        `controls` is (intervals, trials, m).
        """
        equations, node = self.ensemble.equations, np.argmax(self.ensemble.weights)
        states, running, limits = self._march(node, controls, final_time)
        end = states[-1], controls[-1], final_time, self.ensemble.thetas[node]
        costs = running.sum(0) + equations.terminal.values(*end)[0][:, 0]
        return states, costs, equations.target.excess(*end), limits.clip(0)

    def _march(self, nodes: Any, controls: Array, final_time: Any) -> list[Array]:
        start, thetas = self.ensemble.start[nodes], self.ensemble.thetas[nodes]
        steps = [[start]]
        for owner, span in zip(self.owners, self.spans, strict=True):
            steps.append(self.scheme.step(steps[-1][0], controls[owner], final_time, span, thetas))
        states, running, limits = map(np.stack, zip(*steps[1:], strict=True))
        first = np.broadcast_to(start, states[:1].shape)
        return [np.concatenate([first, states]), running[..., 0], limits]

    def through(self, controls: Array, final_time: float, states: Array) -> "Trajectory":
        """Take `states` as they are, and integrate each segment from its own start."""
        held = controls[self.owners, None]
        thetas = self.ensemble.thetas
        _, running, limits = self.scheme.step(states[:-1], held, final_time, self.spans, thetas)
        return Trajectory(self, controls, final_time, states, running[..., 0], limits)


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Of the constraints on the states. Like the costates, they include the node's weight."""

    path: Array  # (K, M, limits)
    target: Array  # (M, terminal rows)


@dataclass(frozen=True, eq=False)
class Trajectory:
    grid: Grid
    controls: Array  # (intervals, m)
    final_time: float
    states: Array  # (K + 1, M, n)
    running: Array  # (K, M): each segment's cost
    limits: Array  # (K, M, limits)
    is_replay: bool = False
    given_multipliers: Multipliers | None = None
    given_costates: Array | None = None

    @property
    def ensemble(self) -> Ensemble:
        return self.grid.ensemble

    @property
    def equations(self) -> Equations:
        return self.grid.ensemble.equations

    @property
    def held(self) -> Array:
        """(K, 1, m): each segment's control."""
        return self.controls[self.grid.owners, None]

    @property
    def durations(self) -> Array:
        return np.diff(self.grid.spans).ravel() * self.final_time

    @property
    def segments(self) -> tuple[Any, ...]:
        """The scheme's inputs for every segment."""
        return self.states[:-1], self.held, self.final_time, self.grid.spans, self.ensemble.thetas

    @property
    def openings(self) -> tuple[Any, ...]:
        """(x, u, t, θ) at the start of every segment."""
        return self.states[:-1], self.held, self.times_at(np.zeros(1)), self.ensemble.thetas

    @property
    def end(self) -> tuple[Any, ...]:
        """(x, u, t, θ) at the final time."""
        return self.states[-1], self.controls[-1], self.final_time, self.ensemble.thetas

    def times_at(self, parts: Array) -> Array:
        """(K, 1, parts): times within each segment."""
        return self.final_time * within(self.grid.spans[..., :1], self.grid.spans[..., 1:], parts)

    def at(self, nodes: Array, shares: Array) -> tuple[Any, ...]:
        """(x, u, t, θ), integrated to any shares of the final time. The two arrays broadcast."""
        grid = self.grid
        segments = locate(grid.mesh, shares)
        begin, end = grid.mesh[segments], grid.mesh[segments + 1]
        spans = np.stack([begin, np.maximum(shares, begin + INSIDE)], -1)
        held, thetas = self.controls[grid.owners[segments]], self.ensemble.thetas[nodes]
        x = grid.scheme.step(self.states[segments, nodes], held, self.final_time, spans, thetas)[0]
        return (
            x,
            held,
            self.final_time * shares.clip(begin + INSIDE, end - INSIDE)[..., None],
            thetas,
        )

    def on(self, grid: Grid) -> "Trajectory":
        """The same motion on another mesh and other intervals."""
        states = self.at(np.arange(len(self.ensemble.weights)), grid.mesh[:-1, None])[0]
        controls = self.controls[locate(self.grid.edges, (grid.edges[1:] + grid.edges[:-1]) / 2)]
        return grid.through(controls, self.final_time, np.concatenate([states, self.states[-1:]]))

    @cached_property
    def cost(self) -> float:
        terminal = self.equations.terminal.values(*self.end)[0][:, 0]
        return float(self.ensemble.weights @ (self.running.sum(0) + terminal))

    @property
    def control_excess(self) -> Array:
        """(intervals, rows): by how much the constraints on the control alone are broken."""
        x, _, t, thetas = self.end
        return self.equations.admissible.excess(x[0], self.controls, t, thetas[0])

    @cached_property
    def misses(self) -> Array:
        """(M, rows): the terminal constraints."""
        return self.equations.target.values(*self.end)[0]

    @property
    def excess(self) -> float:
        """By how much all the constraints together are broken."""
        missed = self.equations.target.excess(*self.end)
        return float(self.limits.clip(0).sum() + missed.sum() + self.control_excess.sum())

    @property
    def multipliers(self) -> Multipliers:
        return self.given_multipliers or Multipliers(
            np.zeros_like(self.limits), np.zeros_like(self.misses)
        )

    @property
    def priced_constraints(self) -> Array:
        """Each constraint on the states, times its multiplier."""
        path, target = self.multipliers.path * self.limits, self.multipliers.target * self.misses
        return np.append(path, target)

    @property
    def lagrangian(self) -> float:
        return self.cost + float(self.priced_constraints.sum())

    def with_multipliers(self, multipliers: Multipliers | None) -> "Trajectory":
        return replace(self, given_multipliers=multipliers, given_costates=None)

    @cached_property
    def costates(self) -> Array:
        """(K + 1, M, n): weight × λ. Unless they were given, they are integrated backward."""
        return self._sweep[0] if self.given_costates is None else self.given_costates

    @property
    def factors(self) -> tuple[Array, ...]:
        """What multiplies each output of the scheme in the Lagrangian."""
        return self.costates[1:], self.ensemble.weights[:, None], self.multipliers.path

    @cached_property
    def gradient(self) -> tuple[Array, float]:
        """The Lagrangian's derivatives by the controls, and by the final time."""
        if self.given_costates is None:
            _, control_grad, time_grad = self._sweep
        else:
            _, control_grad, time_grad = self.grid.scheme.step_back(*self.segments, *self.factors)
        return self.grid.by_interval(control_grad), float(time_grad.sum())

    @cached_property
    def _sweep(self) -> list[Array]:
        grid = self.grid
        thetas = self.ensemble.thetas
        weights = self.ensemble.weights[:, None]
        multipliers = self.multipliers
        held = self.held
        steps = [self.ensemble.transversality(*self.end, weights, multipliers.target)]
        for k in reversed(range(len(grid))):
            segment = self.states[k], held[k], self.final_time, grid.spans[k], thetas
            factors = steps[-1][0], weights, multipliers.path[k]
            steps.append(grid.scheme.step_back(*segment, *factors))
        costates, *derivatives = map(np.stack, zip(*steps[:0:-1], strict=True))
        return [np.concatenate([costates, steps[0]]), *derivatives]

    @property
    def hamiltonian(self) -> Array:
        """(intervals,): Σ weight × H at the start of each interval."""
        return self.hamiltonian_under(self.controls)

    def hamiltonian_under(self, controls: Array) -> Array:
        x, _, t, thetas = self.openings
        first = self.grid.knots[:-1]
        weights = self.ensemble.weights[:, None]
        arguments = x[first], controls[:, None], t[first], thetas, self.costates[first], weights
        return self.equations.hamiltonian(*arguments)[0].sum((1, 2))
