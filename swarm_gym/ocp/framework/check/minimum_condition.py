"""How far each interval's control is from minimising H, with the states and costates held."""

import casadi as ca
import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.framework.integration.scales import Sizes
from swarm_gym.ocp.framework.integration.trajectories import Trajectory
from swarm_gym.ocp.framework.nlp.block_nlp import Block, BlockNlp, Piece, copies
from swarm_gym.ocp.framework.nlp.transcription import admissible_piece, bounds_of_rows

_RESTARTS = 4
# An unbounded control needs some limit, or rounding in a linear H would give an endless gap.
_REACH = 100
_OPTIONS = {"max_iter": 100, "tol": 1e-10, "nlp_scaling_method": "none"}
_STEP_LENGTHS = 0.25 ** np.arange(6)
_SLACK = 1e-7


class IntervalHamiltonians:
    """∫ Σ weight × H dt over each interval, as a function of that interval's control.

    The integral is the scheme's own, so its derivative at the given control is exactly the cost's.
    """

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory = trajectory
        self._equations = trajectory.equations
        grid = trajectory.grid
        scheme = trajectory.grid.scheme
        n = trajectory.equations.states
        thetas = grid.ensemble.thetas[:, None]
        shape = (*trajectory.running.shape, -1, n)
        stages, points = (each.reshape(shape) for each in scheme.visits(*trajectory.segments))
        costates = scheme.stage_costates(*trajectory.segments, *trajectory.factors)[0]
        shares = np.multiply.outer(trajectory.durations, grid.ensemble.weights)
        shares = np.multiply.outer(shares, scheme.stage_weights)[..., None]
        times = trajectory.times_at(scheme.stage_times)[..., None]
        self._stages = copies(stages, times, thetas, costates.reshape(shape), shares)
        self._stage_owners = grid.owners.repeat(shares[0].size)
        times = trajectory.times_at(scheme.point_times)[..., None]
        self._points = copies(points, times, thetas)
        self._point_owners = grid.owners.repeat(points[0, ..., 0].size)
        # The multipliers of the path's rows that hold the control, at each point.
        spread = np.zeros((*points.shape[:3], len(self._equations.path)))
        spread[:, :, scheme.limit_points, scheme.limit_rows] = trajectory.multipliers.path
        self._multipliers = copies(spread[..., self._equations.mixed])

        x, u, t, p = self._equations.symbols
        costate = ca.SX.sym("costate", n)
        share = ca.SX.sym("share")
        clock = self._equations.clock
        self._integrand = self._equations.hamiltonian.function(x, u, t, p, costate, share)
        self._piece = Piece(u, ca.vertcat(x, t, p, costate, share), self._integrand, clock)
        mixed = [self._equations.path.expression[int(row)] for row in self._equations.mixed]
        self._mixed = Piece(u, ca.vertcat(x, t, p), ca.vertcat(ca.SX(1, 1), *mixed), clock)
        self._admissible = admissible_piece(self._equations)
        self._given = self._integrands(trajectory.controls)

    def _integrands(self, controls: Array) -> Array:
        return self._piece.values(controls[self._stage_owners], self._stages)[0][:, 0]

    def _limits(self, controls: Array) -> Array:
        return self._mixed.values(controls[self._point_owners], self._points)[0][:, 1:]

    def rise(self, controls: Array) -> Array:
        """(intervals,): what `controls` add to each integral, in place of the given ones."""
        change = self._integrands(controls) - self._given
        return np.bincount(self._stage_owners, change)

    def constraint_rise(self, controls: Array) -> Array:
        """The same for multiplier × constraint, over the path's rows that hold the control."""
        change = self._limits(controls) - self._limits(self._trajectory.controls)
        return np.bincount(self._point_owners, (self._multipliers * change).sum(1))

    def gap(self, sizes: Sizes, scale: float) -> float:
        """Σ (the integral - its least), from several starts since H need not be convex in u."""
        given = self._trajectory.controls
        (low, high) = self._equations.problem.bounds
        given = given.clip(low, high)

        def box(reach: float) -> Array:
            return np.stack([given - reach * sizes.controls, given + reach * sizes.controls]).clip(
                low, high
            )

        blocks = self._blocks(sizes, len(given) / scale)
        nlp = BlockNlp(blocks, np.resize(sizes.controls, given.size), self._equations.clock)
        wide, near = box(_REACH), box(10)
        scattered = np.random.default_rng(0).uniform(near[0], near[1], (_RESTARTS, *given.shape))
        starts = [given, *near, *scattered]
        found = [nlp.solve(start.ravel(), wide.reshape(2, -1), _OPTIONS) for start in starts]
        # Plain steps downhill as well, so that a failure of IPOPT cannot pass for a minimum.
        downhill = -np.sign(self._trajectory.gradient[0]) * sizes.controls
        steps = [(given + length * downhill).clip(low, high) for length in _STEP_LENGTHS]
        least = np.zeros(len(given))
        for tried in (*starts, *steps, *(each.variables.reshape(given.shape) for each in found)):
            least = np.fmin(least, np.where(self._allows(tried, sizes), self.rise(tried), 0))
        return float(-least.sum()) + 0.0

    def _allows(self, controls: Array, sizes: Sizes) -> Array:
        admissible = self._equations.admissible
        given = self._trajectory.controls
        values = self._admissible.values(controls, np.zeros(0))[0][:, 1:]
        allowed: Array = np.all(admissible.excess(values) <= _SLACK * sizes.admissible, axis=1)
        if self._equations.mixed.size:
            excess = self._limits(controls) - self._limits(given).clip(0)
            broken = ~(excess <= _SLACK * sizes.path[self._equations.mixed]).all(1)
            allowed &= np.bincount(self._point_owners, broken) == 0
        return allowed

    def _blocks(self, sizes: Sizes, weight: float) -> list[Block]:
        equations = self._equations
        given = self._trajectory.controls
        u = np.arange(given.size).reshape(given.shape)
        rows = bounds_of_rows(equations.admissible.is_equality)
        blocks = [Block(self._admissible, u, u[:, :0], 0.0, sizes.admissible, **rows)]
        if ca.is_quadratic(self._integrand, equations.symbols[1]):
            blocks.append(Block(self._quadratic(), u, self._expansion(), weight))
        else:
            blocks.append(Block(self._piece, u[self._stage_owners], self._stages, weight))
        if equations.mixed.size:
            size = sizes.path[equations.mixed]
            owners = self._point_owners
            high = self._limits(given).clip(0) / size
            blocks.append(Block(self._mixed, u[owners], self._points, 0.0, size, high=high))
        return blocks

    def _quadratic(self) -> Piece:
        """Most H are quadratic in u, and then their stages can be summed once and for all."""
        u = self._equations.symbols[1]
        m = self._equations.controls
        given = ca.SX.sym("given", m)
        gradient = ca.SX.sym("gradient", m)
        curve = self._curve()
        step = u - given
        value = ca.dot(gradient, step) + ca.bilin(ca.triu2symm(curve), step, step) / 2
        constants = ca.vertcat(given, gradient, *curve.nonzeros())
        return Piece(u, constants, value, self._equations.clock)

    def _curve(self) -> ca.SX:
        return ca.SX.sym("curve", self._piece.hessian.function.sparsity_out(0))

    def _expansion(self) -> Array:
        given = self._trajectory.controls
        inputs = given[self._stage_owners], self._stages
        firsts = np.searchsorted(self._stage_owners, np.arange(len(given)))
        gradients = np.zeros(given.shape)
        jacobian = self._piece.jacobian
        columns = jacobian.function.sparsity_out(0).get_col()
        gradients[:, columns] = np.add.reduceat(jacobian(*inputs)[0], firsts)
        return np.c_[
            given, gradients, np.add.reduceat(self._piece.hessian(*inputs, 1.0)[0], firsts)
        ]
