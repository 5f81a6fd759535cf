"""The episodes of a batch that share a scenario, and so one kernel call."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, finite_array
from swarm_gym.envs.actions import ACTIONS, ControlBuffer
from swarm_gym.envs.rewards import SCORES
from swarm_gym.envs.settings import Settings
from swarm_gym.envs.snapshot import Opening, Snapshot
from swarm_gym.scenario import Scenario
from swarm_gym.sim.hits import hazard_of
from swarm_gym.sim.sensing import Sensing
from swarm_gym.sim.simulate import loss_of
from swarm_gym.sim.simulator import simulator_for
from swarm_gym.sim.state import HVU_DAMAGE, TIME, Observation

_PER_EPISODE = ("thetas", "states", "running", "_exact", "_luck", "_score", "_effort", "_cut_off")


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
        self.rows = np.asarray(rows)
        count = len(rows)
        self.simulator = simulator_for(
            scenario, settings.precision, moves_destroyed=moves_destroyed
        )
        self.thetas = scenario.theta_rows([{}]).repeat(count, 0)
        self.states = self.simulator.start(self.thetas)
        self.running = np.zeros(count, bool)
        self._exact = np.zeros(self.states.shape, np.float32)
        sensor = scenario.sensor
        self._sensing = Sensing(sensor, self.simulator.world, count) if sensor else None
        seen = self._exact.copy() if sensor else self._exact
        self.observation = Observation(seen, scenario.attackers, scenario.defenders)
        self._luck = self.simulator.draw_luck([np.random.default_rng(0)]).repeat(count, 0)
        self._score = np.zeros(count)
        self._effort = np.zeros(count)
        self._cut_off = np.zeros(count)  # Each episode is truncated at this time.
        self._reward = settings.reward
        self._limit = settings.max_episode_steps or math.inf
        self._controls = ControlBuffer(ACTIONS[settings.action], self.observation, scenario)
        self._stepper: Callable[[], None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_stepper": None}

    def slots(self, rows: Any) -> Any:
        return self.rows.searchsorted(rows)

    def take_over(self, other: "SubBatch") -> None:
        """Go on with the episodes that `other`, of the same scenario, has in these rows."""
        _, ours, theirs = np.intersect1d(self.rows, other.rows, return_indices=True)
        for name in _PER_EPISODE:
            getattr(self, name)[ours] = getattr(other, name)[theirs]
        if self._sensing and other._sensing:
            self._sensing.keys[ours] = other._sensing.keys[theirs]
            self._sensing.history[ours] = other._sensing.history[theirs]
        self._sense()

    def reset(
        self,
        rows: Sequence[int],
        generators: Sequence[np.random.Generator],
        openings: Sequence[Opening],
    ) -> list[dict[str, float]]:
        """Start new episodes, and return their θ. A pin leaves the other draws as they were."""
        priors = self.scenario.priors
        axes = len(priors.uncertain)
        names = list(priors)
        thetas = priors.quantiles(np.array([generator.random(axes) for generator in generators]))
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
        self._exact[slots] = self.simulator.observe(self.states[slots]).vector
        self._sense()
        # `TimeLimit` counts steps in the same way.
        self._cut_off[slots] = self.states[slots, TIME] + self._limit
        return priors.as_dicts(thetas)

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

    def step(self, actions: Array) -> tuple[Array, Array, Array]:
        """Advance the episodes that are running; return rewards, terminations and truncations."""
        self._controls.fill(actions)
        moving = self.running
        controls = self._controls.array
        if moving.all():
            self._advance_all()
        elif moving.any():
            states, luck, seen = self.states[moving], self._luck[moving], self._exact[moving]
            self.simulator.advance(states, self.thetas[moving], controls[moving], luck, seen)
            self.states[moving], self._luck[moving], self._exact[moving] = states, luck, seen
            self._sense()
        if self.scenario.effort:
            self._effort += self.scenario.effort / 2 * self._controls.squares * moving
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
        self._controls.fill(action)
        square = self._controls.squares.item()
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
            arrays = self.states, self.thetas, self._controls.array, self._luck, self._exact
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
