"""A scenario bound to its kernels: the one door to the physics for envs, solvers and evaluators."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from swarm_gym.common.checks import Array, one_of
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.scenario import weighted_twin
from swarm_gym.scenario.starts import Placement
from swarm_gym.sim.hits import Hits, draw_luck, hazard_derivative, hazard_of
from swarm_gym.sim.kernels.episodes import kernels_for
from swarm_gym.sim.physics.workspace import (
    EXACT,
    BackwardModel,
    World,
    kernel_theta,
    make_adjoint,
    make_workspace,
    make_world,
)
from swarm_gym.sim.state import (
    HVU_DAMAGE,
    TIME,
    Layout,
    Observation,
    State,
    state_size,
    survival_entries,
)
from swarm_gym.sim.threads import Tickets, all_tickets, num_threads, share_out

PRECISIONS = ("float64", "float32")

# Work is counted in agent pairs times substeps. A thread pays off above the first figure, and a
# kernel call stays under the second, so that Ctrl-C is heard within a second.
_WORK_PER_THREAD = 5e5
_WORK_PER_CALL = 4e8
_WORK_BESIDE_PAIRS = 400  # A substep of any swarm costs this, however small the swarm is.
_REMEMBERED_THETAS = 2**16  # The largest batch of envs asks for this many at every step.
_NO_OBSERVATIONS = np.zeros((0, 0), np.float32)
_OF_HVU_DAMAGE = np.zeros((0, 0))


@dataclass(frozen=True)
class Derivatives:
    """The hazard that M runs add, and its derivatives."""

    hazard: Array
    controls: Array  # (M, steps, K, 3)
    theta: Array  # (M, parameters), or no columns if not asked for
    costates: Array  # (M, steps, state size) at the start of each step, if asked for


class Cotangents(NamedTuple):
    """The derivatives of some number in what M runs were given."""

    states: Array  # (M, state size)
    controls: Array  # (M, steps, K, 3)
    theta: Array  # (M, parameters)


class _Scratch(threading.local):
    """Each thread's memory, by the number of substeps."""

    def __init__(self, scenario: Scenario, precision: str) -> None:
        self.workspace = workspace = cache(partial(make_workspace, scenario, precision))
        self.adjoint = cache(lambda substeps: make_adjoint(scenario, workspace(substeps)))


class Simulator:
    """θ is a row in the order of the scenario's prior. Inputs are trusted to be valid.

    Each episode gets the substeps that its own θ needs, whatever else is in its batch.

    `smoothing` widens the scenario's ramps at range cut-offs to at least that width. `backward`
    changes the derivatives alone. Without `moves_destroyed`, the states that it reaches say nothing
    of where destroyed attackers are, which saves time. Hazards are the same either way.
    """

    def __init__(
        self,
        scenario: Scenario,
        precision: str = "float64",
        smoothing: float = 0.0,
        backward: BackwardModel = EXACT,
        moves_destroyed: bool = True,
    ) -> None:
        self.scenario = scenario
        self.precision = one_of("precision", precision, PRECISIONS)
        self.world = replace(make_world(scenario, smoothing), moves_destroyed=moves_destroyed)
        self._hazard_world = replace(self.world, moves_destroyed=False)
        self.backward = backward
        self._backward_world = backward.applied_to(self.world)
        self.size = state_size(scenario.attackers, scenario.defenders)
        self._forward, self._forward_and_back = kernels_for(scenario, precision)
        self.hits = Hits.of(scenario)
        self._kernel_theta, self._columns = kernel_theta(scenario)
        pairs = (scenario.attackers + scenario.defenders) ** 2 / 2
        self._substep_work = pairs + _WORK_BESIDE_PAIRS
        self._low, self._high = np.transpose(
            [(law.low, law.high) for law in scenario.priors.values()]
        )
        self._substeps_outside = lru_cache(_REMEMBERED_THETAS)(partial(_substeps_for, scenario))
        self._last_groups: tuple[bytes, dict[int, Array]] = b"", {}
        self._dtype = np.dtype(precision)
        self._scratch = _Scratch(scenario, precision)
        self._start = start = Layout(np.zeros(self.size), scenario.attackers, scenario.defenders)
        self.placement = Placement(scenario.attacker_start, scenario.attackers, scenario.priors)
        start.attacker_position[:] = self.placement.offsets
        start.defender_position[:] = scenario.defender_start.place("defenders", scenario.defenders)
        start.attacker_survival[:] = start.defender_survival[:] = 1

    def __reduce__(self) -> tuple[Any, ...]:
        world = self.world
        settings = self.precision, world.smoothing, self.backward, world.moves_destroyed
        return simulator_for, (self.scenario, *settings)

    def view(self, states: Array) -> State:
        return State(states, self.scenario.attackers, self.scenario.defenders, _hits=self.hits)

    def start(self, thetas: Array) -> Array:
        states = self._start.vector[None].astype(self._dtype).repeat(len(thetas), 0)
        if self.placement.varies:
            self.view(states).attacker_position[:] = self.placement.positions(thetas)
        return states

    def observe(self, states: Array) -> Observation:
        """What an env with no sensor shows of `states` (..., size)."""
        rows = np.array(states, self.precision, order="C").reshape(-1, self.size)
        observations = np.empty(rows.shape, np.float32)
        # A run of no steps only fills the observations, so it uses neither θ nor luck.
        thetas, luck = np.empty((len(rows), 0)), np.empty((len(rows), 0), self._dtype)
        no_steps = np.empty((1, 0, self.scenario.defenders, 3))
        work = self._scratch.workspace(self.world.substeps)
        tickets = all_tickets(np.arange(len(rows)))
        self._forward(self.world, work, thetas, no_steps, rows, luck, observations, tickets)
        counts = self.scenario.attackers, self.scenario.defenders
        return Observation(observations.reshape(states.shape), *counts)

    def draw_luck(
        self, generators: Sequence[np.random.Generator], states: Array | None = None
    ) -> Array:
        """The draws that decide when each agent is destroyed, from `states` or from the start."""
        if not self.world.sampled:
            return np.empty((len(generators), 0), self.precision)
        opening = self._start.vector if states is None else states
        unhit = Layout(opening, self.scenario.attackers, self.scenario.defenders)
        sides = unhit.attacker_survival, unhit.defender_survival
        return draw_luck(generators, *sides, self.hits).astype(self.precision)

    def advance(
        self,
        states: Array,
        thetas: Array,
        controls: Array,
        luck: Array | None = None,
        observations: Array = _NO_OBSERVATIONS,
    ) -> None:
        """Advance `states` in place under controls (1 or M, steps, K, 3); fill `observations`."""
        self.stepper(states, thetas, controls, luck, observations)()

    def stepper(
        self,
        states: Array,
        thetas: Array,
        controls: Array,
        luck: Array | None,
        observations: Array,
        world: World | None = None,
    ) -> Callable[[], None]:
        """`advance`, checked once. Each call reads `controls` anew, if C-ordered and float64."""
        world = world or self.world
        groups = self._by_substeps(thetas)
        thetas, controls = self._prepared(thetas, controls)
        if luck is None and self.world.sampled:
            raise ValueError("This needs deterministic coupling: 'decoupled' or 'weighted'.")
        draws = np.empty((len(states), 0), self._dtype) if luck is None else luck
        if not (
            states.dtype == draws.dtype == self._dtype
            and observations.dtype == _NO_OBSERVATIONS.dtype
            and states.flags.carray
            and draws.flags.carray
            and observations.flags.carray
        ):
            raise TypeError("The kernel writes in place: pass C-ordered arrays of its precision.")
        given = thetas, controls, states, draws, observations
        worlds = {substeps: world.divided(substeps) for substeps in groups}

        def run(substeps: int, tickets: Tickets) -> None:
            self._forward(worlds[substeps], self._scratch.workspace(substeps), *given, tickets)

        if len(states) != 1:
            return partial(self._share, run, groups, controls.shape[1])
        ((substeps, rows),) = groups.items()
        shares, *_ = tickets = all_tickets(rows)

        def run_alone() -> None:
            shares[0, 0] = 0  # The one row is free again.
            run(substeps, tickets)

        return run_alone

    def hazard(
        self, thetas: Array, controls: Array, luck: Array | None = None, states: Array | None = None
    ) -> Array:
        """The hazard that is added from `states`, by default the start. They stay as they are."""
        final, before = self._counting_from_zero(thetas, states)
        self.stepper(final, thetas, controls, luck, _NO_OBSERVATIONS, self._hazard_world)()
        return self._hazard_added(before, final)

    def _counting_from_zero(self, thetas: Array, states: Array | None) -> tuple[Array, Array]:
        """A copy without the HVU's damage, which would swamp a small dose; and that damage."""
        copies = self.start(thetas) if states is None else states.astype(self.precision, order="C")
        before = copies[:, HVU_DAMAGE].astype(np.float64)
        copies[:, HVU_DAMAGE] = 0
        return copies, before

    def _hazard_added(self, before: Array, final: Array) -> Array:
        added = final[:, HVU_DAMAGE].astype(np.float64)
        hits = self.hits.hvu
        if hits == 1:
            return added
        return (hazard_of(before + added, hits) - hazard_of(before, hits)).clip(min=0)

    def trajectory(
        self, thetas: Array, controls: Array, luck: Array | None = None, states: Array | None = None
    ) -> Array:
        """The states (M, steps + 1, size) at whole times, from `states` or from the start."""
        history = np.empty((len(thetas), controls.shape[1] + 1, self.size), self._dtype)
        history[:, 0] = self.start(thetas) if states is None else states
        states = history[:, 0].copy()
        for step in range(controls.shape[1]):
            self.advance(states, thetas, controls[:, step : step + 1], luck)
            history[:, step + 1] = states
        return history

    def differentiate(
        self,
        thetas: Array,
        controls: Array,
        states: Array | None = None,
        costates: bool = False,
        in_theta: bool = False,
        luck: Array | None = None,
    ) -> Derivatives:
        """Run from `states` (by default the start) and back again.

        `sampled` coupling needs `luck`. The way back is then that of `weighted` coupling, in which
        each agent counts for as long as it survived.
        """
        places = in_theta and states is None and self.placement.varies
        final, before = self._counting_from_zero(thetas, states)
        coincident = self.placement.coincident(thetas) if states is None else None
        kept = controls.shape[1] if costates else int(places or coincident is not None)
        state_grad, control_grad, theta_grad = self._there_and_back(
            final, thetas, controls, _OF_HVU_DAMAGE, kept, in_theta, luck
        )
        if coincident is not None:
            self._check_coincident(coincident, state_grad[:, 0])
        self._drop_overflows(control_grad, theta_grad)
        state_grad[..., HVU_DAMAGE] = 1
        if places:
            position_grad = self.view(state_grad[:, 0]).attacker_position
            theta_grad += self.placement.pull_back(thetas, position_grad)
        if self.hits.hvu > 1:  # So far they are those of the HVU's damage.
            factor = hazard_derivative(before + final[:, HVU_DAMAGE], self.hits.hvu)
            for derivatives in (control_grad, theta_grad, state_grad):
                derivatives.T[...] *= factor
        return Derivatives(self._hazard_added(before, final), control_grad, theta_grad, state_grad)

    def pull_back(
        self,
        states: Array,
        thetas: Array,
        controls: Array,
        costates: Array,
        in_theta: bool,
        luck: Array | None = None,
    ) -> Cotangents:
        """The vector-Jacobian product of `advance` from `states`, which stay as they are.

        `costates` (M, size) are derivatives in the final states. The time only counts steps, and
        an agent with no survival is gone for good, so both get 0. So does whatever acts only
        through `start`. `theta` has no columns unless `in_theta`. An overflow is passed on.
        """
        final = states.astype(self.precision, order="C")
        costates = np.array(costates, float, order="C")
        state_grad, *others = self._there_and_back(
            final, thetas, controls, costates, 1, in_theta, luck
        )
        state_grad[:, 0, HVU_DAMAGE] = costates[:, HVU_DAMAGE]
        return Cotangents(state_grad[:, 0], *others)

    def _there_and_back(
        self,
        states: Array,
        thetas: Array,
        controls: Array,
        final_costates: Array,
        kept: int,
        in_theta: bool,
        luck: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """Advance `states`. Return derivatives in the first `kept` states, the controls and θ."""
        if luck is None and self.world.sampled:
            raise ValueError("'sampled' coupling has no gradient; use 'weighted' or 'decoupled'.")
        draws = np.empty((len(states), 0), self._dtype) if luck is None else luck.copy()
        world = self.world if len(final_costates) else self._hazard_world
        backward = self._backward_world
        if in_theta:
            backward = replace(backward, theta_derivatives=True)
        forces, controls = self._prepared(thetas, controls)
        count = len(states)
        steps = controls.shape[1]
        control_grad = np.zeros((count, *controls.shape[1:]))
        force_grad = np.zeros(forces.shape)
        state_grad = np.zeros((count, kept, self.size))

        inputs = forces, controls, states, draws, final_costates
        outputs = control_grad, force_grad, state_grad

        def run(substeps: int, tickets: Tickets) -> None:
            there = world.divided(substeps), self._scratch.workspace(substeps)
            back = backward.divided(substeps), self._scratch.adjoint(substeps)
            self._forward_and_back(*there, *back, *inputs, *outputs, tickets)

        self._share(run, self._by_substeps(thetas), 3 * steps)
        theta_grad = np.zeros((count, thetas.shape[1] * in_theta))
        if in_theta:
            theta_grad[:, : len(self._columns)] = force_grad[:, self._columns]
        return state_grad, control_grad, theta_grad

    def _check_coincident(self, coincident: Array, costates: Array) -> None:
        """Attackers that start as one have equal costates, unless rounding has swamped them."""
        position_grad = self.view(costates).attacker_position
        with np.errstate(invalid="ignore", over="ignore"):
            of_first = np.take_along_axis(position_grad, coincident[..., None], 1)
            spread = np.abs(position_grad - of_first).max((1, 2))
            agree = spread <= 1e-2 * np.abs(position_grad).max((1, 2)) + 1e-30
        if not (agree.all() and np.isfinite(spread).all()):
            raise ValueError(
                "There is no usable gradient: some attackers start at the very same point, as in "
                "a group of radius 0, and the least nudge would throw them apart. Give each "
                "group a radius, and each attacker a position of its own."
            )

    def _drop_overflows(self, control_grad: Array, theta_grad: Array) -> None:
        """The float32 searches can spare a chaotic episode; anything else must be told."""
        lost = ~np.isfinite(control_grad).all((1, 2, 3))
        if not lost.any():
            return
        if lost.all() or self.precision == "float64":
            raise ValueError(
                "The gradient overflows: this scenario is chaotic over its horizon. "
                "Use more softening, a finer step or a shorter horizon."
            )
        control_grad[lost] = theta_grad[lost] = 0

    def rates(self, states: Array, thetas: Array, controls: Array) -> Array:
        """The continuous dynamics dx/dt at float64 `states`, from one vanishing substep.

        Under `sampled` coupling they are the mean rates, given who has survived so far.
        """
        instant = 1e-7
        probe = Simulator(weighted_twin(self.scenario), smoothing=self.world.smoothing)
        probe.world = replace(probe.world, step=instant)
        entries = survival_entries(self.scenario.attackers, self.scenario.defenders)
        opening = states.copy()
        if self.world.sampled:
            opening[:, entries] = states[:, entries] > 0
        moved = opening.copy()
        probe.advance(moved, thetas, controls[:, None])
        rates = (moved - opening) / (instant * self.world.substeps)
        if self.world.sampled:
            rates[:, entries] *= states[:, entries]
        rates[:, TIME] = 1
        return rates

    def _prepared(self, thetas: Array, controls: Array) -> tuple[Array, Array]:
        rows = self._kernel_theta[None].repeat(len(thetas), 0)
        rows[:, self._columns] = thetas[:, : len(self._columns)]
        return rows, np.ascontiguousarray(controls, float)

    def _by_substeps(self, thetas: Array) -> dict[int, Array]:
        """The rows that need each number of substeps. A loop over steps asks again and again."""
        asked, groups = self._last_groups
        if asked != thetas.tobytes():
            groups = self._grouped(thetas)
            self._last_groups = thetas.tobytes(), groups
        return groups

    def _grouped(self, thetas: Array) -> dict[int, Array]:
        outside = (thetas < self._low) | (thetas > self._high)
        if not np.count_nonzero(outside):
            return {self.world.substeps: np.arange(len(thetas))}
        needs = np.full(len(thetas), self.world.substeps)
        rows = outside.any(1)
        needs[rows] = [self._substeps_outside(tuple(theta)) for theta in thetas[rows].tolist()]
        return {substeps: np.flatnonzero(needs == substeps) for substeps in set(needs.tolist())}

    def _share(
        self, run: Callable[[int, Tickets], None], groups: dict[int, Array], steps: int
    ) -> None:
        for substeps, rows in groups.items():
            work = max(1, self._substep_work * substeps * steps)
            size = num_threads() * max(1, int(_WORK_PER_CALL / work))
            for first in range(0, len(rows), size):
                batch = rows[first : first + size]
                threads = min(len(batch), int(len(batch) * work / _WORK_PER_THREAD))
                share_out(partial(run, substeps), batch, threads)


def _substeps_for(scenario: Scenario, theta: tuple[float, ...]) -> int:
    return scenario.substeps_for(dict(zip(scenario.prior, theta, strict=True)))


@lru_cache(maxsize=8)
def simulator_for(
    scenario: Scenario,
    precision: str = "float64",
    smoothing: float = 0.0,
    backward: BackwardModel = EXACT,
    moves_destroyed: bool = True,
) -> Simulator:
    """A shared simulator, so that repeated calls reuse its scratch memory."""
    return Simulator(scenario, precision, smoothing, backward, moves_destroyed)
