"""Gymnasium's record of how an env was made, taught to write a `Scenario` as JSON."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from swarm_gym.common.checks import KeywordError
from swarm_gym.scenario import Scenario, load_scenario
from swarm_gym.scenario.reader import is_file, to_table


class Horizon(int):
    """A `max_episode_steps` that only says when the env ends by itself, and asks for no limit.

    Wrappers read the length of an episode from the spec. A limit would flag its end as truncated.
    """

    dtype = np.dtype(int)  # Before 1.3, Gymnasium's `Box` asks NumPy what type a bound has.


class ScenarioSpec(EnvSpec):
    """Its JSON stands alone."""

    @classmethod
    def of(cls, spec: EnvSpec, scenario: Scenario | None = None) -> "ScenarioSpec":
        """`spec`, with the `scenario` of the env that has just been made from it, if one has."""
        kwargs = dict(spec.kwargs)
        if scenario and kwargs.get("uncertain") is not None:
            kwargs["uncertain"] = scenario.priors.uncertain  # An iterator is spent by now.
        if scenario and is_file(kwargs.get("scenario", scenario)):
            kwargs["scenario"] = scenario  # The file may change.
        return cls(**_arguments(spec, kwargs=kwargs))

    def assigned(self, scenarios: Sequence[Scenario], told: Mapping[str, Any]) -> "ScenarioSpec":
        """This spec, once its envs have been given `scenarios`, one each. θ stays as `told`."""
        first = scenarios[0]
        kwargs = {name: value for name, value in self.kwargs.items() if name != "uncertain"}
        kwargs["scenario"] = first if all(s == first for s in scenarios) else list(scenarios)
        if kwargs.get("tell_theta"):
            kwargs["tell_theta"] = dict(told)
        limit = self.max_episode_steps
        limit = Horizon(first.horizon) if isinstance(limit, Horizon) else limit
        return dataclasses.replace(self, kwargs=kwargs, max_episode_steps=limit)

    def __eq__(self, other: object) -> bool:
        """A spec equals itself as read back from JSON, which is a plain `EnvSpec`."""
        if not isinstance(other, EnvSpec):
            return NotImplemented
        with suppress(TypeError, ValueError):
            return json.loads(self.to_json()) == json.loads(other.to_json())
        return _arguments(self) == _arguments(other)

    def to_json(self) -> str:
        spec = self._without_horizon()
        spec.kwargs = {name: _plain(value) for name, value in spec.kwargs.items()}
        if "scenario" in spec.kwargs:
            spec.kwargs["scenario"] = self._written(self.kwargs["scenario"])
        return spec.to_json()

    def make(self, **kwargs: Any) -> Any:
        return self._without_horizon().make(**kwargs)

    def _without_horizon(self) -> EnvSpec:
        def kept(values: Mapping[str, Any]) -> dict[str, Any]:
            return {name: v for name, v in values.items() if not isinstance(v, Horizon)}

        return EnvSpec(**kept(_arguments(self, kwargs=kept(self.kwargs))))

    def _written(self, source: Any) -> str | dict[str, Any]:
        if isinstance(source, list):
            raise KeywordError("A spec holds one scenario, but these envs have several.")
        if isinstance(source, str) and not is_file(source):
            return source
        return to_table(load_scenario(source))


def _arguments(spec: EnvSpec, **changes: Any) -> dict[str, Any]:
    return {f.name: getattr(spec, f.name) for f in dataclasses.fields(spec) if f.init} | changes


def _plain(value: Any) -> Any:
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return sorted(value) if isinstance(value, set | frozenset) else value
