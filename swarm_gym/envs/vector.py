"""The native vector environment behind `gym.make_vec`."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from swarm_gym.common.checks import Array, table, whole
from swarm_gym.envs.engagements import (
    PER_ENV_ATTRIBUTES,
    RESET_OPTIONS,
    Engagements,
    check_assignable,
)
from swarm_gym.envs.single import GymnasiumShell, SwarmDefenseEnv
from swarm_gym.envs.snapshot import Opening, Snapshot
from swarm_gym.scenario import ScenarioLike
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.scenario.prior import theta_dicts


class SwarmDefenseVectorEnv(GymnasiumShell, VectorEnv[Array, Array, Array]):
    """What `gym.make_vec` gives. It equals a `SyncVectorEnv` of `SwarmDefenseEnv`, but is faster.

    `num_envs` is at most 65,536, and `autoreset_mode` is Gymnasium's. The other keywords are those
    of a single env.
    """

    # Gymnasium's `close` marks the env as closed, and calls `close_extras`.
    close, close_extras = VectorEnv.close, GymnasiumShell.close

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        *,
        scenario: ScenarioLike = FLAGSHIP,
        **keywords: Any,
    ) -> None:
        self._batch = batch = Engagements(num_envs, scenario, **keywords)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**SwarmDefenseEnv.metadata, "autoreset_mode": self.autoreset_mode}
        self.num_envs = batch.count
        self.render_mode = batch.settings.render_mode
        self.single_observation_space = batch.observation_space
        self.single_action_space = batch.action_space
        self.observation_space = batch_space(batch.observation_space, batch.count)
        self.action_space = batch_space(batch.action_space, batch.count)

    @property
    def state(self) -> tuple[Snapshot, ...]:
        """A copy of each env's state."""
        return self.get_attr("state")

    @property
    def theta(self) -> tuple[dict[str, float], ...]:
        """The hidden parameters of each env's present episode."""
        return self.get_attr("theta")

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Read an attribute of every env, such as "scenario", "state" or "theta"."""
        if name in PER_ENV_ATTRIBUTES:
            return tuple(self._batch.attribute(name, row) for row in range(self.num_envs))
        single = f"single_{name}"  # A vector env keeps one env's spaces under this name.
        return (getattr(self, single if hasattr(self, single) else name),) * self.num_envs

    def set_attr(self, name: str, values: Any) -> None:
        """Set "scenario" from each env's next reset, to one for all or a list with one each."""
        check_assignable(name)
        if isinstance(values, list | tuple):
            self._batch.assign_each(dict(enumerate(self._one_each(name, values))))
        else:
            self._batch.assign(values)

    def set_wrapper_attr(self, name: str, value: Any) -> None:
        """`set_attr`, under the name that a single env has for it."""
        self.set_attr(name, value)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Begin new episodes.

        Args:
            seed: A list with one for each env, or a number, which gives env i `seed + i`.
            options: "theta" and "state" as for a single env, each one value for all or a list.
                "theta" may also be a dict of columns, or an array with a row for each env.
                "reset_mask" has a boolean for each env, to reset only some.
        """
        known = [*RESET_OPTIONS, "reset_mask"]
        options = table("reset option", {} if options is None else options, known)
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,) or not mask.any():
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, not all false.")
        if not (self._batch.started or mask.all()):
            raise ValueError("The first reset must include every env.")
        rows = np.flatnonzero(mask).tolist()
        openings = self._openings(rows, options)
        seeds = self._seeds(seed)
        for row in rows:
            self._batch.seed(row, seeds[row])
        if isinstance(seed, int):
            super().reset(seed=seed)
        theta_infos = self._restart(mask, openings)
        self._batch.show()
        return self._batch.observations(), theta_infos | self._infos(mask)

    def _openings(self, rows: list[int], options: dict[str, Any]) -> list[Opening]:
        batch = self._batch
        if options.get("theta") is not None and not isinstance(options["theta"], list | tuple):
            names = list(batch.next_scenario(rows[0]).prior)
            thetas = theta_dicts(options["theta"], names, "theta")
            options["theta"] = thetas if len(thetas) > 1 else thetas[0]
        listed = {
            name: self._one_each(name, value)
            for name, value in options.items()
            if isinstance(value, list | tuple)
        }
        if listed:
            return [
                batch.opening(row, options | {name: each[row] for name, each in listed.items()})
                for row in rows
            ]
        # Options for all are checked once for each scenario.
        scenarios = [id(batch.next_scenario(row)) for row in rows]
        examples = dict(zip(scenarios, rows, strict=True))
        checked = {key: batch.opening(row, options) for key, row in examples.items()}
        return [checked[key] for key in scenarios]

    def _one_each(self, what: str, values: Sequence[Any]) -> Sequence[Any]:
        if len(values) != self.num_envs:
            raise ValueError(f"{what} has {len(values)} entries for {self.num_envs} envs.")
        return values

    def _seeds(self, seed: Any) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            first = whole("seed", seed, 0)
            return [first + row for row in range(self.num_envs)]
        return [s if s is None else whole("seed", s, 0) for s in self._one_each("seed", seed)]

    def _restart(self, mask: Array, openings: Sequence[Opening] = ()) -> dict[str, Any]:
        """Reset the envs in `mask`, and return what only a reset adds to the infos."""
        rows = np.flatnonzero(mask).tolist()
        infos = self._batch.reset(rows, (), openings)
        if self._batch.settings.info == "flat":
            return {}
        thetas = [info["theta"] for info in infos]
        columns: dict[str, Array] = {}
        for name in dict.fromkeys(chain.from_iterable(thetas)):
            values = np.zeros(self.num_envs)
            known = mask.copy()
            values[mask] = [theta.get(name, 0) for theta in thetas]
            known[mask] = [name in theta for theta in thetas]
            columns |= {name: values, f"_{name}": known}
        return {"theta": columns, "_theta": mask.copy()}

    def _infos(self, mask: Array | None = None) -> dict[str, Any]:
        """The infos of the envs in `mask`, or of all, with Gymnasium's mask beside each key."""
        infos = {}
        for key, values in self._batch.info_columns().items():
            if mask is not None:
                values[~mask] = 0
            infos[key] = values
            infos[f"_{key}"] = np.ones(self.num_envs, bool) if mask is None else mask.copy()
        return infos

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Advance every env by one time unit, under actions (num_envs, 3K) or (num_envs, K, 3)."""
        batch = self._batch
        restarting = ~self._batch.running
        rewards, terminated, truncated = batch.step(
            batch.checked_actions(actions), self.autoreset_mode == AutoresetMode.NEXT_STEP
        )
        infos: dict[str, Any] = {}
        if self.autoreset_mode == AutoresetMode.SAME_STEP:
            restarting = terminated | truncated
            if restarting.any():
                infos = self._final(restarting)
        if restarting.any():
            infos |= self._restart(restarting)
        batch.show()
        return batch.observations(), rewards, terminated, truncated, infos | self._infos()

    def _final(self, ended: Array) -> dict[str, Any]:
        final = np.full(self.num_envs, None, object)
        observations = self._batch.observations()
        for row in np.flatnonzero(ended):
            final[row] = observations[row]
        masks = {"_final_obs": ended.copy(), "_final_info": ended.copy()}
        return {"final_obs": final, "final_info": self._infos(ended), **masks}

    def render(self) -> tuple[Any, ...] | None:
        """Draw the present states, as an RGB array each under `render_mode="rgb_array"`."""
        if self.render_mode != "rgb_array":
            self._batch.show()
            return None
        return tuple(self._batch.frame(row) for row in range(self.num_envs))
