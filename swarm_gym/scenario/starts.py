"""Where agents begin, and the given paths of virtual leaders."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from swarm_gym.common.checks import Array, number, positive, sequence, whole

Point: TypeAlias = tuple[float, float, float]


def sphere(count: int, radius: float, center: Point = (0.0, 0.0, 0.0)) -> Array:
    """Spread points evenly over a sphere, along a Fibonacci spiral."""
    index = np.arange(count) + 0.5
    z = 1 - 2 * index / count
    angle = np.pi * (3 - np.sqrt(5)) * index
    ring = np.sqrt(1 - z**2)
    return np.add(center, radius * np.stack([ring * np.cos(angle), ring * np.sin(angle), z], -1))


def as_point(what: str, value: Any) -> Point:
    coordinates = sequence(what, value)
    if len(coordinates) != 3:
        raise ValueError(f"{what} must be [x, y, z], got {value!r}.")
    x, y, z = (number(what, coordinate) for coordinate in coordinates)
    return x, y, z


def _points(what: str, value: Any) -> tuple[Point, ...]:
    return tuple(as_point(f"Each of {what}", point) for point in sequence(what, value))


@dataclass(frozen=True)
class Group:
    """Agents that start spread over a sphere.

    Args:
        center: The sphere's (x, y, z). The HVU is at the origin.
        radius: The sphere's radius.
        count: How many agents. Groups with none share the remaining agents evenly.
    """

    center: Point
    radius: float
    count: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "center", as_point("center", self.center))
        object.__setattr__(self, "radius", number("radius", self.radius, 0))
        if self.count is not None:
            object.__setattr__(self, "count", whole("count", self.count))


@dataclass(frozen=True)
class Start:
    """One side's starting places. Give either `groups` or `positions`.

    Args:
        groups: Spheres of agents.
        positions: Each agent's (x, y, z).
    """

    groups: tuple[Group, ...] = ()
    positions: tuple[Point, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "groups", sequence("groups", self.groups))
        object.__setattr__(self, "positions", _points("positions", self.positions))
        if bool(self.groups) == bool(self.positions):
            raise ValueError("A start needs either groups or positions, and not both.")
        if not all(isinstance(group, Group) for group in self.groups):
            raise ValueError(f"groups must be Group objects, got {self.groups!r}.")

    @property
    def stated_count(self) -> int | None:
        """The number of agents, if the start leaves no choice."""
        if any(group.count is None for group in self.groups):
            return None
        return len(self.positions) + sum(group.count or 0 for group in self.groups)

    def place(self, what: str, count: int) -> Array:
        """Lay out the agents.

        Args:
            what: What an error calls them, such as "attackers".
            count: How many there are.

        Returns:
            Their positions, (count, 3).
        """
        placed = len(self.positions) + sum(group.count or 0 for group in self.groups)
        if placed > count or self.stated_count not in (None, count):
            raise ValueError(f"{what} is {count}, but their start places {placed}.")
        if self.positions:
            return np.array(self.positions)
        sized = zip(self.group_sizes(count), self.groups, strict=True)
        return np.concatenate([sphere(size, group.radius, group.center) for size, group in sized])

    def group_sizes(self, count: int) -> list[int]:
        """Share the agents out.

        Args:
            count: How many there are.

        Returns:
            How many each group gets.
        """
        left = count - sum(group.count or 0 for group in self.groups)
        sharing = sum(group.count is None for group in self.groups)
        shares = ((left + sharing - 1 - i) // sharing for i in range(sharing))
        return [group.count or next(shares) for group in self.groups]


@dataclass(frozen=True)
class Leader:
    """A virtual leader: the `potential` pair force toward a point that moves along a path.

    The path is straight between `positions` and rests before and after the listed `times`.

    Args:
        times: When it is at each of `positions`, in increasing order.
        positions: The corners (x, y, z) of its path.
        gain: The strength of its force.
        rest_range: The distance beyond which it attracts, and within which it repels.
        cutoff_range: The distance beyond which it has no effect.
    """

    times: tuple[float, ...]
    positions: tuple[Point, ...]
    gain: float
    rest_range: float
    cutoff_range: float

    def __post_init__(self) -> None:
        times = tuple(number("Each of times", time) for time in sequence("times", self.times))
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "positions", _points("positions", self.positions))
        object.__setattr__(self, "gain", number("gain", self.gain, 0))
        for name in ("rest_range", "cutoff_range"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))
        if not times or len(times) != len(self.positions):
            raise ValueError("A leader needs one position for each of its times, and at least one.")
        if (np.diff(times) <= 0).any():
            raise ValueError(f"A leader's times must increase, got {list(times)}.")

    def position_at(self, time: Array) -> Array:
        """Follow its path.

        Args:
            time: An array of times.

        Returns:
            Where it is at each, (..., 3).
        """
        return np.stack([np.interp(time, self.times, c) for c in np.transpose(self.positions)], -1)
