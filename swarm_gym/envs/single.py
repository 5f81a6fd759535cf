"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym

from swarm_gym._checks import Array, whole
from swarm_gym.envs.engagements import RENDER_FPS, RENDER_MODES, Engagements
from swarm_gym.sim.state import State


class SwarmDefenseEnv(gym.Env[Array, Array]):
    """K defenders protect a high-value unit (HVU) at the origin from N attackers with hidden θ.

    | part        | by default                                                                    |
    |-------------|-------------------------------------------------------------------------------|
    | action      | (3K,) in [-1, 1]: each defender's acceleration, held for one time unit        |
    | observation | attackers' positions (3N), velocities (3N) and survival (N); the same for the |
    |             | defenders; the HVU's survival; the time                                       |
    | reward      | the change in the HVU's survival, less any effort, so that the return is -J   |
    | start       | θ is drawn from the prior; `options={"theta": {...}}` pins some of it         |
    | end         | `terminated` at the horizon                                                   |
    | info        | "hvu_survival", and "theta" at reset                                          |

    | keyword     | values                                                  |
    |-------------|---------------------------------------------------------|
    | scenario    | a `Scenario`, an env id, or the path of a TOML file     |
    | uncertain   | the names to draw; the others stay nominal              |
    | observation | "state", or "features"                                  |
    | action      | "acceleration", or "waypoint"                           |
    | reward      | "survival", or "log_hazard"                             |
    | precision   | "float64", or "float32"                                 |
    | render_mode | None, "rgb_array", or "human"                           |
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": RENDER_FPS}  # noqa: RUF012

    def __init__(self, **keywords: Any) -> None:
        self._batch = Engagements(1, **keywords)
        self.scenario = self._batch.scenario
        self.observation_space = self._batch.observation_space
        self.action_space = self._batch.action_space
        self.render_mode = self._batch.render_mode

    @property
    def state(self) -> State:
        """A snapshot of the simulator's state."""
        return self._batch.state(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        pins = self._batch.pins(options)
        super().reset(seed=None if seed is None else whole("seed", seed, 0))
        (info,) = self._batch.reset([0], [self.np_random], [pins])
        self._batch.show()
        return self._batch.observations()[0], info

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        reward, survival, ended = self._batch.step_alone(action)
        return self._batch.observations()[0], reward, ended, False, {"hvu_survival": survival}

    def render(self) -> Any:
        return self._batch.render()

    def close(self) -> None:
        self._batch.close()
