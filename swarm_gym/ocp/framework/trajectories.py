"""States and costates at every node of θ, over a mesh that divides the control's intervals."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.common.checks import Array, whole
from swarm_gym.ocp.framework.deadline import Batch, Clock
from swarm_gym.ocp.framework.definition import Problem
from swarm_gym.ocp.framework.equations import Equations
from swarm_gym.ocp.framework.quadrature import NodeChoice, Quadrature
from swarm_gym.ocp.framework.schemes import INSIDE, Scheme

MAX_SUBSTEPS = 10_000
MAX_STEPS = 1_000_000
MAX_VALUES = 40_000_000
_STEPS_IN_A_SEGMENT = 4


class Ensemble:
    """Problem P^M: the equations at each node."""

    def __init__(self, equations: Equations, nodes: Quadrature) -> None:
        self.equations = equations
        self.problem = equations.problem
        self.nodes = nodes
        self.thetas = nodes.thetas
        # Costates are kept weighted, and a node of weight zero has one too.
        self.weights = np.where(np.abs(nodes.weights) < 1e-100, 1e-100, nodes.weights)
        self._schemes: dict[tuple[int, bool], Scheme] = {}
        # Derivatives are slow to build, so all runs of IPOPT share them.
        self.nlp_pieces: dict[Scheme, Any] = {}

    @classmethod
    def of(cls, problem: Problem, choice: NodeChoice, clock: Clock) -> "Ensemble":
        names, nodes = choice.quadrature(problem.priors)
        return cls(Equations(problem, names, clock), nodes)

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
        if (steps, implicit) not in self._schemes:
            self._schemes[steps, implicit] = Scheme(self.equations, steps, implicit)
        return self._schemes[steps, implicit]

    def grid(self, edges: Array, substeps: int) -> "Grid":
        """At least `substeps` RK4 steps in each interval."""
        intervals = len(edges) - 1
        values = (
            whole("intervals × substeps", intervals * substeps, 1, MAX_STEPS)
            * len(self.weights)
            * self.equations.states
        )
        whole("intervals × substeps × nodes × states", values, 1, MAX_VALUES)
        parts = math.ceil(substeps / _STEPS_IN_A_SEGMENT)
        scheme = self.scheme(math.ceil(substeps / parts), implicit=False)
        return Grid(self, scheme, np.arange(intervals * parts + 1) / parts, edges)


@dataclass(frozen=True, eq=False)
class Grid:
    """K segments, each crossed by the scheme. The mesh counts the control's intervals."""

    ensemble: Ensemble
    scheme: Scheme
    mesh: Array
    edges: Array
    """(intervals + 1,): where the intervals begin and end, as shares of the final time."""

    def __len__(self) -> int:
        return len(self.mesh) - 1

    @property
    def intervals(self) -> int:
        return int(self.mesh[-1])

    @cached_property
    def owners(self) -> Array:
        """The interval of each segment."""
        return self.mesh[:-1].astype(int)

    @cached_property
    def knots(self) -> Array:
        """Where in the mesh the intervals begin and end."""
        return np.searchsorted(self.mesh, np.arange(self.intervals + 1))

    @cached_property
    def spans(self) -> Array:
        """(K, 1, 2): each segment's ends, as shares of the final time."""
        return self.shares_at(np.stack([self.mesh[:-1], self.mesh[1:]], 1)[:, None])

    def shares_at(self, places: Array) -> Array:
        """Places on the mesh, as shares of the final time."""
        return np.interp(places, np.arange(len(self.edges)), self.edges)

    def at_knots(self, values: Array) -> Array:
        """(M, intervals + 1, n), from values on the mesh."""
        return values[self.knots].swapaxes(0, 1)

    def by_interval(self, values: Array) -> Array:
        """Sum an array over the nodes, and over the segments of each interval."""
        return np.add.reduceat(values.sum(1), self.knots[:-1])

    def replay(self, controls: Array, final_time: float) -> "Trajectory":
        """Integrate from the initial state."""
        ensemble = self.ensemble
        states, running, limits = self.march(ensemble.start, controls, final_time, ensemble.thetas)
        return Trajectory(self, controls, final_time, states, running, limits, is_replay=True)

    def march(self, start: Array, controls: Array, final_time: Any, thetas: Array) -> list[Array]:
        """The states, running costs and limits, for any batch of starts, controls and θ."""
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
        return self.states[:-1], self.held, self.times_at(INSIDE), self.ensemble.thetas

    @property
    def end(self) -> tuple[Any, ...]:
        """(x, u, t, θ) at the final time."""
        return self.states[-1], self.controls[-1], self.final_time, self.ensemble.thetas

    def times_at(self, shares: Any) -> Array:
        """(K, 1, shares): times within each segment."""
        spans = self.grid.spans
        return self.final_time * (spans[..., :1] + np.diff(spans) * shares)

    @cached_property
    def cost(self) -> float:
        terminal = self.equations.terminal.values(*self.end)[0][:, 0]
        return float(self.ensemble.weights @ (self.running.sum(0) + terminal))

    @cached_property
    def misses(self) -> Array:
        """(M, rows): the terminal constraints."""
        return self.equations.target.values(*self.end)[0]

    @property
    def excess(self) -> float:
        """By how much all the constraints together are broken."""
        target, admissible = self.equations.target, self.equations.admissible
        on_control = admissible.excess(admissible.values(*self.openings)[0])
        return float(
            self.limits.clip(0).sum() + target.excess(self.misses).sum() + on_control.sum()
        )

    @property
    def multipliers(self) -> Multipliers:
        return self.given_multipliers or Multipliers(
            np.zeros_like(self.limits), np.zeros_like(self.misses)
        )

    @property
    def lagrangian(self) -> float:
        path, target = self.multipliers.path * self.limits, self.multipliers.target * self.misses
        return self.cost + float(path.sum() + target.sum())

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
