"""A compact summary of default observations that ignores the attackers' order and count.

A row holds DEFENDER_FEATURES numbers for each defender, then GLOBAL_FEATURES. All are of order 1.
`rl/autograd/features.py` has the same formulas for autograd.
"""

import math

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import EntryPoint, inline, kernel
from swarm_gym.sim.kernels.packing import side_size, unpack_side
from swarm_gym.sim.physics.special import tail
from swarm_gym.sim.physics.workspace import SIDE_ROWS
from swarm_gym.sim.simd.arithmetic import dot, rsqrt, total
from swarm_gym.sim.simd.memory import add_total, lanes, load, splat, zeros
from swarm_gym.sim.simd.pack import Pack, padded
from swarm_gym.sim.state import HVU_SURVIVAL, TIME, Observation
from swarm_gym.sim.threads import Tickets, share_out, take_ticket

DEFENDER_FEATURES = 27
GLOBAL_FEATURES = 18
FEATURE_BOUND = 10.0
LENGTH = 3.0
TINY = 1e-12


def feature_count(defenders: int) -> int:
    return DEFENDER_FEATURES * defenders + GLOBAL_FEATURES


@inline
def closeness(square: Pack, scale: float) -> Pack:
    """(1 + r²/scale²)^-4."""
    falloff = 1.0 / (1.0 + square * (1 / scale**2))
    falloff *= falloff
    return falloff * falloff


@inline
def _log_scale(value: float, floor: float) -> float:
    """Maps 0 to 0 and 1 to about 2, evenly over the decades above `floor`."""
    return 2 * math.log(1 + max(value, 0.0) / floor) / -math.log(floor)


@inline
def put_vector(column: Array, first: int, sums: Pack, divisor: float) -> None:
    add_total(column[first : first + 3], 0, sums * (1 / divisor))


@kernel
def _describe_defender(swarm: Array, count: int, team: Array, k: int, out: Array) -> None:
    defender = splat(team[0:3], k)
    column = out.reshape(len(out), 1)
    for axis in range(3):
        out[axis] = team[axis, k] / LENGTH
        out[3 + axis] = team[3 + axis, k]
    out[6] = team[6, k]
    out[7] = _log_scale(1 - team[6, k], 1e-5)
    out[8] = math.sqrt(out[0] ** 2 + out[1] ** 2 + out[2] ** 2)

    near_offset = near_velocity = far_offset = threat_offset = zeros(swarm[0:3])
    near_mass = near_square = far_mass = threat_mass = zeros(swarm[6])
    for j in range(0, count, lanes(swarm)):
        position = load(swarm[0:3], j)
        alive = load(swarm[6], j)
        offset = position - defender
        square = dot(offset, offset)
        near, far = alive * closeness(square, 2.0), alive * closeness(square, 6.0)
        threat = far * closeness(dot(position, position), 2.0)
        near_mass += near
        near_square += near * square
        near_offset += near * offset
        near_velocity += near * load(swarm[3:6], j)
        far_mass += far
        far_offset += far * offset
        threat_mass += threat
        threat_offset += threat * offset
    near_total, far_total = total(near_mass) + TINY, total(far_mass) + TINY
    out[9] = _log_scale(near_total / count, 1e-4)
    out[10] = math.sqrt(total(near_square) / near_total) / LENGTH
    put_vector(column, 11, near_offset, near_total * LENGTH)
    put_vector(column, 14, near_velocity, near_total)
    out[17] = _log_scale(far_total / count, 1e-3)
    put_vector(column, 18, far_offset, far_total * LENGTH)
    put_vector(column, 21, threat_offset, (total(threat_mass) + TINY) * LENGTH)

    crowding = zeros(team[0:3])
    for j in range(0, team.shape[1], lanes(team)):
        offset = load(team[0:3], j) - defender
        crowding += load(team[6], j) * closeness(dot(offset, offset), 3.0) * offset
    put_vector(column, 24, crowding, 2.0)


@inline
def _crowding(swarm: Array, position: Pack, first: int, end: int) -> tuple[Pack, Pack]:
    """How close some attackers are to each of a block, on two scales."""
    tight = loose = zeros(swarm[6])
    for i in range(first, end):
        offset = position - splat(swarm[0:3], i)
        alive = splat(swarm[6], i)
        apart = dot(offset, offset)
        tight += alive * closeness(apart, 1.0)
        loose += alive * closeness(apart, 3.0)
    return tight, loose


@kernel
def _describe_swarm(swarm: Array, count: int, out: Array) -> None:
    centre = threat_centre = zeros(swarm[0:3])
    mass = radii = squares = closing = speeds = threats = tight = loose = zeros(swarm[6])
    for j in range(0, count, lanes(swarm)):
        position = load(swarm[0:3], j)
        velocity = load(swarm[3:6], j)
        alive = load(swarm[6], j)
        square = dot(position, position)
        inverse = rsqrt(square + 1e-6)
        threat = alive * tail(square * 0.4)
        mass += alive
        centre += alive * position
        radii += alive * square * inverse
        squares += alive * square
        closing += alive * dot(position, velocity) * inverse
        speeds += alive * dot(velocity, velocity)
        threats += threat
        threat_centre += threat * position
        # A pair from two blocks is met once, and counts for both of its orders.
        tight_before, loose_before = _crowding(swarm, position, 0, j)
        tight_within, loose_within = _crowding(swarm, position, j, min(j + lanes(swarm), count))
        tight += alive * (2.0 * tight_before + tight_within)
        loose += alive * (2.0 * loose_before + loose_within)
    alive_total = total(mass) + TINY
    column = out.reshape(len(out), 1)
    radius = total(radii) / alive_total
    out[0] = alive_total / count
    out[1] = radius / (2 * LENGTH)
    out[2] = 2 * math.sqrt(max(total(squares) / alive_total - radius**2, 0.0) + 1e-2)
    out[3] = total(closing) / alive_total
    out[4] = math.sqrt(total(speeds) / alive_total)
    out[5] = math.log(total(tight) / alive_total**2 + 1e-4) + 3
    out[6] = math.log(total(loose) / alive_total**2 + 1e-4) + 2
    out[7] = _log_scale(total(threats) / count, 1e-7)
    put_vector(column, 8, centre, alive_total * LENGTH)
    put_vector(column, 11, threat_centre, (total(threats) + 1e-7 * count) * LENGTH)


def _describe(
    seen: Array,
    agents: Array,
    attackers: int,
    defenders: int,
    horizon: int,
    swarm: Array,
    team: Array,
    features: Array,
    tickets: Tickets,
) -> None:
    while True:
        row = take_ticket(tickets)
        if row < 0:
            return
        unpack_side(seen[row], agents[:attackers], swarm)
        unpack_side(seen[row, side_size(attackers) :], agents[:defenders], team)
        shared = features[row, DEFENDER_FEATURES * defenders :]
        for k in range(defenders):
            _describe_defender(swarm, attackers, team, k, features[row, DEFENDER_FEATURES * k :])
            shared[14] += team[6, k] / defenders
        _describe_swarm(swarm, attackers, shared)
        shared[15] = seen[row, HVU_SURVIVAL]
        shared[16] = _log_scale(1 - seen[row, HVU_SURVIVAL], 1e-6)
        shared[17] = seen[row, TIME] / horizon


_kernel = EntryPoint(_describe, "features")


def features_of(seen: Observation, horizon: int) -> Array:
    """The features (..., feature_count) of observations (..., size)."""
    rows = np.array(seen.vector, np.float32, order="C").reshape(-1, seen.vector.shape[-1])
    features = np.zeros((len(rows), feature_count(seen.defenders)), np.float32)
    counts = (seen.attackers, seen.defenders)

    def run(tickets: Tickets) -> None:
        sides = [np.empty((SIDE_ROWS, padded(n, np.float32)), np.float32) for n in counts]
        _kernel(rows, np.arange(max(counts)), *counts, horizon, *sides, features, tickets)

    share_out(run, np.arange(len(rows)), len(rows) // 32)
    return features.clip(-FEATURE_BOUND, FEATURE_BOUND).reshape(*seen.vector.shape[:-1], -1)
