"""The part of θ that places the attackers: each group's centre, and the bearing of them all."""

import math
import re
from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from swarm_gym.common.checks import LARGEST, SMALLEST, Array
from swarm_gym.scenario.parameters import Parameter
from swarm_gym.scenario.prior import Prior, Priors
from swarm_gym.scenario.starts import Point, Start

COORDINATES = ("distance", "azimuth", "rise")
# With twice a group's own distance, this keeps every start within the observation's bounds.
FARTHEST = 500.0
_OF_A_GROUP = re.compile(rf"({'|'.join(COORDINATES)})_[0-9]+")

Ranges = dict[str, tuple[float, float]]
"""The low and the high of some parameters, by name."""


def is_start_parameter(name: Any) -> bool:
    """These are part of θ only in a scenario whose prior names them."""
    return name == "bearing" or bool(_OF_A_GROUP.fullmatch(str(name)))


def hidden_parameters(priors: Priors) -> list[str]:
    """The uncertain parameters that the first observation does not show."""
    return [name for name in priors.uncertain if not is_start_parameter(name)]


def hidden_ranges(priors: Priors) -> Ranges:
    return {name: (priors[name].low, priors[name].high) for name in hidden_parameters(priors)}


def scaled(ranges: Ranges, priors: Priors, thetas: Array) -> Array:
    """The parameters of `ranges` in rows of θ, with each one's range scaled to [-1, 1]."""
    names = list(priors)
    if missing := [name for name in ranges if name not in names]:
        raise ValueError(f"The policy is told {', '.join(missing)}, which this scenario lacks.")
    low, high = np.reshape(list(ranges.values()), (-1, 2)).T
    values = thetas[:, [names.index(name) for name in ranges]]
    return ((2 * values - low - high) / (high - low)).astype(np.float32)


def scaled_hidden(priors: Priors, thetas: Array) -> Array:
    return scaled(hidden_ranges(priors), priors, thetas)


def names_of(group: int) -> list[str]:
    """Those of the group with this index. In names, groups count from 1."""
    return [f"{coordinate}_{group + 1}" for coordinate in COORDINATES]


def spherical(center: Point) -> Point:
    """Distance, azimuth and rise."""
    distance = math.hypot(*center)
    return distance, math.atan2(center[1], center[0]), center[2] / distance if distance else 0.0


def cartesian(distance: Any, azimuth: Any, rise: Any, maths: Any = np) -> tuple[Any, Any, Any]:
    """The inverse of `spherical`, in NumPy or CasADi."""
    level = distance * maths.sqrt(1 - rise**2)
    return level * maths.cos(azimuth), level * maths.sin(azimuth), distance * rise


def start_parameters(start: Start) -> dict[str, Parameter]:
    """All that a prior may name for this start, in the order of a row of θ."""
    parameters = {}
    for index, group in enumerate(start.groups):
        values = spherical(group.center)
        limits = (
            (SMALLEST, min(max(FARTHEST, 2 * values[0]), LARGEST)),
            (-LARGEST, LARGEST),
            (-1, 1),
        )
        for name, value, (low, high) in zip(names_of(index), values, limits, strict=True):
            parameters[name] = Parameter(Prior.fixed(value), low, maximum=high)
    return parameters | {"bearing": Parameter(Prior.fixed(0.0), -LARGEST)}


def check_start_names(start: Start, names: Collection[str]) -> None:
    """Refuse those of a prior's names that cannot place a group of this start."""
    known = start_parameters(start)
    for name in names:
        if is_start_parameter(name) and name not in known:
            raise ValueError(
                f"{name} places a group, but attacker_start lists positions. Give it groups."
                if start.positions
                else f"{name} names no group: those of attacker_start count from 1 to "
                f"{len(start.groups)}."
            )
    for index, group in enumerate(start.groups):
        all_three = names_of(index)
        # The coordinates of this centre that have no meaning without each other.
        tied = [] if any(group.center[:2]) else all_three[1:] if group.center[2] else all_three
        if 0 < sum(name in names for name in tied) < len(tied):
            where = "at the origin" if tied == all_three else "on the z axis"
            raise ValueError(
                f"Group {index + 1} is centred {where}, where it has no azimuth of its own. "
                f"Name all of {', '.join(tied)}, or move it."
            )


class Placement:
    """The attackers' starting positions as a function of θ."""

    def __init__(self, start: Start, attackers: int, priors: Priors) -> None:
        names = list(priors)
        self._priors = priors
        self._turns = "bearing" in priors
        self.offsets = start.place("attackers", attackers)
        """(N, 3): from its group's centre if θ moves that, and otherwise from the origin."""
        self.moved: list[tuple[slice, list[str], Point]] = []
        """For each group that θ moves: its attackers, its names, and its own values of them."""
        ends = np.cumsum([0, *start.group_sizes(attackers)])
        for index, group in enumerate(start.groups):
            if any(name in priors for name in names_of(index)):
                members = slice(ends[index], ends[index + 1])
                self.offsets[members] -= group.center
                self.moved.append((members, names_of(index), spherical(group.center)))
        self.varies = bool(self.moved) or self._turns
        self._defaults = np.reshape([values for *_, values in self.moved], (-1, 3))
        columns = [
            names.index(name) if name in priors else -1
            for _, moving, _ in self.moved
            for name in moving
        ]
        self._columns = np.array(columns, int).reshape(-1, 3)
        # Those that stay get an index past the last group.
        self._group = np.full(attackers, len(self.moved))
        for index, (members, *_) in enumerate(self.moved):
            self._group[members] = index

    def _coordinates(self, thetas: Array) -> Array:
        """(3, M, moved groups)"""
        return np.where(self._columns < 0, self._defaults, thetas[:, self._columns]).transpose(
            2, 0, 1
        )

    def positions(self, thetas: Array) -> Array:
        """(M, N, 3), or (1, N, 3) if θ does not matter."""
        points = self.offsets[None]
        if self.moved:
            centers = np.zeros((len(thetas), len(self.moved) + 1, 3))
            centers[:, :-1] = np.stack(cartesian(*self._coordinates(thetas)), -1)
            points = centers.take(self._group, 1)
            points += self.offsets
        return _turned(points, thetas[:, -1]) if self._turns else points

    def pull_back(self, thetas: Array, position_grad: Array) -> Array:
        """From derivatives in `positions`, those in θ: 0 in the columns that place nothing.

        A rise of ±1 has none. That is an error if the rise is uncertain, and NaN if it is fixed.
        """
        theta_grad = np.zeros(thetas.shape)
        if self._turns:
            theta_grad[:, -1] = np.cross(self.positions(thetas), position_grad)[..., 2].sum(1)
            position_grad = _turned(position_grad, -thetas[:, -1])
        groups = zip(self.moved, self._columns, self._coordinates(thetas).T, strict=True)
        for (members, names, _), columns, coordinates in groups:
            (distance, azimuth, rise) = coordinates.T
            (x, y, z) = position_grad[:, members].sum(1).T
            level = np.sqrt(1 - rise**2)
            cos = np.cos(azimuth)
            sin = np.sin(azimuth)
            if names[2] in self._priors.uncertain and not level.all():
                raise ValueError(
                    f"There is no derivative in {names[2]} at ±1, where the group is on the z axis "
                    "and moves infinitely fast with it. Take a value inside (-1, 1), or fix it."
                )
            outward = cos * x + sin * y
            gradients = (
                level * outward + rise * z,
                distance * level * (cos * y - sin * x),
                distance * (z - rise * outward / np.where(level > 0, level, np.nan)),
            )
            theta_grad[:, columns[columns >= 0]] = np.transpose(gradients)[:, columns >= 0]
        return theta_grad

    @cached_property
    def always_coincide(self) -> bool:
        """Whether some attackers start at one point whatever θ is."""
        return _first_alike(np.column_stack([self.offsets, self._group])) is not None

    def coincident(self, thetas: Array) -> Array | None:
        """(M or 1, N): for each attacker, the first at its very position. None if all differ."""
        if not self.moved and not self.always_coincide:
            return None
        points = self.positions(thetas if self.moved else thetas[:1])
        marks = np.sort((points * (1, math.e, math.pi)).sum(-1))
        coincident = np.tile(np.arange(points.shape[1]), (len(points), 1))
        suspects = np.flatnonzero((marks[:, 1:] == marks[:, :-1]).any(1))
        found = {row: first for row in suspects if (first := _first_alike(points[row])) is not None}
        for row, first in found.items():
            coincident[row] = first
        return coincident if found else None


def _turned(points: Array, bearing: Array) -> Array:
    """Turn points (M or 1, N, 3) counter-clockwise about z by each of M bearings."""
    cos, sin = np.cos(bearing)[:, None], np.sin(bearing)[:, None]
    x, y, z = points.transpose(2, 0, 1)
    return np.stack(np.broadcast_arrays(cos * x - sin * y, sin * x + cos * y, z), -1)


def _first_alike(rows: Array) -> Array | None:
    _, first, which = np.unique(rows + 0.0, axis=0, return_index=True, return_inverse=True)
    return first[which.ravel()] if len(first) < len(rows) else None


def farthest_start(start: Start, priors: Priors) -> float:
    """How far from the HVU a `distance_k` can put an attacker."""
    named = ((names_of(index)[0], group) for index, group in enumerate(start.groups))
    return max((priors[name].high + g.radius for name, g in named if name in priors), default=0.0)
