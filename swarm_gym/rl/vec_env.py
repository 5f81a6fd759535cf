"""The batched simulator as an SB3 VecEnv, and envs in groups that meet the same episodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from swarm_gym.common.checks import Array, whole
from swarm_gym.envs.engagements import PER_ENV_ATTRIBUTES, Engagements, Shell, check_assignable
from swarm_gym.envs.single import SwarmDefenseEnv
from swarm_gym.envs.snapshot import Opening, Snapshot
from swarm_gym.scenario import ScenarioLike
from swarm_gym.scenario.catalog import FLAGSHIP


class SwarmDefenseVecEnv(Shell, VecEnv):
    """What `make_vec_env` gives. It equals a `DummyVecEnv` of `SwarmDefenseEnv`, but is faster."""

    group = 1  # `Paired` sets it.

    def __init__(self, batch: Engagements) -> None:
        self.batch = self._batch = batch
        self.render_mode = batch.settings.render_mode
        super().__init__(batch.count, batch.observation_space, batch.action_space)
        self.metadata = dict(SwarmDefenseEnv.metadata)

    @property
    def state(self) -> list[Snapshot]:
        """A copy of each env's state, which `set_options` takes as its option "state"."""
        return self.get_attr("state")

    @property
    def theta(self) -> list[dict[str, float]]:
        """The hidden parameters of each env's present episode."""
        return self.get_attr("theta")

    def reset(self) -> Array:
        """Begin new episodes, with whatever `seed` and `set_options` were given."""
        openings = [self.batch.opening(row, options) for row, options in enumerate(self._options)]
        for row, seed in enumerate(self._seeds):
            self.batch.seed(row, seed)
        self._reset_seeds()
        self._reset_options()
        return self._restart(range(self.num_envs), openings)

    def _restart(self, rows: Sequence[int], openings: Sequence[Opening] = ()) -> Array:
        infos = self.batch.reset(rows, (), openings)
        fresh = dict(zip(rows, infos, strict=True))
        self.reset_infos = [fresh.get(row, info) for row, info in enumerate(self.reset_infos)]
        return self.batch.observations()

    def step_async(self, actions: Array) -> None:
        """The first half of SB3's `step`. The actions are (n_envs, 3K) or (n_envs, K, 3)."""
        self._actions = self.batch.checked_actions(actions)

    def step_wait(self) -> VecEnvStepReturn:
        """The second half of SB3's `step`. An env whose episode ends is reset at once."""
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
        """Draw the present states, as an RGB array each under `render_mode="rgb_array"`."""
        return [self.batch.render(row) for row in range(self.num_envs)]

    def _rows(self, indices: VecEnvIndices) -> list[int]:
        count = self.num_envs
        listed = [indices] if isinstance(indices, np.integer) else self._get_indices(indices)
        return [whole("An env's index", index, -count, count - 1) % count for index in listed]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute of some envs, such as "scenario", "state" or "theta"."""
        if attr_name in PER_ENV_ATTRIBUTES:
            return [self.batch.attribute(attr_name, row) for row in self._rows(indices)]
        return [getattr(self, attr_name) for _ in self._rows(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set "scenario" on some envs, from each one's next reset."""
        check_assignable(attr_name)
        rows = self._rows(indices)
        if len(set(rows)) != self.group * len({row // self.group for row in rows}):
            raise ValueError(f"Envs meet the same θ in groups of {self.group}: set whole groups.")
        self.batch.assign(value, rows)

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **_: Any
    ) -> list[Any]:
        """Call "render", "get_wrapper_attr" or "set_wrapper_attr" as if on single envs."""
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
        """A batch has no Gymnasium wrappers."""
        return [False for _ in self._rows(indices)]


class _LastInfo(dict[str, Any]):
    """Keeps an episode's true return from a monitor further out, which sums centred rewards."""

    def copy(self) -> "_LastInfo":
        return _LastInfo(self)

    def __setitem__(self, key: str, value: Any) -> None:
        if key == "episode" and key in self:
            value["r"] = self[key]["r"]  # In place, since that monitor writes it to its file too.
        super().__setitem__(key, value)


class Paired(VecEnvWrapper):
    """Groups of envs meet the same θ. If `centred`, each is rewarded for beating its group's mean.

    The luck of the draw then cancels, and what is left is the effect of the actions.
    """

    def __init__(self, venv: VecEnv, group: int, centred: bool) -> None:
        super().__init__(venv)
        self._group = vars(self.unwrapped)["group"] = group
        self._centred = centred

    def __setattr__(self, name: str, value: Any) -> None:
        # SB3 would find a property of this name ambiguous, behind a further wrapper.
        if name == "scenario":
            self.set_attr(name, value)
        else:
            super().__setattr__(name, value)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        seeds = self.venv.seed(seed)
        self.unwrapped._seeds = [seeds[row // self._group] for row in range(self.num_envs)]
        return self.unwrapped._seeds

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        if self._centred:
            rewards = rewards - rewards.reshape(-1, self._group).mean(1).repeat(self._group)
            for row in np.flatnonzero(ended):
                infos[row] = _LastInfo(infos[row])
        return observations, rewards, ended, infos


def make_vec_env(
    scenario: ScenarioLike = FLAGSHIP,
    n_envs: int = 1,
    seed: int | None = None,
    *,
    group: int = 1,
    **keywords: Any,
) -> SwarmDefenseVecEnv | Any:
    """Make a batch of environments for Stable-Baselines3.

    Args:
        scenario: A `Scenario`, an env id, the path of a TOML file, or a dict like it.
        n_envs: How many episodes run side by side, up to 65,536.
        seed: Env i is seeded with `seed + i`, or in groups with that of its group.
        group: Above 1, each group of this many envs meets the same θ, luck and noise, and each
            env's reward is less its group's mean. That cancels the luck of the draw for an
            on-policy learner. A `VecMonitor` still logs the true returns.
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
