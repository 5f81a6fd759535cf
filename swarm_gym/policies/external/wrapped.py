"""A user's agent that plays through its own wrappers, as in the user's own loop."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from gymnasium.spaces import flatten
from gymnasium.vector.utils import batch_space, iterate

from swarm_gym.common.checks import Array
from swarm_gym.envs.actions import ACTIONS
from swarm_gym.envs.engagements import Engagements
from swarm_gym.envs.snapshot import Opening
from swarm_gym.policies.external.adapted import Adapted
from swarm_gym.policies.external.agents import Agent, Rows, stacked, users_code
from swarm_gym.policies.external.env_copies import (
    batches_in,
    freeze,
    is_a,
    layers,
    shaping_layers,
    unpack,
)
from swarm_gym.policies.interface import Interface, Seen
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.starts import hidden_parameters

_LEAST_BATCH = 32
_ANOTHER_ENV = "wrap must build on the env that it is given, or on copies of it, and make no other."


@dataclass
class ScoredEpisode:
    """One episode of the benchmark, and what came of it below the wrappers."""

    theta: dict[str, float] = field(default_factory=dict)
    seed: int = 0
    is_recorded: bool = False
    steps: int = 0
    is_over: bool = False
    cost: float = 0.0
    loss: float = 0.0
    observations: list[Array] = field(default_factory=list)
    controls: list[Array] = field(default_factory=list)


class _ScoringBatch(Engagements):
    """Plays the `episodes` that it is given, whatever a wrapper asks for, and keeps their score."""

    def __init__(self, count: int, scenario: Scenario, keywords: dict[str, Any]) -> None:
        super().__init__(count, scenario, **keywords)
        self.episodes = [ScoredEpisode() for _ in range(count)]

    def assign(self, *_: Any, **__: Any) -> None:
        """A curriculum among the wrappers must not change what is scored."""

    assign_each = assign

    def reset(self, rows: Sequence[int], *_: Any, **__: Any) -> list[dict[str, Any]]:
        episodes = {row: self.episodes[row] for row in rows}
        for row, episode in episodes.items():
            if episode.steps and not episode.is_over:
                raise ValueError(
                    f"A wrapper ends an episode after {episode.steps} of {self.scenario.horizon} "
                    "steps, and J is the cost of them all. Leave that wrapper out, with wrap=."
                )
            self.seed(row, episode.seed)
        infos = super().reset(rows, openings=[Opening(each.theta) for each in episodes.values()])
        for row, episode in episodes.items():
            if episode.is_recorded and not episode.steps:
                episode.observations = [self.exact_observation(row)]
        return infos

    def step(self, actions: Array, skip_ended: bool = False) -> tuple[Array, Array, Array]:
        with self._scoring(actions):
            return super().step(actions, skip_ended)

    def step_alone(self, action: Any) -> Any:
        with self._scoring(action):
            return super().step_alone(action)

    @contextmanager
    def _scoring(self, actions: Any) -> Iterator[None]:
        playing = {row: each for row, each in enumerate(self.episodes) if not each.is_over}
        for row, episode in playing.items():
            if episode.is_recorded:
                flat = np.array(actions, float).reshape(self.count, -1)
                seen, kind = self.default_observation(), ACTIONS[self.settings.action]
                episode.controls.append(kind.controls(flat, seen, self.scenario)[row])
        yield
        for row, episode in playing.items():
            episode.steps += 1
            if episode.is_recorded:
                episode.observations.append(self.exact_observation(row))
            if episode.steps == self.scenario.horizon:
                episode.is_over = True
                columns = self.info_columns()
                episode.loss = 1 - float(columns["hvu_survival"][row])
                episode.cost = float(columns["cost"][row]) if self.scenario.effort else episode.loss


class EnvCopy:
    """A copy of the user's env, of any kind, as rows of observations and actions.

    It holds one or more `envs` of ours. Each has one row, or a row for each defender.
    """

    def __init__(
        self, packed: bytes, wrap: Callable[[Any], Any] | None, scenario: Scenario | None = None
    ) -> None:
        """With no `scenario`, it has the one that it was packed with."""
        self.copy_for = partial(EnvCopy, packed, wrap)
        batches: list[Any] = []

        def make_batch(count: int, own: Scenario, keywords: dict[str, Any]) -> _ScoringBatch:
            batches.append(_ScoringBatch(count, scenario or own, keywords))
            return batches[-1]

        env = unpack(packed, make_batch)
        if wrap:
            env = _wrapped(env, wrap)
            batches = batches_in(env) or batches  # SuperSuit plays copies of what it is given.
        freeze(env)
        self.env = env
        self.envs = [(batch, row) for batch in batches for row in range(batch.count)]
        self._agents = env.possible_agents if is_a(env, "ParallelEnv") else None
        self._is_vectorised = is_a(env, "VecEnv") or is_a(env, "VectorEnv")
        self.rows = env.num_envs if self._is_vectorised else len(self._agents or [env])
        if not batches or self.rows / len(self.envs) not in (1, batches[0].scenario.defenders):
            raise ValueError("it does not hold one env of ours for each row.")
        self.batch: _ScoringBatch = batches[0]

    @property
    def spaces(self) -> tuple[Any, Any]:
        """Those of one row's observation and action."""
        env = self.env
        if self._agents:
            return env.observation_space(self._agents[0]), env.action_space(self._agents[0])
        if is_a(env, "VectorEnv"):
            return env.single_observation_space, env.single_action_space
        return env.observation_space, env.action_space

    def reset(self, episodes: Sequence[ScoredEpisode]) -> Rows:
        """Begin one episode in each of `envs`."""
        for (batch, row), episode in zip(self.envs, episodes, strict=True):
            batch.episodes[row] = episode
        first = self.env.reset()
        if not all(batch.started for batch, _ in self.envs):
            raise ValueError(_ANOTHER_ENV)
        return self._in_rows(first if is_a(self.env, "VecEnv") else first[0])

    def step(self, actions: Rows) -> Rows:
        if self._agents:
            return self._in_rows(self.env.step(dict(zip(self._agents, actions, strict=True)))[0])
        if self._is_vectorised:
            return self._in_rows(self.env.step(stacked(actions))[0])
        observation, _, terminated, truncated, _ = self.env.step(actions[0])
        if (terminated or truncated) and not self.batch.episodes[0].is_over:
            self.batch.reset([0])  # This refuses, as it does when a VecEnv resets itself.
        return [observation]

    def _in_rows(self, observed: Any) -> Rows:
        if self._agents:
            return [observed[name] for name in self._agents]
        if not self._is_vectorised:
            return [observed]
        if isinstance(observed, dict | tuple):
            return list(iterate(batch_space(self.spaces[0], self.rows), observed))
        return observed

    def shows_theta(self) -> bool:
        """Whether the first observation depends on the hidden θ, as our own never does."""
        priors = self.batch.scenario.priors
        hidden = priors.only(hidden_parameters(priors))

        def first_at(share: float) -> bytes:
            (theta,) = hidden.as_dicts(hidden.quantiles(np.full((1, len(hidden.uncertain)), share)))
            first = self.reset([ScoredEpisode(theta) for _ in self.envs])[0]
            return np.asarray(flatten(self.spaces[0], first)).tobytes()

        return first_at(0.25) == (low := first_at(0.25)) and low != first_at(0.75)


def _wrapped(ours: Any, wrap: Callable[[Any], Any]) -> Any:
    with users_code(getattr(wrap, "__name__", "wrap")):
        env = wrap(ours)
    if not (hasattr(env, "reset") and hasattr(env, "step")):
        raise ValueError(f"wrap must return an env, and gave {type(env).__name__}.")
    if not all(isinstance(batch, _ScoringBatch) for batch in batches_in(env)):
        raise ValueError(_ANOTHER_ENV)
    for layer in layers(env):
        statistics: Any = vars(layer).get("obs_rms")
        if hasattr(statistics, "var") and not np.any(statistics.mean):
            raise ValueError(
                f"wrap makes a {type(layer).__name__} that has no statistics. Load those of "
                "training into it."
            )
    return env


class Wrapped(Adapted):
    """It plays fresh copies of `env`, inside `seeding`, which is given an episode's seed."""

    def __init__(
        self,
        scenario: Scenario,
        agent: Agent,
        env: EnvCopy,
        seeding: Callable[[int], AbstractContextManager[Any]] = nullcontext,
    ) -> None:
        interface = Interface(
            env.batch.settings.observation,
            env.batch.settings.action,
            per_defender=env.rows > len(env.envs),
            wrappers=tuple(dict.fromkeys(type(each).__name__ for each in shaping_layers(env.env))),
            told=env.batch.told,
        )
        super().__init__(scenario, agent, interface)
        self.bound_to = ("defenders", *self.bound_to)
        self.batch_size = -(-_LEAST_BATCH // len(env.envs)) * len(env.envs)
        self._copy_for = env.copy_for
        self._env: EnvCopy | None = None
        self._seeding = seeding
        with seeding(0):
            self.told_theta |= env.shows_theta()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_env": None}

    def act(self, seen: Seen) -> Array:
        raise ValueError(
            f"{self.name} acts through its own wrappers, and so not on a default observation. "
            "Score it with `benchmark`, or play the agent itself in the wrapped env."
        )

    def play(self, scenario: Scenario, episodes: Sequence[ScoredEpisode]) -> None:
        """An episode's index alone says which env plays it, as each may have its own wrappers."""
        if self._env is None or self._env.batch.scenario != scenario:
            self._env = self._copy_for(scenario)
        count = len(self._env.envs)
        for _, together in itertools.groupby(episodes, lambda each: each.seed % 2**32 // count):
            by_env = {episode.seed % 2**32 % count: episode for episode in together}
            first_seed = min(episode.seed - index for index, episode in by_env.items())
            with users_code(self.name), self._seeding(first_seed):
                self._play(self._env, [by_env.get(env, ScoredEpisode()) for env in range(count)])

    def _play(self, env: EnvCopy, episodes: Sequence[ScoredEpisode]) -> None:
        self.agent.reset()
        rows = env.reset(episodes)
        # A stress test pins more parameters than the policy's scenario has, and tells it of none.
        nominal = self.scenario.priors.nominal
        told = [
            {name: each.theta.get(name, nominal[name]) for name in nominal} for each in episodes
        ]
        thetas = [theta for theta in told for _ in range(env.rows // len(episodes))]
        starting = np.ones(env.rows, bool)
        while not all(episode.is_over for episode in episodes):
            rows = env.step(self.agent.act(rows, thetas, starting))
            starting = np.zeros(env.rows, bool)
