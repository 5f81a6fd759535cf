"""Catches a user's term when it fails in mid-episode. Kernels note the fault, and Python raises.

`work.fault` holds the kind of the first fault or zero, the index of the term, and θ.
"""

import math
from collections.abc import Callable
from typing import Any

from swarm_gym.common.checks import Array
from swarm_gym.scenario import SwarmModel
from swarm_gym.scenario.custom.formula import TERMS
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.workspace import MOVING, Adjoint, Workspace, World
from swarm_gym.sim.simd.arithmetic import dot, less_bits
from swarm_gym.sim.simd.memory import lanes, load

_NOT_FINITE = 1
_TOO_STRONG = 2
_NO_DERIVATIVE = 3
_MODERATE = 1e12
_CAUSES = {
    _NOT_FINITE: "became NaN or infinite during an episode{at}. Look for a division by zero, or "
    "for a root, power or logarithm of a negative number.",
    _TOO_STRONG: "is too stiff for the step{at}: in one substep it threw an attacker out of the "
    "scene. Use a finer step or more softening, or weaken it.",
    _NO_DERIVATIVE: "has a derivative that is NaN or infinite during an episode{at}. Look for a "
    "root or a norm of zero, and add a small number under it.",
}
_RAMP_HINT = (
    " A ramp, which solvers add too, evaluates both branches of a range test near its cut-off;"
    " guard them with casadi.fmax."
)


@kernel
def _all_below(count: int, vectors: Array, scale: float, limit: float) -> bool:
    """Whether every vector times `scale` is shorter than `limit`. With scale 0: is finite."""
    everywhere = passed = (1 << lanes(vectors)) - 1
    for j in range(0, count, lanes(vectors)):
        vector = scale * load(vectors, j)
        passed &= less_bits(dot(vector, vector), limit * limit)
    return passed == everywhere


@kernel
def _note(work: Workspace, kind: int, term: int) -> None:
    if work.fault[0] == 0:
        work.fault[0], work.fault[1] = kind, term
        for entry in range(len(work.theta)):
            work.fault[2 + entry] = work.theta[entry]


@inline
def check_force(world: World, work: Workspace, term: int) -> None:
    swarm = work.swarm
    count = swarm.counts[MOVING]
    if not _all_below(count, swarm.acceleration, world.step**2, world.observation_bound):
        finite = _all_below(count, swarm.acceleration, 0.0, 1.0)
        _note(work, _TOO_STRONG if finite else _NOT_FINITE, term)


@kernel
def _grads_below(world: World, adjoint: Adjoint, scale: float) -> bool:
    passed = _all_below(world.attackers, adjoint.swarm.position, scale, 1.0)
    for value in adjoint.theta:
        passed &= math.fabs(scale * value) < 1
    return passed and _all_below(world.attackers, adjoint.swarm.velocity, scale, 1.0)


@inline
def is_moderate(world: World, adjoint: Adjoint) -> bool:
    """If the derivatives are huge already, chaos is to blame for an overflow, and not a term."""
    return _grads_below(world, adjoint, 1 / _MODERATE)


@inline
def check_adjoint(
    world: World, work: Workspace, adjoint: Adjoint, term: int, was_moderate: bool
) -> None:
    if was_moderate and not _grads_below(world, adjoint, 0.0):
        _note(work, _NO_DERIVATIVE, term)


def raising_faults(model: SwarmModel, entry: Callable[..., None]) -> Callable[..., None]:
    """`entry`, a kernel of (world, work, ...), followed by an error for the fault that it noted."""

    def checked(world: World, work: Workspace, *arguments: Any) -> None:
        work.fault[0] = 0
        entry(world, work, *arguments)
        if work.fault[0]:
            kind = int(work.fault[0])
            term = list(TERMS)[int(work.fault[1])]
            theta = [f"{k} = {v:.6g}" for k, v in zip(model.prior, work.fault[2:], strict=False)]
            cause = _CAUSES[kind].format(at=f", at {', '.join(theta)}" if theta else "")
            has_ramp = any(
                each.smoothing for each in (world, *arguments) if isinstance(each, World)
            )
            ramped = has_ramp and kind != _TOO_STRONG and model.forces()[term].cutoffs
            raise ValueError(f"{term} of model {model.name!r} {cause}{_RAMP_HINT * bool(ramped)}")

    return checked
