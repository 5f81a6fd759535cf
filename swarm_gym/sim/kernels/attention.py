"""The attention network's sums over the swarm, which pass over destroyed attackers.

`_attend_to_swarm` in `policies/learned/attention.py` has the same formulas for any array or tensor.
"""

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import EntryPoint, inline, kernel
from swarm_gym.sim.kernels.features import TINY, closeness, put_vector
from swarm_gym.sim.kernels.packing import read_point, side_offsets, side_size, unpack_side
from swarm_gym.sim.physics.workspace import SIDE_ROWS
from swarm_gym.sim.simd.arithmetic import dot, total
from swarm_gym.sim.simd.memory import lanes, load, splat, store, zeros
from swarm_gym.sim.simd.pack import Pack, padded
from swarm_gym.sim.state import Layout

CLOSE = 2.5
WIDE = 6.0
SUMS = 24
# The swarm's rows follow its position and velocity. Each of the last three weighs an attacker.
_ALIVE, _IN_ZONE, _THREAT, _UNOPPOSED = range(6, 10)


@kernel
def _unpack_living(flat: Array, count: int, swarm: Array) -> int:
    velocities, survivals = side_offsets(count)
    living = 0
    for agent in range(count):
        read_point(flat, 3 * agent, swarm, 0, living)
        read_point(flat, velocities + 3 * agent, swarm, 3, living)
        swarm[_ALIVE, living] = flat[survivals + agent]
        living += flat[survivals + agent] != 0
    for i in range(living, swarm.shape[1]):
        swarm[_ALIVE, i] = 0
    return living


@kernel
def _weigh(swarm: Array, living: int, team: Array, defenders: int) -> float:
    """Return the whole threat."""
    threats = zeros(swarm[0])
    for j in range(0, living, lanes(swarm)):
        position = load(swarm[0:3], j)
        cover = zeros(swarm[0]) + TINY
        for k in range(defenders):
            offset = position - splat(team[0:3], k)
            cover += splat(team[6], k) * closeness(dot(offset, offset), CLOSE)
        alive = load(swarm[_ALIVE], j)
        threat = closeness(dot(position, position), CLOSE)
        urgency = alive * closeness(dot(position, position), WIDE)
        store(swarm[_IN_ZONE], j, urgency / cover)
        store(swarm[_THREAT], j, alive * threat)
        store(swarm[_UNOPPOSED], j, urgency * threat / (cover + threat))
        threats += alive * threat
    return total(threats)


@inline
def _add_way(sums: tuple[Pack, Pack], weight: Pack, position: Pack) -> tuple[Pack, Pack]:
    return sums[0] + weight, sums[1] + weight * position


@kernel
def _attend(swarm: Array, living: int, defender: Pack, out: Array) -> None:
    near = in_zone = far = threat = unopposed = motion = zeros(swarm[0]), zeros(swarm[0:3])
    for j in range(0, living, lanes(swarm)):
        position = load(swarm[0:3], j)
        alive = load(swarm[_ALIVE], j)
        square = dot(position - defender, position - defender)
        close, wide = closeness(square, CLOSE), closeness(square, WIDE)
        near = _add_way(near, close * alive, position)
        in_zone = _add_way(in_zone, close * load(swarm[_IN_ZONE], j), position)
        far = _add_way(far, wide * alive, position)
        threat = _add_way(threat, wide * load(swarm[_THREAT], j), position)
        unopposed = _add_way(unopposed, wide * load(swarm[_UNOPPOSED], j), position)
        squares = motion[0] + close * alive * dot(position, position)
        motion = squares, motion[1] + close * alive * load(swarm[3:6], j)
    for way, (number, vector) in enumerate((near, in_zone, far, threat, unopposed, motion)):
        out[4 * way] = total(number)
        put_vector(out.reshape(len(out), 1), 4 * way + 1, vector, 1.0)


def _attend_all(
    seen: Array,
    attackers: int,
    order: Array,
    swarm: Array,
    team: Array,
    sums: Array,
    threats: Array,
) -> None:
    for row in range(len(seen)):
        living = _unpack_living(seen[row], attackers, swarm)
        unpack_side(seen[row, side_size(attackers) :], order, team)
        threats[row] = _weigh(swarm, living, team, len(order))
        for k in range(len(order)):
            _attend(swarm, living, splat(team[0:3], k), sums[row, k])


_kernel = EntryPoint(_attend_all, "attention")


def attend_to_swarm(seen: Layout) -> tuple[Array, Array]:
    """From float32 observations (M, size): the sums (M, K, SUMS), and the whole threat (M,)."""
    swarm = np.zeros((_UNOPPOSED + 1, padded(seen.attackers, np.float32)), np.float32)
    team = np.zeros((SIDE_ROWS, padded(seen.defenders, np.float32)), np.float32)
    sums = np.zeros((len(seen.vector), seen.defenders, SUMS), np.float32)
    threats = np.zeros(len(seen.vector), np.float32)
    rows = np.ascontiguousarray(seen.vector)
    _kernel(rows, seen.attackers, np.arange(seen.defenders), swarm, team, sums, threats)
    return sums, threats
