"""Pairwise geometry. Points are (count, 3) matrices, and pair values (attackers, sources)."""

from typing import Any, NamedTuple

import casadi as ca


class Agents(NamedTuple):
    position: Any
    velocity: Any
    survival: Any


def offsets(targets: Any, sources: Any) -> list[Any]:
    """own_i - sources_j, one matrix for each axis."""
    return [
        ca.repmat(targets[:, axis], 1, sources.size1())
        - ca.repmat(sources[:, axis].T, targets.size1(), 1)
        for axis in range(3)
    ]


def squared(offset: list[Any]) -> Any:
    return sum(component**2 for component in offset)


def softened(offset: list[Any], softening: float) -> Any:
    return ca.sqrt(squared(offset) + softening**2)


def summed(scale: Any, offset: list[Any], weights: Any) -> Any:
    """Σ_j weight_j scale_ij offset_ij."""
    return ca.horzcat(*((scale * component) @ weights for component in offset))


def within(distance: Any, cutoff: Any, ramp: float) -> Any:
    """The test distance < cutoff, spread over the width `ramp`."""
    if not ramp:
        return distance < cutoff
    t = ca.fmin(ca.fmax((cutoff - distance) / ramp + 0.5, 0), 1)
    return t**2 * (3 - 2 * t)


def pair_force(offset: list[Any], weights: Any, law: tuple[Any, ...], softening: float) -> Any:
    gain, rest, cutoff, ramp = law
    r = softened(offset, softening)
    return summed(within(r, cutoff, ramp) * gain * (rest / r - 1) / r**2, offset, weights)
