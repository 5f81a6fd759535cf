"""Why one of the user's functions gives NaN along a trajectory, and the way out."""

from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.framework.equations import Equations
from swarm_gym.ocp.framework.trajectories import Trajectory

_ALONG = ("dynamics", "running_cost", "path_constraint", "control_constraint")
_AT_END = ("terminal_cost", "terminal_constraint", "terminal_equality")
_ROOTS = (ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW)
_ELSEWHERE = "or start from an `initial` control that stays clear of it"
_SMOOTH_ROOT = f"Write x / (x**2 + 1e-6)**0.25 for sqrt(x) (fmax leaves a kink), {_ELSEWHERE}"
_NEGATIVE_ROOT = "takes the root of a negative number, which is NaN", _SMOOTH_ROOT
_ROOT_OF_ZERO = "takes the root of zero, where its derivative is infinite", _SMOOTH_ROOT
_NORM_OF_ZERO = (
    "has no derivative, since it takes the norm of zero",
    "Smooth it, as in casadi.sqrt(casadi.sumsqr(u) + 1e-8), or use the square, casadi.sumsqr(u)",
)
_OUTSIDE_DOMAIN = {
    ca.OP_LOG: "takes the logarithm of a number that is not positive",
    ca.OP_LOG1P: "takes the logarithm of a number that is not positive",
    ca.OP_DIV: "divides by zero",
    ca.OP_INV: "divides by zero",
    ca.OP_ASIN: "takes asin outside [-1, 1]",
    ca.OP_ACOS: "takes acos outside [-1, 1]",
}


class Undefined(ValueError):
    """One of the user's functions, or its derivative, is NaN or infinite."""


def fault_along(trajectory: Trajectory, names: tuple[str, ...] = _ALONG + _AT_END) -> str | None:
    """The first place where a function or its derivative is undefined. Overflow is no fault."""
    equations = trajectory.equations
    scheme = trajectory.grid.scheme
    x, u, _, thetas = trajectory.openings
    stages = scheme.visits(*trajectory.segments)[0].reshape(*x.shape[:2], -1, x.shape[2])
    stages = np.where(np.isfinite(stages), stages, x[:, :, None]) if scheme.implicit else stages
    times = trajectory.times_at(scheme.stage_times)[..., None]
    along = stages, u[:, None], times, thetas[:, None]
    for name in names:
        if name in equations.traced and equations.traced[name].numel():
            points = along if name in _ALONG else trajectory.end
            if fault := _fault(equations, name, points):
                return fault
    return None


def _fault(equations: Equations, name: str, points: tuple[Any, ...]) -> str | None:
    expression = equations.traced[name]
    variables = ca.vertcat(*equations.symbols[:2])
    ones = ca.DM.ones(variables.numel())
    derivative = ca.jtimes(expression, variables, ones)
    totals = [
        ca.sum1(each) for each in (expression, derivative, ca.jtimes(derivative, variables, ones))
    ]
    (values,) = equations.batch(ca.vertcat(*totals))(*points)
    broken = ~np.isfinite(values).all(-1) & (np.abs(points[0]) < 1e100).all(-1)
    if not broken.any():
        return None
    place = tuple(np.argwhere(broken)[0])
    arrays = [np.atleast_1d(each) for each in points]
    point = [np.broadcast_to(a, (*broken.shape, a.shape[-1]))[place] for a in arrays]
    defined = np.isfinite(values[place][0])
    for node, operand, result in _operations(equations, expression, point):
        operation = node.op()
        if defined and operation in _ROOTS and operand == 0:
            return _sentence(name, point, *(_NORM_OF_ZERO if _is_norm(node) else _ROOT_OF_ZERO))
        if np.isfinite(operand) and not np.isfinite(result):
            if operation in _ROOTS and operand < 0:
                return _sentence(name, point, *_NEGATIVE_ROOT)
            if operation in _OUTSIDE_DOMAIN:
                cause = f"{_OUTSIDE_DOMAIN[operation]}, which gives NaN or infinity"
                return _sentence(name, point, cause, f"Guard the argument, {_ELSEWHERE}")
    if defined:
        return _sentence(name, point, "has a derivative that is NaN", f"Smooth it, {_ELSEWHERE}")
    return None


def _operations(
    equations: Equations, expression: Any, point: list[Array]
) -> Iterator[tuple[Any, float, float]]:
    """Each operation that has a limited domain, in order, with its first operand and result."""
    graph = ca.Function("graph", equations.symbols, [expression]).instructions_sx().elements()
    risky = [node for node in graph if node.op() in (*_ROOTS, *_OUTSIDE_DOMAIN)]
    pairs = ca.vertcat(ca.SX(0, 1), *(ca.vertcat(node.dep(0), node) for node in risky))
    values = equations.batch(pairs)(*point)[0].reshape(-1, 2)
    for node, (operand, result) in zip(risky, values, strict=True):
        yield node, operand, result


def _is_norm(root: Any) -> bool:
    """Whether the last term under a root is a square or a product."""
    term = root.dep(0)
    while term.is_op(ca.OP_ADD):
        term = term.dep(1)
    return bool(term.is_op(ca.OP_SQ) or term.is_op(ca.OP_MUL))


def _sentence(name: str, point: list[Array], cause: str, way_out: str) -> str:
    x, u = (
        np.array2string(each, formatter={"all": "{:.3g}".format}, threshold=8) for each in point[:2]
    )
    return f"{name} {cause}, at t = {round(point[2][0], 6):.4g}, x = {x}, u = {u}. {way_out}."
