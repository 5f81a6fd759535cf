"""A batch of running episodes. Every environment class is a shell around this one."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from swarm_gym.common.checks import Array, finite_array, known_keywords, real_array, table, whole
from swarm_gym.envs import telling
from swarm_gym.envs.actions import ACTIONS
from swarm_gym.envs.observations import OBSERVATIONS
from swarm_gym.envs.settings import RENDER_FPS, Settings
from swarm_gym.envs.snapshot import Opening, Snapshot, checked_snapshot
from swarm_gym.envs.sub_batch import SubBatch, physics_of
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.sim.state import Observation

MAX_ENVS = 65_536
PER_ENV_ATTRIBUTES = ("scenario", "state", "theta")
RESET_OPTIONS = ("theta", "state")


def check_assignable(name: str) -> None:
    if name != "scenario":
        raise AttributeError(f"Only 'scenario' can be set on batched envs, not {name!r}.")


class Engagements:
    """Each row is an env. The rows that share their physics form a sub-batch."""

    def __init__(
        self,
        count: int,
        /,
        scenario: ScenarioLike = FLAGSHIP,
        uncertain: Iterable[str] | None = None,
        **keywords: Any,
    ) -> None:
        known_keywords(keywords, ["scenario", "uncertain", *(f.name for f in fields(Settings))])
        self.settings = settings = Settings(**keywords)
        self.count = whole("The number of envs", count, 1, MAX_ENVS)
        scenario = load_scenario(scenario).with_uncertain(uncertain)
        self.observation_kind = OBSERVATIONS[settings.observation]
        # θ keeps this scale under every later scenario, so that its numbers keep one meaning.
        tell = settings.tell_theta
        self.told = telling.told_ranges(scenario) if tell is True else tell or {}
        self.fixed_spaces = {"observation": self.observation_kind}  # No scenario may change them.
        plain_space = self.observation_kind.space(scenario)
        self.observation_space = telling.told_space(plain_space, self.told, scenario.priors)
        self.action_space = ACTIONS[settings.action].space(scenario.defenders)
        # SB3 saves the spaces, so a model then records its action even if a wrapper replaces one.
        for space in (self.observation_space, self.action_space):
            vars(space)["swarm_gym_action"] = settings.action
        self.started = False
        each_action = ACTIONS[settings.action].space(1).shape
        self._action_shapes = self.action_space.shape, (scenario.defenders, *each_action)
        self._flat = settings.info == "flat"
        # A row that has not been seeded takes new entropy at each reset, so no copy repeats it.
        self._generators: list[np.random.Generator | None] = [None] * self.count
        self._scenarios = [scenario] * self.count
        self._assigned: dict[int, Scenario] = {}  # Each waits here until its row's next reset.
        sub_batch = SubBatch(scenario, range(self.count), settings)
        self._sub_batch_of = [sub_batch] * self.count
        self._by_physics = {physics_of(scenario): sub_batch}
        self._arrange()
        self._history: list[list[Array]] = [[] for _ in range(self.count)]
        self.window: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "window": None}

    @property
    def scenario(self) -> Scenario:
        """The scenario of the first row's present episode."""
        return self._scenarios[0]

    def scaled_thetas(self, ranges: telling.Ranges) -> Array:
        return self._each(lambda part: telling.scaled(ranges, part.scenario.priors, part.thetas))

    def with_theta(self, observations: Array) -> Array:
        if not self.told:
            return observations
        return telling.followed_by_theta(observations, self.scaled_thetas(self.told))

    def next_scenario(self, row: int) -> Scenario:
        return self._assigned.get(row) or self._scenarios[row]

    def assign(self, source: ScenarioLike, rows: Iterable[int] | None = None) -> None:
        """Give `rows`, or all, a scenario from their next reset."""
        rows = range(self.count) if rows is None else rows
        self._assigned |= dict.fromkeys(rows, self._fitting(source))

    def assign_each(self, sources: Mapping[int, ScenarioLike]) -> None:
        self._assigned |= {row: self._fitting(source) for row, source in sources.items()}

    def _fitting(self, source: ScenarioLike) -> Scenario:
        new = load_scenario(source)
        old = self.scenario
        if physics_of(new) not in self._by_physics:
            # The same observation space implies the same action space.
            for what, kind in self.fixed_spaces.items():
                kind.check_same_space(old, new, what)
        if self.settings.tell_theta:
            telling.check_can_tell(self.observation_space, new, self.settings.tell_theta is True)
        if self._flat and list(new.prior) != list(old.prior):
            raise ValueError(
                f"This scenario changes what info['theta'] holds: {', '.join(new.prior)}, "
                f"not {', '.join(old.prior)}. Make a new env for it, or leave out info='flat'."
            )
        return new

    def _take_up_scenarios(self, rows: Sequence[int]) -> None:
        """Only a sub-batch that gains or loses a row changes, and its other episodes go on."""
        changed: set[SubBatch] = set()
        for row in filter(self._assigned.__contains__, rows):
            self._scenarios[row] = scenario = self._assigned.pop(row)
            old, new = self._sub_batch_of[row], self._by_physics.get(physics_of(scenario))
            if new is not old:
                new = new or SubBatch(scenario, [row], self.settings)
                self._sub_batch_of[row] = self._by_physics[physics_of(scenario)] = new
                changed |= {old, new}
        for sub_batch in changed:
            if held := [row for row, each in enumerate(self._sub_batch_of) if each is sub_batch]:
                sub_batch.hold(held)
            else:
                del self._by_physics[physics_of(sub_batch.scenario)]
        if changed:
            self._arrange()

    def _arrange(self) -> None:
        self._sub_batches = sub_batches = list(self._by_physics.values())
        self._order = np.concatenate([sub_batch.rows for sub_batch in sub_batches]).argsort()
        self._reports_cost = self._flat or any(each.scenario.effort for each in sub_batches)

    def _joined(self, parts: Sequence[Array]) -> Array:
        """One array from each sub-batch, as one in the order of the rows."""
        return parts[0] if len(parts) == 1 else np.concatenate(parts)[self._order]

    def _each(self, column_of: Callable[[SubBatch], Array]) -> Array:
        return self._joined([column_of(sub_batch) for sub_batch in self._sub_batches])

    def opening(self, row: int, options: Mapping[str, Any] | None) -> Opening:
        """Check the reset options for a row's next episode."""
        given = table("reset option", {} if options is None else options)
        given.pop("minari_autoseed", None)  # Minari's collector passes its own option on
        theta, state = map(table("reset option", given, RESET_OPTIONS).get, RESET_OPTIONS)
        scenario = self.next_scenario(row)
        pins = {} if theta is None else scenario.check_theta(theta)
        return Opening(pins, None if state is None else checked_snapshot(state, scenario))

    def seed(self, row: int, seed: int | None) -> None:
        """None leaves the row as it is."""
        if seed is not None:
            self._generators[row] = np.random.default_rng(whole("seed", seed, 0))

    def reset(
        self,
        rows: Sequence[int],
        generators: Sequence[np.random.Generator] = (),
        openings: Sequence[Opening] = (),
    ) -> list[dict[str, Any]]:
        """Start new episodes in `rows`, and return their infos."""
        self._take_up_scenarios(rows)
        if not generators:
            fresh = np.random.default_rng()
            generators = [self._generators[row] or fresh for row in rows]
        openings = openings or [Opening()] * len(rows)
        starts: dict[SubBatch, list[Any]] = defaultdict(list)
        for row, *start in zip(rows, generators, openings, strict=True):
            starts[self._sub_batch_of[row]].append((row, *start, self._scenarios[row]))
        thetas: dict[int, dict[str, float]] = {}
        for sub_batch, chosen in starts.items():
            its_rows, *others = zip(*chosen, strict=True)
            thetas.update(zip(its_rows, sub_batch.reset(its_rows, *others), strict=True))
        self.started = True
        if self.settings.render_mode:
            for row in rows:
                self._history[row] = [self.state(row).vector]
        infos = self.infos()
        # Under info="flat", the array of θ replaces the dict.
        return [{"theta": thetas[row]} | infos[row] for row in rows]

    @property
    def running(self) -> Array:
        return self._each(lambda part: part.running)

    def checked_actions(self, actions: Any) -> Array:
        shapes = ((self.count, *shape) for shape in self._action_shapes)
        return finite_array("The action", actions, *shapes).reshape(self.count, -1)

    def step(self, actions: Array, skip_ended: bool = False) -> tuple[Array, Array, Array]:
        """Advance by checked actions, and return the rewards, terminations and truncations."""
        moving = self.running
        if not ((skip_ended and self.started) or moving.all()):
            raise self._reset_needed()
        if len(self._sub_batches) == 1:
            rewards, terminated, truncated = self._sub_batches[0].step(actions)
        else:
            parts = [sub_batch.step(actions[sub_batch.rows]) for sub_batch in self._sub_batches]
            rewards, terminated, truncated = map(self._joined, zip(*parts, strict=True))
        if self.settings.render_mode:
            self._record(np.flatnonzero(moving))
        return rewards, terminated, truncated

    def step_alone(self, action: Any) -> tuple[float, bool, bool, dict[str, Any]]:
        """`step` for a batch of one and an unchecked action, and then the info."""
        (sub_batch,) = self._sub_batches
        if not sub_batch.running[0]:
            raise self._reset_needed()
        action = real_array("The action", action, *self._action_shapes)
        reward, terminated, truncated, info = sub_batch.step_alone(action)
        if self.settings.render_mode:
            self._record([0])
            self.show()
        return reward, terminated, truncated, self.infos()[0] if self._flat else info

    def _reset_needed(self) -> ResetNeeded:
        cause = "The episode has ended" if self.started else "No episode has begun"
        return ResetNeeded(f"{cause}: call reset() before step().")

    def _record(self, rows: Iterable[int]) -> None:
        for row in rows:
            self._history[row].append(self.state(row).vector)

    def info_columns(self) -> dict[str, Array]:
        """What the infos hold at every step, as new arrays with one entry for each row."""
        columns = {"hvu_survival": self._each(SubBatch.hvu_survival)}
        if self._reports_cost:
            columns["cost"] = self._each(SubBatch.cost)
        if self._flat:
            columns["theta"] = self._each(lambda part: part.thetas.copy())
        return columns

    def infos(self) -> list[dict[str, Any]]:
        """`info_columns`, as a dict for each row."""
        infos: list[dict[str, Any]] = [{} for _ in range(self.count)]
        for key, column in self.info_columns().items():
            values = column.tolist() if column.ndim == 1 else column
            for info, value in zip(infos, values, strict=True):
                info[key] = value
        return infos

    def default_observation(self) -> Observation:
        """Not a copy, and only for rows that agree on the number of attackers."""
        vectors = self._each(lambda part: part.observation.vector)
        return Observation(vectors, self.scenario.attackers, self.scenario.defenders)

    def defender_observations(self) -> Array:
        """(K, size): what each defender observes, in a batch of one."""
        (part,) = self._sub_batches
        views = part.defender_views() if part.scenario.sensor else None
        kind, horizon = self.observation_kind, part.scenario.horizon
        return self.with_theta(kind.for_each_defender(part.observation, horizon, views)[0])

    def exact_observation(self, row: int) -> Array:
        """The default observation, as it would be with no sensor."""
        return self._begun(row).simulator.observe(self.state(row).vector).vector

    def observations(self) -> Array:
        kind, parts = self.observation_kind, self._sub_batches
        if len(parts) == 1:  # A single env asks at every step.
            return self.with_theta(kind.observe(parts[0].observation, parts[0].scenario.horizon))
        joined = self._each(lambda part: kind.observe(part.observation, part.scenario.horizon))
        return self.with_theta(joined)

    def _begun(self, row: int) -> SubBatch:
        if not self.started:
            raise ResetNeeded("No episode has begun: call reset() first.")
        return self._sub_batch_of[row]

    def state(self, row: int) -> Snapshot:
        return self._begun(row).snapshot(row)

    def theta(self, row: int) -> dict[str, float]:
        return self._begun(row).theta(row)

    def attribute(self, name: str, row: int) -> Any:
        """One of `PER_ENV_ATTRIBUTES`, as a single env in that row would have it."""
        return {"scenario": self.next_scenario, "state": self.state, "theta": self.theta}[name](row)

    def frame(self, row: int) -> Array:
        from swarm_gym.viz.frames import draw_frame

        return draw_frame(self._begun(row).simulator.view(np.array(self._history[row])))

    def show(self) -> None:
        """In "human" mode, put the first episode on screen."""
        if self.settings.render_mode == "human":
            from swarm_gym.viz.movie import Window

            self.window = self.window or Window(RENDER_FPS)
            self.window.show(self.frame(0))

    def render(self, row: int = 0) -> Array | None:
        self.show()
        return self.frame(row) if self.settings.render_mode == "rgb_array" else None


class Shell:
    """What every kind of environment has."""

    _batch: Engagements

    @property
    def scenario(self) -> Scenario:
        """The scenario from each env's next reset on. Assign any that has the same spaces."""
        first, *others = map(self._batch.next_scenario, range(self._batch.count))
        if others.count(first) < len(others):
            raise ValueError("These envs have different scenarios: use get_attr('scenario').")
        return first

    @scenario.setter
    def scenario(self, scenario: ScenarioLike) -> None:
        self._batch.assign(scenario)

    def close(self, **_: Any) -> None:
        """Close the window, if there is one."""
        if window := self._batch.window:
            window.close()
        self._batch.window = None
