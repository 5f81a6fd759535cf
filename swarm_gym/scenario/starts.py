"""Where agents begin, how θ moves the attackers' start, and the given paths of virtual leaders."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, TypeAlias

import numpy as np

from swarm_gym.common.checks import (
    KEY,
    LARGEST,
    SMALLEST,
    Array,
    Check,
    NonNegative,
    Number,
    Positive,
    number,
    sequence,
    validated,
    whole_within,
)
from swarm_gym.scenario.prior import Parameter, Prior, Priors

COORDINATES = ("distance", "azimuth", "rise")
# With twice a group's own distance, this keeps every start within the observation's bounds.
FARTHEST = 500.0
_OF_A_GROUP = re.compile(rf"({'|'.join(COORDINATES)})_[0-9]+")


def _point(value: Any) -> tuple[float, ...]:
    coordinates = sequence(KEY, value)
    if len(coordinates) != 3:
        raise ValueError(f"{KEY} must be [x, y, z], got {value!r}.")
    return tuple(number(KEY, coordinate) for coordinate in coordinates)


Point: TypeAlias = Annotated[tuple[float, float, float], Check(_point)]


def sphere(count: int, radius: float, center: Point = (0.0, 0.0, 0.0)) -> Array:
    """Spread points evenly over a sphere, along a Fibonacci spiral."""
    index = np.arange(count) + 0.5
    z = 1 - 2 * index / count
    angle = np.pi * (3 - np.sqrt(5)) * index
    ring = np.sqrt(1 - z**2)
    return np.add(center, radius * np.stack([ring * np.cos(angle), ring * np.sin(angle), z], -1))


@validated
@dataclass(frozen=True)
class Group:
    """Agents that start spread over a sphere. The HVU is at the origin.

    Groups with no `count` share the remaining agents evenly.
    """

    center: Point
    radius: NonNegative
    count: Annotated[int, whole_within()] | None = None


@validated
@dataclass(frozen=True)
class Start:
    """One side's starting places: either `groups`, or each agent's (x, y, z) as `positions`."""

    groups: tuple[Group, ...] = ()
    positions: tuple[Point, ...] = ()

    def __post_init__(self) -> None:
        if bool(self.groups) == bool(self.positions):
            raise ValueError("A start needs either groups or positions, and not both.")

    @property
    def stated_count(self) -> int | None:
        """The number of agents, if the start leaves no choice."""
        if any(group.count is None for group in self.groups):
            return None
        return len(self.positions) + sum(group.count or 0 for group in self.groups)

    def place(self, what: str, count: int) -> Array:
        """The positions (count, 3) of the agents, which an error calls `what`."""
        placed = len(self.positions) + sum(group.count or 0 for group in self.groups)
        if placed > count or self.stated_count not in (None, count):
            raise ValueError(f"{what} is {count}, but their start places {placed}.")
        if self.positions:
            return np.array(self.positions)
        sized = zip(self.group_sizes(count), self.groups, strict=True)
        return np.concatenate([sphere(size, group.radius, group.center) for size, group in sized])

    def group_sizes(self, count: int) -> list[int]:
        """How many of `count` agents each group gets."""
        left = count - sum(group.count or 0 for group in self.groups)
        sharing = sum(group.count is None for group in self.groups)
        shares = ((left + sharing - 1 - i) // sharing for i in range(sharing))
        return [group.count or next(shares) for group in self.groups]


@validated
@dataclass(frozen=True)
class Leader:
    """A virtual leader: the `potential` pair force toward a point that moves along a path.

    It is at each of `positions` at one of the increasing `times`, goes straight between them, and
    rests before and after. With the strength `gain` it repels within `rest_range`, and attracts
    from there to `cutoff_range`.
    """

    times: tuple[Number, ...]
    positions: tuple[Point, ...]
    gain: NonNegative
    rest_range: Positive
    cutoff_range: Positive

    def __post_init__(self) -> None:
        times = self.times
        if not times or len(times) != len(self.positions):
            raise ValueError("A leader needs one position for each of its times, and at least one.")
        if (np.diff(times) <= 0).any():
            raise ValueError(f"A leader's times must increase, got {list(times)}.")

    def position_at(self, time: Array) -> Array:
        """Where it is at each of an array of times, (..., 3)."""
        return np.stack([np.interp(time, self.times, c) for c in np.transpose(self.positions)], -1)


def is_start_parameter(name: Any) -> bool:
    """These are part of θ only in a scenario whose prior names them."""
    return name == "bearing" or bool(_OF_A_GROUP.fullmatch(str(name)))


def hidden_parameters(priors: Priors) -> list[str]:
    """The uncertain parameters that the first observation does not show."""
    return [name for name in priors.uncertain if not is_start_parameter(name)]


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
        self._priors = priors
        self._turns = "bearing" in priors
        self.offsets = start.place("attackers", attackers)
        """(N, 3): from its group's centre if θ moves that, and otherwise from the origin."""
        self.moved: list[tuple[slice, list[str], Point]] = []
        """For each group that θ moves: its attackers, its names, and its own values of them."""
        self._group = np.full(attackers, -1)  # Each attacker's index in `moved`, or -1.
        ends = np.cumsum([0, *start.group_sizes(attackers)])
        for index, group in enumerate(start.groups):
            if any(name in priors for name in names_of(index)):
                members = slice(ends[index], ends[index + 1])
                self.offsets[members] -= group.center
                self._group[members] = len(self.moved)
                self.moved.append((members, names_of(index), spherical(group.center)))
        self.varies = bool(self.moved) or self._turns
        self._defaults = np.array([values for *_, values in self.moved]).reshape(-1, 3)
        column_of = {name: column for column, name in enumerate(priors)}
        columns = [column_of.get(name, -1) for _, names, _ in self.moved for name in names]
        self._columns = np.array(columns, int).reshape(-1, 3)

    def _coordinates(self, thetas: Array) -> Array:
        """(3, M, moved groups)"""
        values = np.where(self._columns < 0, self._defaults, thetas[:, self._columns])
        return values.transpose(2, 0, 1)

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
            distance, azimuth, rise = coordinates.T
            x, y, z = position_grad[:, members].sum(1).T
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
        # Equal points have equal marks, so most rows are cleared without the slower search.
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
