"""A user's agent that plays through its own wrappers, as in the user's own loop."""

import itertools
import random
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.envs.actions import ACTIONS
from swarm_gym.envs.engagements import Engagements
from swarm_gym.envs.snapshot import Opening
from swarm_gym.policies.external.adapted import UsersPolicy
from swarm_gym.policies.external.agents import Agent, Rows, stacked, users_code
from swarm_gym.policies.external.env_copies import freeze, is_a, shaping_layers, unpack
from swarm_gym.policies.interface import Interface
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.starts import hidden_parameters
from swarm_gym.sim.state import Observation

_LEAST_BATCH = 32


@dataclass
class Deal:
    """One episode of the benchmark, and what came of it below the wrappers."""

    theta: dict[str, float]
    seed: int
    is_recorded: bool = False
    steps: int = 0
    cost: float | None = None
    loss: float = 0.0
    observations: list[Array] = field(default_factory=list)
    controls: list[Array] = field(default_factory=list)


class _Dealt(Engagements):
    """Plays the episodes that it is dealt, whatever a wrapper asks for, and keeps their score."""

    def __init__(self, count: int, scenario: Scenario, keywords: dict[str, Any]) -> None:
        super().__init__(count, scenario, **keywords)
        self.deals = [Deal({}, 0) for _ in range(count)]

    def assign(self, *_: Any, **__: Any) -> None:
        """A curriculum among the wrappers must not change what is scored."""

    assign_each = assign

    def reset(self, rows: Sequence[int], *_: Any, **__: Any) -> list[dict[str, Any]]:
        deals = [self.deals[row] for row in rows]
        for row, deal in zip(rows, deals, strict=True):
            if deal.steps and deal.cost is None:
                raise ValueError(
                    f"A wrapper ends an episode after {deal.steps} of {self.scenario.horizon} "
                    "steps, and J is the cost of them all. Leave that wrapper out, with wrap=."
                )
            self.seed(row, deal.seed)
        infos = super().reset(rows, openings=[Opening(deal.theta) for deal in deals])
        for row, deal in zip(rows, deals, strict=True):
            if deal.is_recorded and not deal.steps:
                deal.observations = [self.exact_observation(row)]
        return infos

    def step(self, actions: Array, skip_ended: bool = False) -> tuple[Array, Array, Array]:
        with self._scoring(actions):
            return super().step(actions, skip_ended)

    def step_alone(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        with self._scoring(action):
            return super().step_alone(action)

    @contextmanager
    def _scoring(self, actions: Any) -> Iterator[None]:
        playing = {row: deal for row, deal in enumerate(self.deals) if deal.cost is None}
        before = self.default_observation()
        before = Observation(before.vector.copy(), before.attackers, before.defenders)
        yield
        for row, deal in playing.items():
            deal.steps += 1
            if deal.is_recorded:
                flat = np.asarray(actions, float).reshape(self.count, -1)
                controls = ACTIONS[self.settings.action].controls(flat, before, self.scenario)
                deal.controls.append(controls[row])
                deal.observations.append(self.exact_observation(row))
            if deal.steps == self.scenario.horizon:
                columns = self.info_columns()
                deal.loss = 1 - float(columns["hvu_survival"][row])
                deal.cost = float(columns["cost"][row]) if self.scenario.effort else deal.loss


class Table:
    """A copy of the user's env, of any kind, as rows of observations and actions."""

    def __init__(
        self, packed: bytes, wrap: Callable[[Any], Any] | None, scenario: Scenario | None
    ) -> None:
        """With no `scenario`, it has the one that it was packed with."""
        self.batches: list[_Dealt] = []

        def dealt(count: int, own: Scenario, keywords: dict[str, Any]) -> _Dealt:
            self.batches.append(_Dealt(count, scenario or own, keywords))
            return self.batches[-1]

        env = unpack(packed, dealt)
        self.env = env = wrap(env) if wrap else env
        if not (hasattr(env, "reset") and hasattr(env, "step")):
            raise ValueError(f"wrap must return an env, and gave {type(env).__name__}.")
        freeze(env)
        self.seats = [(batch, row) for batch in self.batches for row in range(batch.count)]
        self._names = env.possible_agents if is_a(env, "ParallelEnv") else None
        self._is_vectorised = any(is_a(env, kind) for kind in ("VecEnv", "VectorEnv"))
        self.rows = env.num_envs if self._is_vectorised else len(self._names or [env])

    def spaces(self) -> tuple[Any, Any]:
        """Those of one row's observation and action."""
        env = self.env
        if self._names:
            return env.observation_space(self._names[0]), env.action_space(self._names[0])
        if is_a(env, "VectorEnv"):
            return env.single_observation_space, env.single_action_space
        return env.observation_space, env.action_space

    def begin(self, deals: Sequence[Deal]) -> Rows:
        """One deal for each seat."""
        for (batch, row), deal in zip(self.seats, deals, strict=True):
            batch.deals[row] = deal
        first = self.env.reset()
        if not all(batch.started for batch in self.batches):
            raise ValueError("wrap must build on the env that it is given, and make no other.")
        return self._in_rows(first if is_a(self.env, "VecEnv") else first[0])

    def step(self, actions: Rows) -> Rows:
        if self._names:
            return self._in_rows(self.env.step(dict(zip(self._names, actions, strict=True)))[0])
        if self._is_vectorised:
            return self._in_rows(self.env.step(stacked(actions))[0])
        observation, _, terminated, truncated, _ = self.env.step(actions[0])
        if (terminated or truncated) and self.batches[0].deals[0].cost is None:
            self.batches[0].reset([0])  # This refuses, as it does when a VecEnv resets itself.
        return [observation]

    def _in_rows(self, observed: Any) -> Rows:
        if self._names:
            return [observed[name] for name in self._names]
        if not self._is_vectorised:
            return [observed]
        if isinstance(observed, dict):
            return [{key: observed[key][row] for key in observed} for row in range(self.rows)]
        return observed

    def shows_theta(self) -> bool:
        """Whether the first observation depends on the hidden θ, as our own never does."""
        priors = self.batches[0].scenario.priors
        hidden = priors.only(hidden_parameters(priors))

        def first_at(share: float) -> bytes:
            (theta,) = hidden.as_dicts(hidden.quantiles(np.full((1, len(hidden.uncertain)), share)))
            rows = stacked(self.begin([Deal(theta, 0) for _ in self.seats]))
            parts = rows.values() if isinstance(rows, dict) else [rows]
            return b"".join(part.tobytes() for part in parts)

        return first_at(0.25) == (low := first_at(0.25)) and low != first_at(0.75)


class Wrapped(UsersPolicy):
    """`packed` is an env, and `wrap` what goes around each copy of it."""

    def __init__(
        self,
        scenario: Scenario,
        agent: Agent,
        packed: bytes,
        wrap: Callable[[Any], Any] | None,
        table: Table,
    ) -> None:
        """`table` is one such copy, which is only looked at."""
        settings = table.batches[0].settings
        per_defender = table.rows > len(table.seats)
        wrappers = tuple(dict.fromkeys(type(each).__name__ for each in shaping_layers(table.env)))
        kinds = settings.observation, settings.action
        super().__init__(
            scenario, agent, Interface(*kinds, per_defender=per_defender, wrappers=wrappers)
        )
        self.bound_to = tuple(dict.fromkeys(["defenders", *self.bound_to]))
        self._packed = packed
        self._wrap = wrap
        self._table: tuple[Scenario, Table] | None = None
        self._draws = _global_draws() if wrap is None else None
        with self._own_draws():
            self.told_theta = bool(table.batches[0].told) or table.shows_theta()
        self.batch_size = -(-_LEAST_BATCH // len(table.seats)) * len(table.seats)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_table": None}

    def act(self, seen: Observation) -> Array:
        raise ValueError(
            f"{self.name} acts through its own wrappers, and so not on a default observation. "
            "Score it with `benchmark`, or play the agent itself in the wrapped env."
        )

    def play(self, scenario: Scenario, deals: Sequence[Deal]) -> None:
        """An episode has the same seat in any batch, since each seat may have its own wrappers."""
        with users_code(self.name), self._own_draws():
            if self._table is None or self._table[0] != scenario:
                self._table = scenario, Table(self._packed, self._wrap, scenario)
            table = self._table[1]
            count = len(table.seats)
            for _, group in itertools.groupby(deals, lambda deal: deal.seed % 2**32 // count):
                seated = {deal.seed % 2**32 % count: deal for deal in group}
                self._play_round(table, [seated.get(seat) or Deal({}, 0) for seat in range(count)])

    def _play_round(self, table: Table, deals: Sequence[Deal]) -> None:
        self.agent.reset()
        rows = table.begin(deals)
        # A stress test pins more parameters than the policy's scenario has, and tells it of none.
        nominal = self.scenario.priors.nominal
        thetas = [{name: deal.theta.get(name, nominal[name]) for name in nominal} for deal in deals]
        thetas = [theta for theta in thetas for _ in range(table.rows // len(deals))]
        starting = np.ones(table.rows, bool)
        while any(deal.cost is None for deal in deals):
            rows = table.step(self.agent.act(rows, thetas, starting))
            starting = np.zeros(table.rows, bool)

    @contextmanager
    def _own_draws(self) -> Iterator[None]:
        """A live model's wrappers may draw from the global generators, which training needs."""
        if self._draws is None:
            yield
            return
        theirs = _global_draws()
        _set_global_draws(self._draws)
        try:
            yield
        finally:
            self._draws = _global_draws()
            _set_global_draws(theirs)


def _global_draws() -> tuple[Any, ...]:
    return random.getstate(), np.random.get_state(), sys.modules["torch"].get_rng_state()  # noqa: NPY002


def _set_global_draws(states: tuple[Any, ...]) -> None:
    random.setstate(states[0])
    np.random.set_state(states[1])  # noqa: NPY002
    sys.modules["torch"].set_rng_state(states[2])
