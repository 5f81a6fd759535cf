"""The batched simulator as an SB3 VecEnv."""

from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from swarm_gym.common.checks import Array, whole
from swarm_gym.envs.engagements import PER_ENV_ATTRIBUTES, Engagements, check_assignable
from swarm_gym.envs.generators import Generators
from swarm_gym.envs.settings import EnvKeywords
from swarm_gym.envs.single import SwarmDefenseEnv
from swarm_gym.envs.snapshot import Opening, Snapshot
from swarm_gym.rl.pairing import Paired
from swarm_gym.scenario import Scenario, ScenarioLike
from swarm_gym.scenario.catalog import FLAGSHIP


class SwarmDefenseVecEnv(VecEnv):
    """What `make_vec_env` gives. It equals a `DummyVecEnv` of `SwarmDefenseEnv`, but is faster."""

    def __init__(self, batch: Engagements) -> None:
        self.batch = batch
        self.render_mode = batch.settings.render_mode
        super().__init__(batch.count, batch.observation_space, batch.action_space)
        self.metadata = dict(SwarmDefenseEnv.metadata)
        self._generators = Generators(batch.count)

    @property
    def scenario(self) -> Scenario:
        """Every env's scenario from its next reset on. Assign any that has the same spaces."""
        return self.batch.shared_scenario()

    @scenario.setter
    def scenario(self, scenario: ScenarioLike) -> None:
        self.batch.assign(scenario)

    @property
    def state(self) -> list[Snapshot]:
        """A copy of each env's state, which `set_options` takes as its option "state"."""
        return self.get_attr("state")

    @property
    def theta(self) -> list[dict[str, float]]:
        """The hidden parameters of each env's present episode."""
        return self.get_attr("theta")

    def reset(self) -> Array:
        """Begin new episodes, with whatever `seed` and `set_options` were given.

        Returns:
            The observations.
        """
        openings = [self.batch.opening(row, options) for row, options in enumerate(self._options)]
        for row, seed in enumerate(self._seeds):
            self._generators.seed(row, seed)
        self._reset_seeds()
        self._reset_options()
        return self._restart(range(self.num_envs), openings)

    def _restart(self, rows: Sequence[int], openings: Sequence[Opening] = ()) -> Array:
        infos = self.batch.reset(rows, self._generators.of(rows), openings)
        fresh = dict(zip(rows, infos, strict=True))
        self.reset_infos = [fresh.get(row, info) for row, info in enumerate(self.reset_infos)]
        return self.batch.observations()

    def step_async(self, actions: Array) -> None:
        """The first half of SB3's `step`.

        Args:
            actions: (n_envs, 3K) or (n_envs, K, 3). They are clipped to [-1, 1].
        """
        self._actions = self.batch.checked_actions(actions)

    def step_wait(self) -> VecEnvStepReturn:
        """The second half of SB3's `step`. An env whose episode ends is reset at once.

        Returns:
            The observations, rewards, which episodes ended, and the infos.
        """
        rewards, terminated, truncated = self.batch.step(self._actions)
        observations, infos = self.batch.observations(), self.batch.infos()
        self.batch.show()
        for info, cut_short in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            info["TimeLimit.truncated"] = cut_short
        ended = terminated | truncated
        if ended.any():
            rows = np.flatnonzero(ended).tolist()
            for row in rows:
                infos[row]["terminal_observation"] = observations[row]
            observations = self._restart(rows)
        return observations, rewards.astype(np.float32), ended, infos

    def get_images(self) -> Sequence[Array | None]:
        """Draw the present states.

        Returns:
            For each env, an RGB array under `render_mode="rgb_array"`, and otherwise None.
        """
        return [self.batch.render(row) for row in range(self.num_envs)]

    def close(self) -> None:
        """Close the window, if there is one."""
        self.batch.close()

    def _rows(self, indices: VecEnvIndices) -> list[int]:
        count = self.num_envs
        listed = [indices] if isinstance(indices, np.integer) else self._get_indices(indices)
        return [whole("An env's index", index, -count, count - 1) % count for index in listed]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute of some envs.

        Args:
            attr_name: Such as "scenario", "state" or "theta".
            indices: Which envs. None means all.

        Returns:
            Its value in each.
        """
        if attr_name in PER_ENV_ATTRIBUTES:
            return [self.batch.attribute(attr_name, row) for row in self._rows(indices)]
        return [getattr(self, attr_name) for _ in self._rows(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Change some envs' scenario, from each one's next reset.

        Args:
            attr_name: "scenario", the only attribute that can be set.
            value: The scenario.
            indices: Which envs. None means all.
        """
        check_assignable(attr_name)
        self.batch.assign(value, self._rows(indices))

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **_: Any
    ) -> list[Any]:
        """Call a method as if on single envs.

        Args:
            method_name: "render", "get_wrapper_attr" or "set_wrapper_attr".
            *arguments: The method's own.
            indices: Which envs. None means all.

        Returns:
            The result for each.
        """
        rows = self._rows(indices)
        if method_name == "render":
            return [self.batch.render(row) for row in rows]
        if method_name == "get_wrapper_attr":
            (name,) = arguments
            return self.get_attr(name, rows)
        if method_name == "set_wrapper_attr":
            name, value = arguments
            self.set_attr(name, value, rows)
            return [True] * len(rows)
        raise AttributeError(f"Batched envs have no {method_name}() of their own.")

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        """Answer SB3's question about Gymnasium wrappers, of which a batch has none.

        Args:
            wrapper_class: The wrapper asked about.
            indices: Which envs. None means all.

        Returns:
            False for each.
        """
        return [False for _ in self._rows(indices)]


@overload
def make_vec_env(
    scenario: ScenarioLike = ...,
    n_envs: int = ...,
    seed: int | None = ...,
    *,
    group: Literal[1] = ...,
    **keywords: Unpack[EnvKeywords],
) -> SwarmDefenseVecEnv: ...


@overload
def make_vec_env(
    scenario: ScenarioLike = ...,
    n_envs: int = ...,
    seed: int | None = ...,
    *,
    group: int,
    **keywords: Unpack[EnvKeywords],
) -> VecEnv: ...


def make_vec_env(
    scenario: ScenarioLike = FLAGSHIP,
    n_envs: int = 1,
    seed: int | None = None,
    *,
    group: int = 1,
    **keywords: Unpack[EnvKeywords],
) -> SwarmDefenseVecEnv | VecEnv:
    """Make a batch of environments for Stable-Baselines3.

    Args:
        scenario: A `Scenario`, an env id, the path of a TOML file, or a dict like it.
        n_envs: How many episodes run side by side, up to 65,536.
        seed: Env i is seeded with `seed + i`, or in groups with that of its group.
        group: Above 1, each group of this many envs meets the same θ, luck and noise, and each
            env's reward is less its group's mean. That cancels the luck of the draw for an
            on-policy learner. A monitor inside keeps the true returns.
        **keywords: Those of `gym.make`.

    Returns:
        A `VecEnv` that steps them all in one call of the simulator.
    """
    env: VecEnv = SwarmDefenseVecEnv(Engagements(n_envs, scenario, **keywords))
    if env.num_envs % (group := whole("group", group)):
        raise ValueError(f"group must divide n_envs, and {group} does not divide {env.num_envs}.")
    if group > 1:
        env = Paired(VecMonitor(env), group, centred=True)
    if seed is not None or group > 1:  # Only their seeds keep a group's envs alike.
        env.seed(None if seed is None else whole("seed", seed, 0))
    return env
