"""What kernels are given: a scenario's constants, and one thread's scratch memory."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.constants import defender_speed
from swarm_gym.scenario.models import constant_priors, parameters_of
from swarm_gym.scenario.starts import is_start_parameter
from swarm_gym.sim.compiling.records import Record
from swarm_gym.sim.simd.pack import PACK_BYTES, RUN, padded

# A side's rows follow its position (3) and velocity (3), and are named as in `Side`. A side that
# one hit destroys has only the first two, since its survival is the chance of being unhit.
UNHIT, MIDWAY, SURVIVAL, DAMAGE, EARLIER_DAMAGE = range(6, 11)
SIDE_ROWS = MIDWAY + 1
SCRATCH_ROWS = 32
MAX_TAPE_BYTES = 4 * 2**30
# A side's counts: how many of its first columns can harm or be harmed, how many push the others,
# and how many are moved.
LIVING, PUSHING, MOVING = range(3)
# A kernel's θ has the swarm model's parameters and then these, be they hidden or constant.
LAMBDA_A, SIGMA_A, K1, K2, LAMBDA_D, SIGMA_D = range(-6, 0)


@dataclass(frozen=True)
class World(Record):
    attackers: int
    defenders: int
    substeps: int
    step: float
    defender_thrust: float
    defender_drag: float
    attacker_hits: int
    defender_hits: int
    hvu_hits: int
    softening_squared: float
    smoothing: float
    weighted: bool
    sampled: bool
    observation_bound: float
    moves_destroyed: bool = True  # If not, a destroyed attacker's motion means nothing.
    theta_derivatives: bool = False  # If so, the adjoint must find the derivatives in θ.
    costate_cap: float = 0.0  # These two are those of `BackwardModel`.
    skipped_share: float = 0.0

    def divided(self, substeps: int) -> "World":
        """The same world, with a step made of this many substeps."""
        if substeps == self.substeps:
            return self
        return replace(self, substeps=substeps, step=self.step * self.substeps / substeps)


@dataclass(frozen=True)
class BackwardModel:
    """How the adjoint departs from the model that ran forward. Zeros leave it exact."""

    softening: float = 0.0  # The scenario's own is raised to at least this.
    ramp: float = 0.0  # So is its ramp.
    # This limits the norm of the positions' costate, per unit of the HVU's damage to come.
    costate_cap: float = 0.0
    # The last steps, with less than this share of that damage, get no costate.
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

    hits: int
    survival_row: int
    order: Array  # This has the agent of each column.
    counts: Array
    state: Array  # This holds the next seven as one array.
    position: Array
    velocity: Array
    unhit: Array  # This is the chance of no hit so far. Its derivative is in its *logarithm*.
    midway: Array  # This is the survival halfway through attrition.
    survival: Array
    damage: Array  # With one hit, these two are not kept.
    earlier_damage: Array  # This is the damage before the last dose.
    acceleration: Array
    weight: Array  # It multiplies the forces that an agent exerts.
    dose: Array  # This damage is taken, and not yet applied.
    presence: Array  # 1, or 0 in the padding
    luck: Array  # Under `sampled` coupling, an agent is destroyed when this falls to 1.


@dataclass(frozen=True, eq=False)
class Workspace(Record):
    theta: Array  # It is that of the episode that is being run.
    swarm: Side
    team: Side
    scratch: Array  # The swarm model may use these rows as it likes.
    lows: Array  # These are the corners of the box around each block of attackers.
    highs: Array
    near: Array  # The last range query leaves its result here.
    pairs: Array  # It has two numbers for each pair of an attacker and a member of one block.
    contacts: Array  # It lists the defenders in contact with each block, one block after another.
    contact_ends: Array
    contact_squares: Array  # It has a pack of squared distances for each contact.
    contact_values: Array  # Its rows have room for functions of those, and their derivatives.
    block_values: Array  # Its rows have a pack for each block.
    tallies: Array  # It has a pack of numbers for each defender.
    point_tallies: Array  # It has a pack of 3-vectors for each defender.
    hvu_velocity: Array  # (3, 1)
    leaders: Array  # Each row is a leader's gain, rest range and cut-off range.
    leader_paths: Array  # (substeps of an episode, 3, leaders)
    fault: Array  # A custom model notes here what went wrong.


@dataclass(frozen=True, eq=False)
class Adjoint(Record):
    """The derivatives in a workspace's θ and sides, and tapes of the forward pass."""

    theta: Array
    swarm: Side
    team: Side
    swarm_tape: Array  # The tapes hold every substep's opening state.
    team_tape: Array
    order_tape: Array  # These two hold the swarm's at each step.
    count_tape: Array
    contact_tape: Array  # This says whether the sides met in each substep.
    damage_tape: Array  # This holds what each substep added to the HVU's.


def make_world(scenario: Scenario, smoothing: float = 0.0) -> World:
    constants = scenario.constants
    return World(
        scenario.attackers,
        scenario.defenders,
        scenario.substeps,
        1 / scenario.substeps,
        constants.defender_thrust,
        constants.defender_drag,
        constants.attacker_hits,
        constants.defender_hits,
        constants.hvu_hits,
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
    laws = constant_priors(scenario.model, scenario.constants, scenario.priors)
    speeds = (
        1,
        laws["K1"].high / laws["K2"].low,
        defender_speed(scenario.constants, scenario.horizon),
    )
    reach = extent + scenario.horizon * (max(speeds) + math.hypot(*scenario.hvu_velocity))
    return 10.0 ** max(3, math.ceil(math.log10(10 * reach)))


def kernel_theta(scenario: Scenario) -> tuple[Array, Array]:
    """A kernel's θ with the constants in place, and where the prior's parameters go in it."""
    always = list(parameters_of(scenario.model))
    constants = constant_priors(scenario.model, scenario.constants, scenario.priors).nominal
    names = [*always, *constants]
    columns = [names.index(name) for name in scenario.prior if not is_start_parameter(name)]
    return np.array([*np.zeros(len(always)), *constants.values()]), np.array(columns)


def _aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    # With cache lines to itself, it is never shared between threads.
    raw = np.zeros(size + 2 * 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _make_side(count: int, dtype: Any, hits: int = 1) -> Side:
    rows = SIDE_ROWS if hits == 1 else EARLIER_DAMAGE + 1
    state, extra = _aligned((2, rows, padded(count, dtype)), dtype)
    survival_row = UNHIT if hits == 1 else SURVIVAL
    side = Side(
        hits,
        survival_row,
        np.arange(count),
        np.full(3, count),
        state,
        position=state[0:3],
        velocity=state[3:6],
        unhit=state[UNHIT],
        midway=state[MIDWAY],
        survival=state[survival_row],
        damage=state[-2],
        earlier_damage=state[-1],
        acceleration=extra[0:3],
        weight=extra[3],
        dose=extra[4],
        presence=extra[5],
        luck=extra[6],
    )
    side.presence[:count] = 1
    return side


def make_workspace(scenario: Scenario, dtype: Any, substeps: int) -> Workspace:
    lanes = PACK_BYTES // np.dtype(dtype).itemsize
    swarm_width = padded(scenario.attackers, dtype)
    team_width = padded(scenario.defenders, dtype)
    blocks = swarm_width // lanes
    theta = _aligned(kernel_theta(scenario)[0].shape, np.float64)
    contact_rows = _aligned((5, (scenario.defenders * blocks + RUN) * lanes), dtype)

    midpoints = (np.arange(scenario.horizon * substeps) + 0.5) / substeps
    paths = np.zeros((len(midpoints), 3, len(scenario.leaders)), dtype)
    for column, leader in enumerate(scenario.leaders):
        paths[:, :, column] = leader.position_at(midpoints)
    leaders = [(each.gain, each.rest_range, each.cutoff_range) for each in scenario.leaders]

    return Workspace(
        theta=theta,
        swarm=_make_side(scenario.attackers, dtype, scenario.constants.attacker_hits),
        team=_make_side(scenario.defenders, dtype, scenario.constants.defender_hits),
        scratch=_aligned((SCRATCH_ROWS, swarm_width), dtype),
        lows=_aligned((3, padded(blocks, dtype)), dtype),
        highs=_aligned((3, padded(blocks, dtype)), dtype),
        near=_aligned((blocks,), np.int64),
        pairs=_aligned((2, lanes * (swarm_width + RUN)), dtype),
        contacts=_aligned((scenario.defenders * blocks,), np.int64),
        contact_ends=_aligned((blocks + 1,), np.int64),
        contact_squares=contact_rows[0],
        contact_values=contact_rows[1:],
        block_values=_aligned((2, max(swarm_width, team_width) + RUN * lanes), dtype),
        tallies=_aligned((team_width * lanes,), dtype),
        point_tallies=_aligned((3, team_width * lanes), dtype),
        hvu_velocity=np.array(scenario.hvu_velocity, dtype).reshape(3, 1),
        leaders=np.array(leaders, np.float64).reshape(-1, 3),
        leader_paths=paths,
        fault=np.zeros(2 + len(theta)),
    )


def make_adjoint(scenario: Scenario, work: Workspace) -> Adjoint:
    ticks = len(work.leader_paths)
    swarm, team = work.swarm.state, work.team.state
    size = ticks * (swarm.nbytes + team.nbytes)
    if size > MAX_TAPE_BYTES:
        raise ValueError(
            f"A gradient over {ticks:,} substeps needs {size / 2**30:.1f} GiB for each thread, "
            f"past the limit of {MAX_TAPE_BYTES >> 30}. Use fewer agents, a shorter horizon, or "
            "weaker forces and a longer step."
        )
    return Adjoint(
        _aligned(work.theta.shape, np.float64),
        _make_side(scenario.attackers, swarm.dtype),
        _make_side(scenario.defenders, swarm.dtype),
        _aligned((ticks + 1, *swarm.shape), swarm.dtype),
        _aligned((ticks + 1, *team.shape), swarm.dtype),
        np.zeros((scenario.horizon, scenario.attackers), np.int64),
        np.zeros((scenario.horizon, 3), np.int64),
        np.zeros(ticks, np.int64),
        _aligned((ticks,), np.float64),
    )
