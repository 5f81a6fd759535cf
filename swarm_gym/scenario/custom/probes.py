"""Tries a term at sample points: is it finite, and how stiff is it?"""

import itertools
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.scenario.custom.expressions import ONE, Node, evaluate, in_order
from swarm_gym.scenario.custom.force import Force, inputs_at, motion_adjoint, parameter
from swarm_gym.scenario.custom.formula import TERMS
from swarm_gym.scenario.prior import Prior, Priors

_MOST_AXES = 6  # Past this many uncertain parameters, the prior's corners are sampled.
_RAYS = np.hstack([np.eye(3), -np.eye(3)])[..., None]  # (axis, ray, 1)
_POINTS = 192  # Each ray has this many.


class Crowd(NamedTuple):
    """The conditions that a term works under."""

    sources: int  # This many exert it on one attacker.
    softening: float
    extent: float  # This is the largest distance.
    pull: float  # This force presses attackers together.
    speed: float
    packs: bool = False  # If so, the sources are the attackers themselves.


def _corners(force: Force, laws: Sequence[Prior]) -> Array:
    """The nominal θ, and the corners of the box of those parameters that the force uses."""
    used = set(in_order(force.components))
    axes = [i for i, law in enumerate(laws) if parameter(i) in used and not law.is_fixed]
    if len(axes) <= _MOST_AXES:
        sides = np.array(list(itertools.product([False, True], repeat=len(axes))), bool)
    else:
        sides = np.random.default_rng(0).random((2**_MOST_AXES, len(axes))) < 0.5
        sides[0], sides[1] = False, True
    nominal, low, high = np.reshape([(p.nominal, p.low, p.high) for p in laws], (-1, 3)).T
    rows = np.tile(nominal, (len(sides) + bool(axes), 1))
    rows[-len(sides) :, axes] = np.where(sides, high[axes], low[axes])
    return rows


def check_finite(term: str, force: Force, priors: Priors) -> None:
    """Refuse a term that fails at distances from 1 to 5, at rest or moving."""
    offset, slip = np.random.default_rng(0).normal(0, 0.3, (2, 3, 64))
    offset *= np.linspace(1.01, 4.99, 64) / np.linalg.norm(offset, axis=0)
    slip[:, ::2] = 0
    for theta in _corners(force, list(priors.values())):
        values = evaluate(force.components, inputs_at(offset, slip, 0.0, theta))
        finite = np.isfinite(np.broadcast_arrays(*values, offset[0])).all(0)
        if not finite.all():
            at = np.argmin(finite)
            point = [offset[:, at], slip[:, at], np.linalg.norm(offset[:, at]), *theta]
            named = zip(TERMS[term], point, strict=False), zip(priors, point[3:], strict=True)
            where = ", ".join(
                f"{k} = {np.round(v, 3).tolist()}" for k, v in itertools.chain(*named)
            )
            raise ValueError(
                f"{term} is NaN or infinite at {where}. Look for a division by zero, or for a "
                "root, power or logarithm of a negative number."
            )


@lru_cache(maxsize=256)
def _jacobian_diagonals(force: Force) -> Sequence[Node]:
    """The diagonals of the force's Jacobians in position and in velocity."""
    rows = [motion_adjoint([(component, ONE)]) for component in force.components]
    return [row[which][axis] for which in (0, 1) for axis, row in enumerate(rows)]


@lru_cache(maxsize=4096)
def stiffness_of(force: Force, laws: tuple[Prior, ...], crowd: Crowd) -> float:
    """An estimate of the largest ω² over the prior, from the force along each axis."""
    lengths = np.geomspace(crowd.extent, min(crowd.softening, crowd.extent) / 30, _POINTS)
    # Three rays are at rest, and on the other three the attacker comes in at speed.
    offset = _RAYS * lengths
    slip = np.maximum(-_RAYS, 0) * crowd.speed
    outputs = [*force.components, *_jacobian_diagonals(force)]
    estimates = [0.0]
    for theta in _corners(force, laws):
        found = evaluate(outputs, inputs_at(offset, slip, crowd.softening, theta))
        values = np.nan_to_num(np.broadcast_arrays(*found, offset[0])[:-1]).clip(-1e30, 1e30)
        push = (values[:3] * _RAYS).sum(0)
        springs = -values[3:6]
        damping = -values[6:]
        damping = damping.max(0).clip(0)
        # Damping is explicit, so a rate c is as hard to follow as a frequency c.
        rates = np.fmax(crowd.sources * springs.max(0), (crowd.sources * damping) ** 2)
        estimates += map(_from_one_place, crowd.sources * push - crowd.pull, rates)
        if crowd.packs:
            along = push[:3].mean(0), springs[:, :3].mean((0, 1)), damping.max(0)
            estimates.append(_in_a_ball(crowd, lengths[::-1], *(each[::-1] for each in along)))
    return max(estimates)


def _from_one_place(excess: Array, rates: Array) -> float:
    """The largest rate on the way in to all the sources, until their push exceeds the pull."""
    free = excess <= 0
    first = int(free.argmax())  # A push from afar does not keep out those who start within.
    if free[first:].all():
        return float(rates[first:].max())
    stop = first + int(free[first:].argmin())
    if stop == 0:
        return float(rates[0])
    around = slice(stop - 1, stop + 1)
    return float(max(rates[first:stop].max(), np.interp(0, excess[around], rates[around])))


@lru_cache(maxsize=16)
def _neighbours(count: int) -> tuple[Array, Array]:
    """Shells of one member's neighbours in a packed unit ball: their distances and their sizes."""
    edges = np.unique(np.geomspace(1, count, 32).round()) - 1
    u = np.linspace(0, 2, 200)
    # This is the share of pairs that are nearer than u.
    within = u**3 * (1 - 9 * u / 16 + u**3 / 32)
    distances = np.interp((edges[1:] + edges[:-1]) / 2 / (count - 1), within, u)
    return distances.clip(min(1.6 * count ** (-1 / 3), 1.0)), np.diff(edges)


def _in_a_ball(crowd: Crowd, lengths: Array, push: Array, springs: Array, damping: Array) -> float:
    """The rate in a ball that the pull has squeezed until the pushes bear it.

    A force of short range is stiffest so, since a few neighbours carry the load of the whole swarm.
    """
    distances, sizes = _neighbours(crowd.sources)
    apart = lengths[:, None] * distances  # Each row is for a ball of one radius.
    # The virial theorem; the mean member is at 3/4 of the radius.
    excess = np.interp(apart, lengths, push) @ (sizes * distances) / 2 - 0.75 * crowd.pull
    yields = np.flatnonzero((excess[:-1] > 0) & (excess[1:] <= 0))
    if not len(yields):
        return 0.0
    around = [yields[-1] + 1, yields[-1]]
    apart = np.interp(0, excess[around], lengths[around]) * distances
    # In the quickest mode the nearest neighbours move against each other, which counts them twice.
    # The core bears more than the mean load; that factor is from runs of 3 to 300 attackers.
    nearest = distances == distances[0]
    core = min(crowd.sources ** (1 / 3), 4.5)
    spring = np.interp(apart, lengths, springs) @ (sizes * np.where(nearest, 2 * core, 1))
    drag = np.interp(apart, lengths, damping) @ (sizes * np.where(nearest, 2, 1))
    return float(max(spring, drag**2))
