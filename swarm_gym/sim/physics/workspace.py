"""What kernels are given: a scenario's constants, and one thread's scratch memory."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from swarm_gym._checks import Array
from swarm_gym.scenario import Scenario
from swarm_gym.sim.compiling.records import Record
from swarm_gym.sim.simd import PACK_BYTES, RUN

# A side's rows: position (3), velocity (3), survival, and survival halfway through attrition.
SIDE_ROWS = 8
SCRATCH_ROWS = 16


@dataclass(frozen=True)
class World(Record):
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
    theta_derivatives: bool = False  # If so, the adjoint must fill theta_grad.
    costate_cap: float = 0.0  # These two are those of `BackwardModel`.
    skipped_share: float = 0.0


@dataclass(frozen=True)
class BackwardModel:
    """How the adjoint departs from the model that ran forward. Zeros leave it exact."""

    softening: float = 0.0  # The scenario's own is raised to at least this.
    ramp: float = 0.0  # So is its ramp.
    # This limits the norm of the positions' costate, per unit of hazard to come.
    costate_cap: float = 0.0
    # The last steps, with less than this share of the hazard, get no costate.
    skipped_share: float = 0.0

    def applied_to(self, world: World) -> World:
        return replace(
            world,
            softening_squared=max(world.softening_squared, self.softening**2),
            smoothing=max(world.smoothing, self.ramp),
            costate_cap=float(self.costate_cap),
            skipped_share=float(self.skipped_share),
        )


EXACT = BackwardModel()


@dataclass(frozen=True, eq=False)
class Side(Record):
    """One side's rows, with a column for each agent. For an `Adjoint`, the derivatives in them."""

    state: Array  # This holds the next four as one array.
    position: Array
    velocity: Array
    survival: Array  # Its derivative is in *log* survival.
    midway: Array  # This is the survival halfway through attrition.
    acceleration: Array
    weight: Array  # It multiplies the forces that an agent exerts.
    dose: Array  # This damage is taken, and not yet applied.
    presence: Array  # 1, or 0 in the padding
    luck: Array  # Under `sampled` coupling, an agent is destroyed when this falls to 1.


@dataclass(frozen=True, eq=False)
class Workspace(Record):
    swarm: Side
    team: Side
    scratch: Array  # The swarm model may use these rows as it likes.
    lows: Array  # These are the corners of the box around each block of attackers.
    highs: Array
    near: Array  # The last range query leaves its result here.
    pairs: Array  # It has two numbers for each pair of an attacker and a member of one block.
    contacts: Array  # It lists the defenders in contact with each block, one block after another.
    contact_ends: Array
    contact_values: Array  # Its rows have a pack for each contact.
    block_values: Array  # Its rows have a pack for each block.
    tallies: Array  # It has a pack of numbers for each defender.
    point_tallies: Array  # It has a pack of 3-vectors for each defender.
    leaders: Array  # Each row is a leader's gain, rest range and cut-off range.
    leader_paths: Array  # (substeps of an episode, 3, leaders)
    fault: Array  # A custom model notes here what went wrong.


@dataclass(frozen=True, eq=False)
class Adjoint(Record):
    swarm: Side
    team: Side
    swarm_tape: Array  # The tapes hold every substep's opening state.
    team_tape: Array
    hazard_tape: Array  # This holds what each substep added.


def make_world(scenario: Scenario, smoothing: float = 0.0) -> World:
    constants = scenario.constants
    return World(
        scenario.attackers,
        scenario.defenders,
        scenario.substeps,
        1 / scenario.substeps,
        float(constants.K1),
        float(constants.K2),
        float(constants.lambda_D),
        float(constants.sigma_D),
        float(constants.softening**2),
        float(max(constants.ramp, smoothing)),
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
    # With cache lines to itself, it is never shared between threads.
    raw = np.zeros(size + 2 * 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _make_side(count: int, width: int, dtype: Any) -> Side:
    state, extra = _aligned((2, SIDE_ROWS, width), dtype)
    side = Side(state, state[0:3], state[3:6], state[6], state[7], extra[0:3], *extra[3:7])
    side.presence[:count] = 1
    return side


def make_workspace(scenario: Scenario, dtype: Any) -> Workspace:
    lanes = PACK_BYTES // np.dtype(dtype).itemsize
    counts = scenario.attackers, scenario.defenders
    widths = [math.ceil(count / lanes) * lanes for count in counts]
    blocks = widths[0] // lanes

    midpoints = (np.arange(scenario.horizon * scenario.substeps) + 0.5) / scenario.substeps
    paths = np.zeros((len(midpoints), 3, len(scenario.leaders)), dtype)
    for column, leader in enumerate(scenario.leaders):
        paths[:, :, column] = leader.position_at(midpoints)
    leaders = [(each.gain, each.rest_range, each.cutoff_range) for each in scenario.leaders]

    return Workspace(
        swarm=_make_side(scenario.attackers, widths[0], dtype),
        team=_make_side(scenario.defenders, widths[1], dtype),
        scratch=_aligned((SCRATCH_ROWS, widths[0]), dtype),
        lows=_aligned((3, math.ceil(blocks / lanes) * lanes), dtype),
        highs=_aligned((3, math.ceil(blocks / lanes) * lanes), dtype),
        near=_aligned((blocks,), np.int64),
        pairs=_aligned((2, lanes * (widths[0] + RUN)), dtype),
        contacts=_aligned((scenario.defenders * blocks,), np.int64),
        contact_ends=_aligned((blocks + 1,), np.int64),
        contact_values=_aligned((5, (scenario.defenders * blocks + RUN) * lanes), dtype),
        block_values=_aligned((2, max(widths) + RUN * lanes), dtype),
        tallies=_aligned((widths[1] * lanes,), dtype),
        point_tallies=_aligned((3, widths[1] * lanes), dtype),
        leaders=np.array(leaders, np.float64).reshape(-1, 3),
        leader_paths=paths,
        fault=np.zeros(2 + len(scenario.prior)),
    )


def make_adjoint(scenario: Scenario, work: Workspace) -> Adjoint:
    length = scenario.horizon * scenario.substeps + 1
    swarm, team = work.swarm.state, work.team.state
    return Adjoint(
        _make_side(0, swarm.shape[1], swarm.dtype),
        _make_side(0, team.shape[1], swarm.dtype),
        _aligned((length, *swarm.shape), swarm.dtype),
        _aligned((length, *team.shape), swarm.dtype),
        _aligned((length,), np.float64),
    )
