"""The episodes of a batch that share their physics, and so one kernel call."""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, finite_array
from swarm_gym.envs.actions import ACCELERATION, ACTIONS
from swarm_gym.envs.settings import SCORES, Settings
from swarm_gym.envs.snapshot import Opening, Snapshot
from swarm_gym.scenario import Scenario
from swarm_gym.sim.hits import hazard_of
from swarm_gym.sim.kernels.episodes import clipping_kernel
from swarm_gym.sim.physics.workspace import make_world
from swarm_gym.sim.sensing import Sensing
from swarm_gym.sim.simulate import loss_of
from swarm_gym.sim.simulator import simulator_for
from swarm_gym.sim.state import HVU_DAMAGE, TIME, Observation

_PER_EPISODE = ("thetas", "states", "running", "_exact", "_luck", "_score", "_effort", "_cut_off")


@lru_cache(maxsize=1024)
def physics_of(scenario: Scenario) -> tuple[Any, ...]:
    """Equal for scenarios that differ only in how θ is drawn, which can share a sub-batch."""
    if scenario.substeps != round(1 / scenario.step):  # A θ's substeps then depend on the prior.
        return (scenario,)
    others = [getattr(scenario, each.name) for each in fields(scenario) if each.name != "prior"]
    return *others, *scenario.prior, make_world(scenario)


class SubBatch:
    """`rows` are its episodes' places in the batch, rising. A slot is a place in its own arrays."""

    def __init__(
        self,
        scenario: Scenario,
        rows: Sequence[int],
        settings: Settings,
        moves_destroyed: bool = True,
    ) -> None:
        self.scenario = scenario
        self.simulator = simulator_for(
            scenario, settings.precision, moves_destroyed=moves_destroyed
        )
        self._action = ACTIONS[settings.action]
        self._reward = settings.reward
        self._limit = settings.max_episode_steps or math.inf
        # One episode that is not running, for `hold` to copy.
        self.rows = np.zeros(1, int)
        self.thetas = scenario.theta_rows([{}])
        self.states = self.simulator.start(self.thetas)
        self.running = np.zeros(1, bool)
        self._exact = np.zeros(self.states.shape, np.float32)
        self._luck = self.simulator.draw_luck([np.random.default_rng(0)])
        self._score, self._effort = np.zeros((2, 1))
        self._cut_off = np.zeros(1)  # Each episode is truncated at this time.
        self._first_seen: Array | None = None  # A cached_property would slow every step by 5%.
        sensor = scenario.sensor
        self._sensing = Sensing(sensor, self.simulator.world, 1) if sensor else None
        self.hold(rows)

    def hold(self, rows: Sequence[int]) -> None:
        """Change its rows. Those that stay go on, and a new one copies another until its reset."""
        slots = self.slots(rows).clip(max=len(self.rows) - 1)
        self.rows = np.asarray(rows)
        for name in _PER_EPISODE:
            setattr(self, name, getattr(self, name)[slots])
        if sensing := self._sensing:
            sensing.keys, sensing.history = sensing.keys[slots], sensing.history[slots]
        seen = self._exact.copy() if sensing else self._exact
        self.observation = Observation(seen, self.scenario.attackers, self.scenario.defenders)
        self._sense()
        self._controls = np.zeros((len(rows), 1, self.scenario.defenders, 3))
        self._squares = np.zeros(len(rows))  # This holds each episode's |u|².
        self._stepper: Callable[[], None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_stepper": None}

    def slots(self, rows: Any) -> Any:
        return self.rows.searchsorted(rows)

    def reset(
        self,
        rows: Sequence[int],
        generators: Sequence[np.random.Generator],
        openings: Sequence[Opening],
        scenarios: Sequence[Scenario] = (),
    ) -> list[dict[str, float]]:
        """Start new episodes, and return their θ. A pin leaves the other draws as they were.

        Each θ is drawn from the prior of its own of `scenarios`, or else from the sub-batch's.
        """
        names = list(self.scenario.prior)
        drawn = []
        starts = zip(scenarios or [self.scenario] * len(rows), generators, strict=True)
        for _, run in groupby(starts, lambda start: id(start[0])):
            (scenario, *_), sources = zip(*run, strict=True)
            axes = len(scenario.priors.uncertain)
            drawn.append(scenario.priors.quantiles(np.array([s.random(axes) for s in sources])))
        thetas = np.concatenate(drawn)
        for theta, opening in zip(thetas, openings, strict=True):
            for name, value in opening.pins.items():
                theta[names.index(name)] = value
        slots = self.slots(rows)
        self.thetas[slots] = thetas
        self._stepper = None  # It may hold a copy of the old θ.
        self.states[slots] = self.simulator.start(thetas)
        resumed = [
            (slot, each.state) for slot, each in zip(slots, openings, strict=True) if each.state
        ]
        for slot, state in resumed:
            self.states[slot] = state.vector
        self._luck[slots] = self.simulator.draw_luck(generators, self.states[slots])
        self._score[slots] = self._effort[slots] = 0
        self.running[slots] = True
        if self._sensing:
            self._sensing.reset(slots, generators)
        for slot, state in resumed:
            self._restore(slot, state)
        if resumed or self.simulator.placement.varies:
            self._exact[slots] = self.simulator.observe(self.states[slots]).vector
        else:  # To observe a fixed start anew would take a third of the time.
            if self._first_seen is None:
                self._first_seen = self.simulator.observe(self.states[slots[:1]]).vector
            self._exact[slots] = self._first_seen
        self._sense()
        # `TimeLimit` counts steps in the same way.
        self._cut_off[slots] = self.states[slots, TIME] + self._limit
        return self.scenario.priors.as_dicts(thetas)

    def _restore(self, slot: int, state: Snapshot) -> None:
        self._effort[slot] = state.effort
        if self._sensing and state.sensor:
            self._sensing.restore(slot, state.sensor, float(state.time))
        if self.simulator.world.sampled and state.luck is not None:
            self._luck[slot] = state.luck
        self._score[slot] = SCORES[self._reward](self._hazard()[slot], self._effort[slot])

    def snapshot(self, row: int) -> Snapshot:
        slot = self.slots(row)
        counts = (self.scenario.attackers, self.scenario.defenders)
        effort = self._effort.item(slot)
        luck = self._luck[slot].copy()
        sensor = self._sensing.state(slot) if self._sensing else None
        vector = self.states[slot].copy()
        return Snapshot(vector, *counts, effort, luck, sensor, _hits=self.simulator.hits)

    def _sense(self) -> None:
        if self._sensing:
            self._sensing.sense(self._exact, self.observation.vector)

    def defender_views(self) -> Array:
        """(envs, K, size): the default observation as each defender's own sensor gives it."""
        assert self._sensing
        views = np.empty((len(self.rows), self.scenario.defenders, self.simulator.size), np.float32)
        self._sensing.sense(self._exact, views)
        return views

    def theta(self, row: int) -> dict[str, float]:
        return self.scenario.priors.as_dicts(self.thetas[self.slots([row])])[0]

    def _set_controls(self, actions: Array) -> None:
        """An acceleration that is not finite leaves NaN in `_squares`."""
        if self._action.name != ACCELERATION.name:  # For that, the kernel below is enough.
            flat = finite_array("The action", actions).reshape(len(self.rows), -1)
            actions = self._action.controls(flat, self.observation, self.scenario)
        self._controls[...] = actions.reshape(self._controls.shape)
        clipping_kernel()(self._controls, self._squares)

    def step(self, actions: Array) -> tuple[Array, Array, Array]:
        """Advance the episodes that are running; return rewards, terminations and truncations."""
        self._set_controls(actions)
        moving = self.running
        if moving.all():
            self._advance_all()
        elif moving.any():
            states, luck, seen = self.states[moving], self._luck[moving], self._exact[moving]
            self.simulator.advance(states, self.thetas[moving], self._controls[moving], luck, seen)
            self.states[moving], self._luck[moving], self._exact[moving] = states, luck, seen
            self._sense()
        if self.scenario.effort:
            self._effort += self.scenario.effort / 2 * self._squares * moving
        time = self.states[:, TIME]
        terminated = moving & (time >= self.scenario.horizon)
        truncated = moving & (time >= self._cut_off)
        self.running = moving ^ (terminated | truncated)
        before = self._score
        self._score = SCORES[self._reward](self._hazard(), self._effort)
        return self._score - before, terminated, truncated

    def step_alone(self, action: Array) -> tuple[float, bool, bool, dict[str, Any]]:
        """`step` for one running episode, and then its info.

        Python numbers take half the time of tiny arrays.
        """
        self._set_controls(action)
        square = self._squares.item()
        effort = self._effort.item()
        if math.isnan(square):
            finite_array("The action", action)
        self._advance_all()
        one_hit = self.simulator.hits.hvu == 1
        hazard = self.states.item(HVU_DAMAGE) if one_hit else self._hazard().item()
        time = self.states.item(TIME)
        info = {"hvu_survival": float(np.exp(-hazard))}
        if self.scenario.effort:
            effort += self.scenario.effort / 2 * square
            self._effort[0] = effort
            info["cost"] = float(loss_of(hazard)) + effort
        terminated = time >= self.scenario.horizon
        truncated = time >= self._cut_off.item()
        before = self._score.item()
        self._score[0] = score = float(SCORES[self._reward](hazard, effort))
        if terminated or truncated:
            self.running[0] = False
        return score - before, terminated, truncated, info

    def _advance_all(self) -> None:
        if self._stepper is None:
            arrays = self.states, self.thetas, self._controls, self._luck, self._exact
            self._stepper = self.simulator.stepper(*arrays)
        self._stepper()
        self._sense()

    def _hazard(self) -> Array:
        damage = self.states[:, HVU_DAMAGE].astype(np.float64, copy=False)
        return hazard_of(damage, self.simulator.hits.hvu)

    def hvu_survival(self) -> Array:
        return np.exp(-self._hazard())

    def cost(self) -> Array:
        """J so far."""
        return loss_of(self._hazard()) + self._effort
