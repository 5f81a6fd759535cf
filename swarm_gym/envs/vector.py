"""The native vector environment behind `gym.make_vec`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from swarm_gym._checks import Array, sequence, table, whole
from swarm_gym.envs.engagements import Engagements
from swarm_gym.envs.single import SwarmDefenseEnv


class SwarmDefenseVectorEnv(VectorEnv[Array, Array, Array]):
    """Equals a `SyncVectorEnv` of `SwarmDefenseEnv`, whose keywords it takes, in one kernel call.

    The "theta" reset option may also be a list, with one dict for each env.
    """

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **keywords: Any,
    ) -> None:
        self._batch = batch = Engagements(num_envs, **keywords)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**SwarmDefenseEnv.metadata, "autoreset_mode": self.autoreset_mode}
        self.num_envs, self.scenario = batch.count, batch.scenario
        self.render_mode = batch.render_mode
        self.single_observation_space = batch.observation_space
        self.single_action_space = batch.action_space
        self.observation_space = batch_space(batch.observation_space, batch.count)
        self.action_space = batch_space(batch.action_space, batch.count)
        self._generators = np.random.default_rng().spawn(batch.count)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        options = table("reset option", {} if options is None else options, ["theta", "reset_mask"])
        mask = np.asarray(options.get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,) or not mask.any():
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, not all false.")
        if not (self._batch.started or mask.all()):
            raise ValueError("The first reset must include every env.")
        theta = options.get("theta")
        if isinstance(theta, list | tuple):
            pins = [self._batch.pins({"theta": each}) for each in self._one_each("theta", theta)]
        else:
            pins = [self._batch.pins({"theta": theta})] * self.num_envs
        seeds = self._seeds(seed)
        rows = np.flatnonzero(mask).tolist()
        for row in rows:
            if seeds[row] is not None:
                self._generators[row] = np.random.default_rng(seeds[row])
        if isinstance(seed, int):
            super().reset(seed=seed)
        infos = self._restart(rows, {}, [pins[row] for row in rows])
        self._batch.show()
        return self._batch.observations(), infos

    def _one_each(self, what: str, values: Any) -> tuple[Any, ...]:
        listed = sequence(what, values)
        if len(listed) != self.num_envs:
            raise ValueError(f"{what} has {len(listed)} entries for {self.num_envs} envs.")
        return listed

    def _seeds(self, seed: Any) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            first = whole("seed", seed, 0)
            return [first + row for row in range(self.num_envs)]
        return [s if s is None else whole("seed", s, 0) for s in self._one_each("seed", seed)]

    def _restart(
        self, rows: list[int], infos: dict[str, Any], pins: Sequence[dict[str, float]] = ()
    ) -> dict[str, Any]:
        batch = self._batch
        batch.reset(rows, [self._generators[row] for row in rows], pins)
        mask = np.zeros(self.num_envs, bool)
        mask[rows] = True
        theta: dict[str, Array] = {}
        for name, column in zip(self.scenario.prior, batch.thetas.T, strict=True):
            theta |= {name: np.where(mask, column, 0), f"_{name}": mask.copy()}
        reported = infos.get("_hvu_survival", False) | mask
        survival = {"hvu_survival": batch.hvu_survival() * reported, "_hvu_survival": reported}
        return infos | {"theta": theta, "_theta": mask} | survival

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        batch, was_running = self._batch, self._batch.running.copy()
        actions = batch.checked_actions(actions)
        rewards = batch.step(actions, self.autoreset_mode == AutoresetMode.NEXT_STEP)
        ended = was_running & ~batch.running
        infos: dict[str, Any] = {
            "hvu_survival": batch.hvu_survival(),
            "_hvu_survival": np.ones(self.num_envs, bool),
        }
        restarting = ~was_running
        if self.autoreset_mode == AutoresetMode.SAME_STEP and ended.any():
            restarting = ended
            infos |= self._final(ended)
        if restarting.any():
            infos = self._restart(np.flatnonzero(restarting).tolist(), infos)
        batch.show()
        return batch.observations(), rewards, ended, np.zeros(self.num_envs, bool), infos

    def _final(self, ended: Array) -> dict[str, Any]:
        final, observations = np.full(self.num_envs, None, object), self._batch.observations()
        for row in np.flatnonzero(ended):
            final[row] = observations[row]
        info = {"hvu_survival": self._batch.hvu_survival() * ended, "_hvu_survival": ended.copy()}
        masks = {"_final_obs": ended.copy(), "_final_info": ended.copy()}
        return {"final_obs": final, "final_info": info, **masks}

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode != "rgb_array":
            self._batch.show()
            return None
        return tuple(self._batch.frame(row) for row in range(self.num_envs))

    def close_extras(self, **_: Any) -> None:
        self._batch.close()
