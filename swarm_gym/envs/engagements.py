"""A batch of running episodes. Every environment class is a shell around this one."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from swarm_gym._checks import Array, finite_array, one_of, table, whole
from swarm_gym.envs.actions import ACTIONS, ControlBuffer, action_space
from swarm_gym.envs.observations import OBSERVATIONS, observation_space, observe
from swarm_gym.envs.rewards import SCORES
from swarm_gym.scenario import ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.sim.simulator import PRECISIONS, simulator_for
from swarm_gym.sim.state import Observation, State

RENDER_MODES = ("rgb_array", "human")
RENDER_FPS = 6
MAX_ENVS = 65_536


class Engagements:
    def __init__(
        self,
        count: int,
        scenario: ScenarioLike = FLAGSHIP,
        uncertain: Iterable[str] | None = None,
        observation: str = "state",
        action: str = "acceleration",
        reward: str = "survival",
        precision: str = "float64",
        render_mode: str | None = None,
        **unknown: Any,
    ) -> None:
        known = "scenario uncertain observation action reward precision render_mode".split()  # noqa: SIM905
        for name in unknown:
            one_of("keyword", name, known)
        self.count = whole("The number of envs", count, 1, MAX_ENVS)
        self.scenario = load_scenario(scenario).with_uncertain(uncertain)
        self.observation_kind = one_of("observation", observation, OBSERVATIONS)
        self.action_kind = one_of("action", action, ACTIONS)
        self.reward_kind = one_of("reward", reward, SCORES)
        if render_mode is not None:
            one_of("render_mode", render_mode, RENDER_MODES)
        self.render_mode = render_mode
        self.simulator = simulator_for(self.scenario, one_of("precision", precision, PRECISIONS))
        self.observation_space = observation_space(observation, self.scenario)
        self.action_space = action_space(action, 3 * self.scenario.defenders)
        self._action_shapes = self.action_space.shape, (self.scenario.defenders, 3)

        self.thetas = self.scenario.theta_rows([{}]).repeat(self.count, 0)
        self.states = self.simulator.start(self.thetas)
        self.running = np.zeros(self.count, bool)
        self.started = False
        self._luck = self.simulator.draw_luck([np.random.default_rng(0)]).repeat(self.count, 0)
        self._seen = np.zeros(self.states.shape, np.float32)
        self._observation = Observation(
            self._seen, self.scenario.attackers, self.scenario.defenders
        )
        self._controls = ControlBuffer(action, self._observation)
        self._stepper: Callable[[], None] | None = None
        self._score, self._effort = np.zeros(self.count), np.zeros(self.count)
        self._history: list[list[Array]] = [[] for _ in range(self.count)]
        self._window: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_window": None, "_stepper": None}

    def pins(self, options: Mapping[str, Any] | None) -> dict[str, float]:
        """The values of θ that reset options fix."""
        theta = table("reset option", {} if options is None else options, ["theta"]).get("theta")
        return {} if theta is None else self.scenario.check_theta(theta)

    def checked_actions(self, actions: Any) -> Array:
        shapes = ((self.count, *shape) for shape in self._action_shapes)
        return finite_array("The action", actions, *shapes).reshape(self.count, -1)

    def reset(
        self,
        rows: Sequence[int],
        generators: Sequence[np.random.Generator],
        pins: Sequence[Mapping[str, float]] = (),
    ) -> list[dict[str, Any]]:
        """Start new episodes, and return their infos. A pin leaves the other draws as they were."""
        priors = self.scenario.priors
        axes, names = len(priors.uncertain), list(priors)
        thetas = priors.quantiles(np.array([generator.random(axes) for generator in generators]))
        for theta, pinned in zip(thetas, pins, strict=False):
            for name, value in pinned.items():
                theta[names.index(name)] = value
        index = np.asarray(rows)
        self.thetas[index] = thetas
        self._stepper = None  # it may hold a copy of the old θ
        self.states[index] = self._seen[index] = self.simulator.start(thetas)
        self._seen[index, -2] = 1
        self._luck[index] = self.simulator.draw_luck(generators)
        self._score[index] = self._effort[index] = 0
        self.running[index] = self.started = True
        if self.render_mode:
            for row in rows:
                self._history[row] = [self.states[row].copy()]
        return [{"theta": theta, "hvu_survival": 1.0} for theta in priors.as_dicts(thetas)]

    def step(self, actions: Array, skip_ended: bool = False) -> Array:
        """Advance by checked actions, and return the rewards."""
        moving, all_running = self.running, self.running.all()
        if not (all_running or (skip_ended and self.started)):
            raise self._reset_needed()
        controls = self._controls.fill(actions)
        if all_running:
            self._advance_all(controls)
        elif moving.any():
            states, luck, seen = self.states[moving], self._luck[moving], self._seen[moving]
            self.simulator.advance(states, self.thetas[moving], controls[moving], luck, seen)
            self.states[moving], self._luck[moving], self._seen[moving] = states, luck, seen
            self._effort[moving] += self.scenario.effort_of(controls[moving])
        if self.render_mode:
            self._record()
        self.running = self.states[:, -1] < self.scenario.horizon
        before, self._score = self._score, SCORES[self.reward_kind](self._hazard(), self._effort)
        return self._score - before

    def step_alone(self, action: Any) -> tuple[float, float, bool]:
        """Check one action and advance a batch of one; return reward, HVU survival, and the end.

        Python numbers take half the time of `step`'s tiny arrays.
        """
        actions = finite_array("The action", action, *self._action_shapes)
        if not self.running[0]:
            raise self._reset_needed()
        self._advance_all(self._controls.fill(actions))
        if self.render_mode:
            self._record()
        hazard, ended = self.states.item(-2), self.states.item(-1) >= self.scenario.horizon
        before = self._score.item()
        score = float(SCORES[self.reward_kind](hazard, self._effort.item()))
        self.running[0], self._score[0] = not ended, score
        self.show()
        return score - before, float(np.exp(-hazard)), ended

    def _advance_all(self, controls: Array) -> None:
        if self._stepper is None:
            arrays = self.states, self.thetas, controls, self._luck, self._seen
            self._stepper = self.simulator.stepper(*arrays)
        self._stepper()
        if self.scenario.effort:
            self._effort += self.scenario.effort_of(controls)

    def _reset_needed(self) -> ResetNeeded:
        cause = "The episode has ended" if self.started else "No episode has begun"
        return ResetNeeded(f"{cause}: call reset() before step().")

    def _record(self) -> None:
        for row in np.flatnonzero(self.running):
            self._history[row].append(self.states[row].copy())

    def _hazard(self) -> Array:
        return self.states[:, -2].astype(np.float64, copy=False)

    def hvu_survival(self) -> Array:
        return np.exp(-self._hazard())

    def default_observation(self) -> Observation:
        return self._observation

    def observations(self, kind: str | None = None) -> Array:
        seen = self.default_observation()
        return observe(kind or self.observation_kind, seen, self.scenario.horizon)

    def state(self, row: int) -> State:
        if not self.started:
            raise ResetNeeded("No episode has begun: call reset() first.")
        return self.simulator.view(self.states[row].copy())

    def frame(self, row: int) -> Array:
        from swarm_gym.viz.frames import draw_frame

        self.state(row)
        return draw_frame(self.simulator.view(np.array(self._history[row])))

    def show(self) -> None:
        """In "human" mode, put the first episode on screen."""
        if self.render_mode == "human":
            from swarm_gym.viz.window import Window

            self._window = self._window or Window(RENDER_FPS)
            self._window.show(self.frame(0))

    def render(self, row: int = 0) -> Array | None:
        self.show()
        return self.frame(row) if self.render_mode == "rgb_array" else None

    def close(self) -> None:
        if self._window:
            self._window.close()
        self._window = None
