"""What kernels are given: a scenario's constants, and one thread's scratch memory."""

import math
from typing import Any, NamedTuple

import numpy as np

from swarm_gym._checks import Array
from swarm_gym.scenario import Scenario
from swarm_gym.sim.compiling import inline
from swarm_gym.sim.simd import PACK_BYTES, TILE

# A side's rows: position (3), velocity (3), survival, and survival halfway through attrition.
SIDE_ROWS = 8
SCRATCH_ROWS = 16


class World(NamedTuple):
    attackers: int
    defenders: int
    substeps: int
    step: float
    K1: float
    K2: float
    lambda_D: float
    sigma_D: float
    softening_squared: float
    smoothing: float
    weighted: bool
    sampled: bool
    observation_bound: float
    theta_derivatives: bool = False  # whether the adjoint must fill theta_bar


class Workspace(NamedTuple):
    attackers: Array  # (SIDE_ROWS, padded attackers)
    defenders: Array
    attacker_extra: Array  # the rest of a `Side`
    defender_extra: Array
    scratch: Array  # the swarm model's own rows
    lows: Array  # the low corner of the box around each block of attackers
    highs: Array
    near: Array  # the result of the last range query
    pairs: Array  # two numbers for each pair of an attacker and a member of one block
    contacts: Array  # the defenders that each block is in contact with, one list after another
    contact_ends: Array
    contact_values: Array  # rows with a pack for each contact
    tallies: Array  # a pack of numbers for each defender
    point_tallies: Array  # and a pack of 3-vectors
    leaders: Array  # gain, rest range and cut-off range of each leader
    leader_paths: Array  # (substeps of an episode, 3, leaders)
    fault: Array  # what went wrong in a user's model


class Adjoint(NamedTuple):
    attackers: Array  # derivatives in position, velocity and *log* survival
    defenders: Array
    attacker_extra: Array  # derivatives in acceleration (3), weight and dose
    defender_extra: Array
    attacker_tape: Array  # every substep's opening state
    defender_tape: Array


class Side(NamedTuple):
    """Named rows of one side's arrays. For an `Adjoint`, the derivatives in them."""

    position: Array
    velocity: Array
    survival: Array
    midway: Array
    acceleration: Array
    weight: Array  # multiplies the forces that an agent exerts
    dose: Array  # damage taken, and not yet applied
    presence: Array  # 1, or 0 in the padding
    luck: Array  # under `sampled` coupling, an agent is destroyed when this falls to 1


@inline
def side(rows: Array, extra: Array) -> Side:
    return Side(
        rows[0:3], rows[3:6], rows[6], rows[7], extra[0:3], extra[3], extra[4], extra[5], extra[6]
    )


def make_world(scenario: Scenario, smoothing: float = 0.0) -> World:
    constants = scenario.constants
    return World(
        scenario.attackers,
        scenario.defenders,
        scenario.substeps,
        1 / scenario.substeps,
        constants.K1,
        constants.K2,
        constants.lambda_D,
        constants.sigma_D,
        constants.softening**2,
        max(constants.ramp, float(smoothing)),
        scenario.coupling != "decoupled",
        scenario.coupling == "sampled",
        _observation_bound(scenario),
    )


def _observation_bound(scenario: Scenario) -> float:
    """Ten times as far as an agent cruises from the HVU, rounded up to a power of ten."""
    extent = max(
        np.abs(scenario.attacker_start.place("attackers", scenario.attackers)).max(),
        np.abs(scenario.defender_start.place("defenders", scenario.defenders)).max(),
    )
    reach = extent + scenario.horizon * max(1, scenario.constants.K1 / scenario.constants.K2)
    return 10.0 ** max(3, math.ceil(math.log10(10 * reach)))


def _aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 2 * 64, np.uint8)  # own cache lines, so threads never share one
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def make_workspace(scenario: Scenario, dtype: Any) -> Workspace:
    lanes = PACK_BYTES // np.dtype(dtype).itemsize
    counts = scenario.attackers, scenario.defenders
    widths = [math.ceil(count / lanes) * lanes for count in counts]
    blocks = widths[0] // lanes
    extras = [_aligned((SIDE_ROWS, width), dtype) for width in widths]
    for extra, count in zip(extras, counts, strict=True):
        side(extra, extra).presence[:count] = 1

    midpoints = (np.arange(scenario.horizon * scenario.substeps) + 0.5) / scenario.substeps
    paths = np.zeros((len(midpoints), 3, len(scenario.leaders)), dtype)
    for column, leader in enumerate(scenario.leaders):
        paths[:, :, column] = leader.position_at(midpoints)
    leaders = [(each.gain, each.rest_range, each.cutoff_range) for each in scenario.leaders]

    return Workspace(
        attackers=_aligned((SIDE_ROWS, widths[0]), dtype),
        defenders=_aligned((SIDE_ROWS, widths[1]), dtype),
        attacker_extra=extras[0],
        defender_extra=extras[1],
        scratch=_aligned((SCRATCH_ROWS, widths[0]), dtype),
        lows=_aligned((3, math.ceil(blocks / lanes) * lanes), dtype),
        highs=_aligned((3, math.ceil(blocks / lanes) * lanes), dtype),
        near=_aligned((blocks,), np.int64),
        pairs=_aligned((2, lanes * widths[0]), dtype),
        contacts=_aligned((scenario.defenders * blocks,), np.int64),
        contact_ends=_aligned((blocks + 1,), np.int64),
        contact_values=_aligned((5, (scenario.defenders * blocks + TILE) * lanes), dtype),
        tallies=_aligned((widths[1] * lanes,), dtype),
        point_tallies=_aligned((3, widths[1] * lanes), dtype),
        leaders=np.array(leaders, np.float64).reshape(-1, 3),
        leader_paths=paths,
        fault=np.zeros(2 + len(scenario.prior)),
    )


def make_adjoint(scenario: Scenario, work: Workspace) -> Adjoint:
    length = scenario.horizon * scenario.substeps + 1
    shapes = work.attackers.shape, work.defenders.shape
    tapes = [(length, *shape) for shape in shapes]
    return Adjoint(*(_aligned(shape, work.attackers.dtype) for shape in (*shapes, *shapes, *tapes)))
