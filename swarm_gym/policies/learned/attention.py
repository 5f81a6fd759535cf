"""The network that turns with the scene, and ignores the order and number of both sides.

Each defender attends to the others in several fixed ways, and each way gives a vector. The layers
see only lengths and angles, and say how much of each vector goes into the waypoint. It is written
once, for NumPy arrays and torch tensors alike.

A *cue* is a point that the team knows of without seeing it: where a group started, if it is told
that, or where its memory has the attackers. Each cue is one more vector.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.envs.actions import WAYPOINT, WAYPOINT_RANGE, track
from swarm_gym.policies.learned.network import LayerSizes, Network, recalled
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.starts import Placement
from swarm_gym.sim.kernels.attention import CLOSE, WIDE, attend_to_swarm
from swarm_gym.sim.state import Layout, Observation

VECTORS = 10
_WAYS = 7
_TEAM_NUMBERS = 5
_BEARINGS = 3  # The angles of all vectors are taken against this many of the first.
NUMBERS = (_BEARINGS + 1) * VECTORS + _WAYS + 1 + _TEAM_NUMBERS
DESCRIPTION = 1 + 3 * VECTORS + NUMBERS
_TINY = 1e-12
REACH = 0.2  # One whole vector reaches this share of the waypoints' range.
# At first, each trace of the memory keeps this much of itself over a step, as log odds.
_TRACES = 3.0, 0.0
_CUE_NUMBERS = VECTORS + 2

Layer = Callable[[str, Any], Any]
"""Applies the linear layer "sense", "mix", "team", "gates" or "keep" to the last axis."""


def layer_sizes(told: int, width: int, groups: int = 0, memory: bool = False) -> LayerSizes:
    """It is `told` so many numbers, and the starts of so many `groups`."""
    square = width, width
    cues = groups + memory * len(_TRACES)
    sizes = {
        "sense": (NUMBERS + told + cues * _CUE_NUMBERS, width),
        "mix": square,
        "team": square,
        "gates": (width, VECTORS + cues),
    }
    return sizes | {"keep": (width, len(_TRACES))} if memory else sizes


def _square(vectors: Any) -> Any:
    if isinstance(vectors, np.ndarray):  # NumPy's sum is slow over so short an axis.
        return np.einsum("...i,...i", vectors, vectors)[..., None]
    return (vectors * vectors).sum(-1)[..., None]


def _closeness(square: Any, scale: float) -> Any:
    """(1 + r²/scale²)^-4."""
    falloff = 1 / (1 + square * scale**-2)
    falloff = falloff * falloff
    return falloff * falloff


def _squares_apart(xp: Any, rows: Any, columns: Any) -> Any:
    """Between each two points, by one matrix product."""
    left = [-2 * rows, xp.ones_like(rows[..., :1]), _square(rows)]
    right = [columns, _square(columns), xp.ones_like(columns[..., :1])]
    return xp.concatenate(left, -1) @ xp.concatenate(right, -1).mT


def _attend_to_swarm(xp: Any, seen: Layout) -> tuple[Any, Any]:
    """Weighted sums: of (1, position) for five ways, and of the near attackers' (r², velocity).

    Then the whole threat.
    """
    if xp is np and seen.vector.dtype == np.float32:
        return attend_to_swarm(seen)
    defender, swarm = seen.defender_position, seen.attacker_position
    alive, standing = seen.attacker_survival[..., None], seen.defender_survival[..., None]
    attackers = xp.concatenate([alive, alive * swarm], -1)
    apart = _squares_apart(xp, defender, swarm)
    from_hvu = _square(swarm)
    close, wide = _closeness(apart, CLOSE), _closeness(apart, WIDE)
    threat, urgency = _closeness(from_hvu, CLOSE), _closeness(from_hvu, WIDE)
    cover = close.mT @ standing
    in_my_zone = attackers * (urgency / (cover + _TINY))
    unopposed = attackers * (urgency * threat / (cover + threat + _TINY))
    motion = [alive * from_hvu, alive * seen.attacker_velocity]
    near = close @ xp.concatenate([attackers, in_my_zone, *motion], -1)
    far = wide @ xp.concatenate([attackers, attackers * threat, unopposed], -1)
    return xp.concatenate([near[..., :8], far, near[..., 8:]], -1), (alive * threat).sum((1, 2))


def _attend_to_team(xp: Any, seen: Layout) -> list[Any]:
    """Weighted sums of (1, position), for two more ways."""
    defender, standing = seen.defender_position, seen.defender_survival[..., None]
    team = xp.concatenate([standing, standing * defender], -1)
    between = _squares_apart(xp, defender, defender)
    others = 1 - xp.eye(seen.defenders, dtype=defender.dtype)
    return [(_closeness(between, scale) * others) @ team for scale in (2, 5)]


def _team_numbers(xp: Any, seen: Layout, threat: Any, horizon: float) -> Any:
    alive = seen.attacker_survival
    numbers = [
        2 * alive.mean(1) - 1,
        xp.log(alive.sum(1) + 0.5) / 2 - 1,
        4 * seen.defender_survival.mean(1) - 3,
        2 * seen.time / horizon - 1,
        xp.log(threat + 1e-5) / 3 + 1,
    ]
    shape = len(alive), seen.defenders, _TEAM_NUMBERS
    return xp.broadcast_to(xp.stack(numbers, -1)[:, None], shape)


def describe(xp: Any, seen: Layout, horizon: float) -> Any:
    """(M, K, DESCRIPTION): survival, directions, and numbers of order 1 that no turn changes."""
    defender = seen.defender_position
    of_swarm, threat = _attend_to_swarm(xp, seen)
    ways = xp.concatenate([of_swarm[..., :-4], *_attend_to_team(xp, seen)], -1)
    sums = ways.reshape(*defender.shape[:2], _WAYS, 4)
    centres = sums[..., 1:] / (sums[..., :1] + _TINY)
    motion = of_swarm[..., -4:] / (sums[:, :, 0, :1] + _TINY)
    near = centres[:, :, 0]
    # About how far off the swarm stands, which gives away how hard it is repelled.
    stand_off = motion[..., :1] - 2 * (near * defender).sum(-1)[..., None] + _square(defender)
    parts = [
        xp.stack([defender, near - defender], 2),
        centres[:, :, 1:5],
        centres[:, :, 5:] - defender[:, :, None],
        xp.stack([seen.defender_velocity, motion[..., 1:]], 2),
    ]
    vectors = xp.concatenate(parts, 2)
    squares = _square(vectors)
    directions = vectors / xp.sqrt(squares + 0.1)
    numbers = [
        (directions[:, :, :_BEARINGS] @ directions.mT).reshape(*defender.shape[:2], -1),
        xp.log(squares[..., 0] + 0.25) / 2 - 0.3,
        xp.log(sums[..., 0] + 1e-4) / 3 + 0.7,
        xp.log(stand_off.clip(min=0) + 0.25) - 1.5,
        _team_numbers(xp, seen, threat, horizon),
    ]
    flat = directions.reshape(*defender.shape[:2], -1)
    return xp.concatenate([seen.defender_survival[..., None], flat, *numbers], -1)


def embed(layer: Layer, described: Any) -> Any:
    """Each defender's hidden values. Whatever follows its description is read as more numbers."""
    standing = described[..., :1].mT
    shares = standing / (standing.sum(-1)[..., None] + 1e-3)
    hidden = layer("sense", described[..., DESCRIPTION - NUMBERS :]).clip(min=0)
    return (layer("mix", hidden) + layer("team", shares @ hidden)).clip(min=0)


def _directions(described: Any) -> Any:
    return described[..., 1 : 1 + 3 * VECTORS].reshape(*described.shape[:2], VECTORS, 3)


def _waypoints(layer: Layer, described: Any, hidden: Any, directions: Any) -> Any:
    waypoints = (layer("gates", hidden)[:, :, None] @ directions)[:, :, 0]
    # A destroyed defender's action would only add noise to a learner's gradient.
    return (REACH * waypoints * (described[..., :1] > 0)).reshape(len(described), -1)


def steer(layer: Layer, described: Any) -> Any:
    """The waypoint actions (M, 3K), with no cues."""
    return _waypoints(layer, described, embed(layer, described), _directions(described))


def followed_by(xp: Any, described: Any, numbers: Any) -> Any:
    """Each defender's description, and then its episode's `numbers` (M, count)."""
    shape = *described.shape[:2], numbers.shape[1]
    return xp.concatenate([described, xp.broadcast_to(numbers[:, None], shape)], -1)


def group_starts(scenario: Scenario, thetas: Array) -> Array:
    """(M, groups, 4): each group's count, and the sum of its attackers' starting positions."""
    start, count = scenario.attacker_start, scenario.attackers
    places = Placement(start, count, scenario.priors).positions(thetas)
    rows = np.pad(places, [(0, 0), (0, 0), (1, 0)], constant_values=1)
    sums = [part.sum(1) for part in np.split(rows, np.cumsum(start.group_sizes(count))[:-1], 1)]
    return np.broadcast_to(np.stack(sums, 1), (len(thetas), len(sums), 4)).astype(np.float32)


def blank_memory(episodes: int) -> Array:
    """Each trace is a fading sum of (1, position) over the attackers that were seen."""
    return np.zeros((episodes, len(_TRACES), 4), np.float32)


class Known(NamedTuple):
    """What the network has beside the observation. Each is None if it has no such input."""

    thetas: Any = None  # These are scaled.
    starts: Any = None
    memory: Any = None


def _with_cues(xp: Any, described: Any, sums: Any) -> tuple[Any, Any]:
    """The description and the directions, with those of cues that are sums (M, cues, 4)."""
    points = sums[..., 1:] / (sums[..., :1] + 1e-3)
    squares = _square(points)
    towards = (points / xp.sqrt(squares + 0.1))[:, None]
    own = _directions(described)
    angles = (towards @ own.mT).reshape(*described.shape[:2], -1)
    sizes = [xp.log(squares[..., 0] + 0.25) / 2 - 1, xp.log(sums[..., 0] + 0.1) / 2]
    described = followed_by(xp, xp.concatenate([described, angles], -1), xp.concatenate(sizes, 1))
    towards = xp.broadcast_to(towards, (*own.shape[:2], *towards.shape[2:]))
    return described, xp.concatenate([own, towards], 2)


def fly(
    xp: Any, layer: Layer, seen: Layout, scenario: Scenario, action: str, known: Known
) -> tuple[Any, Any]:
    """The controls (M, K, 3) and the next memory.

    Only as a "waypoint" action must a target stay in the env's box.
    """
    described = describe(xp, seen, scenario.horizon)
    directions, memory = _directions(described), known.memory
    if known.thetas is not None:
        described = followed_by(xp, described, known.thetas)
    if memory is not None:
        alive = seen.attacker_survival[..., None]
        memory = memory + alive.mT @ xp.concatenate([alive**0, seen.attacker_position], -1)
    if cues := [sums for sums in (known.starts, memory) if sums is not None]:
        described, directions = _with_cues(xp, described, xp.concatenate(cues, 1))
    hidden = embed(layer, described)
    if memory is not None:
        odds = layer("keep", hidden.mean(1)) + xp.asarray(_TRACES, dtype=hidden.dtype)
        memory = memory * (1 + xp.tanh(odds / 2))[..., None] / 2
    waypoints = _waypoints(layer, described, hidden, directions)
    if action == WAYPOINT.name:
        return WAYPOINT.controls(waypoints, seen, scenario), memory
    targets = WAYPOINT_RANGE * waypoints.reshape(seen.defender_position.shape)
    return track(targets, seen, scenario), memory


class Attention(Network):
    name = "attention"
    any_number_of = ("attackers", "defenders")
    reads_destroyed = False

    @property
    def has_memory(self) -> bool:  # type: ignore[override]
        return "keep.weight" in self.weights

    @property
    def told_groups(self) -> int:  # type: ignore[override]
        return max(0, self.width("gates") - VECTORS - self.has_memory * len(_TRACES))

    def layer_sizes(self, scenario: Scenario) -> LayerSizes:
        told = len(self.interface.told)
        groups = len(scenario.attacker_start.groups) if told and self.told_groups else 0
        return layer_sizes(told, self.width("mix"), groups, self.has_memory)

    def act(self, seen: Any, scenario: Scenario, memory: Any) -> tuple[Array, Any]:
        scene = Observation(seen.vector.astype(np.float32), seen.attackers, seen.defenders)
        known = Known(
            self.interface.scaled_thetas(seen, scenario),
            group_starts(scenario, seen.thetas) if self.told_groups else None,
            recalled(memory, blank_memory(len(seen.vector)), seen) if self.has_memory else None,
        )
        return fly(np, self.layer, scene, scenario, self.interface.action, known)
