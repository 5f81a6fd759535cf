"""What a Stable-Baselines3 model without its env shows of its training, or a refusal.

A zip holds no wrappers. It has its two spaces, on which our envs leave marks, and the last
observation that it saw.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from swarm_gym.common.checks import Array
from swarm_gym.envs.actions import WaypointBox
from swarm_gym.envs.observations import OBSERVATIONS
from swarm_gym.envs.telling import without_theta
from swarm_gym.policies.external.adapted import Stated
from swarm_gym.policies.external.normaliser import (
    Normaliser,
    read_normaliser,
    saved_beside,
    saved_with_checkpoint,
)
from swarm_gym.policies.interface import Interface
from swarm_gym.scenario import Scenario
from swarm_gym.sim.kernels.features import DEFENDER_FEATURES, FEATURE_BOUND, GLOBAL_FEATURES
from swarm_gym.sim.state import Observation
from swarm_gym.storage.migrations import upgraded

_ROUNDING = 1e-4
_VALUES = {
    "observation": "state|features",
    "action": "acceleration|waypoint",
    "normaliser": "FILE|none",
    "wrap": "MODULE:FUNCTION",
}


@dataclass(frozen=True, eq=False)
class Learner:
    """A model's attributes, and a copy of what can `predict`. It has a `path` or an `env`."""

    data: Mapping[str, Any]
    predictor: Any
    path: Path | None = None
    env: Any = None

    @property
    def run(self) -> dict[str, Any] | None:
        """Only a checkpoint of `swarm-gym train` has this record."""
        run = self.data.get("swarm_gym_run")
        return upgraded("checkpoint", run) if run else None

    @property
    def spaces(self) -> tuple[Any, Any]:
        return self.data["observation_space"], self.data["action_space"]


def marked(name: str, *spaces: Any) -> Any:
    """The `action`, `observation` or `per_defender` of the env that made any of these spaces."""
    if name == "action" and any(isinstance(space, WaypointBox) for space in spaces):
        return "waypoint"
    return next(filter(None, (getattr(each, f"swarm_gym_{name}", None) for each in spaces)), None)


class SavedModel:
    """A `Learner` that has no env, or none that it was trained in."""

    def __init__(self, learner: Learner, scenario: Scenario, stated: Stated) -> None:
        self._data = data = learner.data
        self._path = learner.path
        self._scenario = scenario
        self._stated = stated
        self._seen, self.told = without_theta(data["observation_space"])
        self._acts = data["action_space"]
        self._per_defender = stated.per_defender or bool(
            marked("per_defender", self._seen, self._acts)
        )

    def _refusal(self, cause: str, *keywords: str) -> ValueError:
        lines = [f"--{name} {_VALUES[name]}" for name in keywords if self._path]
        call = "load_policy(path, scenario" if self._path else "as_policy(model, scenario"
        lines.append(f"{call}, {' or '.join(f'{name}=...' for name in keywords)})")
        return ValueError(f"{cause} Say how it was trained with {' or '.join(lines)}.")

    def interface(self) -> tuple[Interface, Normaliser | None]:
        observation = self._observation()
        normaliser = self._normaliser(observation)
        source = normaliser.source if normaliser else None
        kinds = observation, self._action()
        interface = Interface(*kinds, normaliser=source, per_defender=self._per_defender)
        return interface, normaliser

    def _observation(self) -> str:
        shapes = {
            kind: Interface(kind, per_defender=self._per_defender).input_space(self._scenario).shape
            for kind in OBSERVATIONS
        }
        known = marked("observation", self._seen)
        fitting = [
            k for k, shape in shapes.items() if shape == self._seen.shape and known in (k, None)
        ]
        steered = 1 if self._per_defender else self._scenario.defenders
        boxes = isinstance(self._seen, Box) and isinstance(self._acts, Box)
        if not (boxes and fitting and self._acts.shape == (3 * steered,)):
            cause = (
                f"observations {self._seen.shape} and actions {self._acts.shape} do not fit "
                f"{'one defender of ' * self._per_defender}the scenario. Either it has other "
                "numbers of agents, or wrappers reshaped them."
            )
            if self._acts.shape == (3,) and not self._per_defender:
                cause += " If it steers one defender, give per_defender=True."
            raise self._refusal(cause, "wrap")
        if stated := self._stated.observation:
            if stated not in fitting:
                raise ValueError(f"its observation is not {stated!r}, as stated.")
            return stated
        # A normaliser may replace the space, and must then turn what was seen back into our own.
        if known or (len(fitting) == 1 and self._stated.normaliser not in (None, "none")):
            return fitting[0]
        cause = "its observation space is not our env's own, as behind NormalizeObservation."
        raise self._refusal(cause, "wrap", "normaliser", "observation")

    def _action(self) -> str:
        known, stated = marked("action", self._acts), self._stated.action
        hinted = known or marked("action", self._seen)
        if hinted and stated not in (None, hinted):
            raise ValueError(f"its action is {hinted!r}, not {stated!r} as stated.")
        if action := known or (stated if self._acts.is_bounded() else None):
            return str(action)
        cause = "its action space is not our env's own, as behind RescaleAction."
        raise self._refusal(cause, "wrap", *["action"] * self._acts.is_bounded())

    def _normaliser(self, kind: str) -> Normaliser | None:
        data, stated = self._data, self._stated.normaliser
        last, original = data.get("_last_obs"), data.get("_last_original_obs")
        if self._is_altered_below(kind) and stated is None:
            raise self._refusal("a wrapper altered its observations.", "wrap", "normaliser")
        # Off-policy algorithms keep an original observation with or without VecNormalize.
        is_off_policy = "buffer_size" in data
        if (
            last is not None
            and self._are_raw(last, kind).all()
            and not self._is_altered_below(kind)
        ):
            if stated is not None and read_normaliser(stated):
                raise ValueError("it was trained on raw observations, yet a normaliser is stated.")
            return None
        if stated is not None:
            return self._checked(read_normaliser(stated), kind)
        if last is not None:
            return self._found_beside(kind)
        if "num_timesteps" not in data:
            raise self._refusal(
                "a bare policy shows nothing of its wrappers.", "normaliser", "wrap"
            )
        if original is not None:
            cause = "it may have been" if is_off_policy else "it was"
            raise self._refusal(f"{cause} trained behind a normaliser.", "normaliser", "wrap")
        return None

    def _is_altered_below(self, kind: str) -> bool:
        """VecNormalize keeps what it was given, which shows any other wrapper below it."""
        original = self._data.get("_last_original_obs")
        return original is not None and not self._are_raw(original, kind).all()

    def _checked(self, normaliser: Normaliser | None, kind: str) -> Normaliser | None:
        last = self._data.get("_last_obs")
        if normaliser is None:
            if last is not None or self._is_altered_below(kind):
                raise self._refusal("a wrapper altered its observations.", "wrap", "normaliser")
            return None
        normaliser.check_size(self._seen.shape[0] + len(self.told))
        # ARS keeps only its first observation, which later statistics cannot be held to.
        is_silent = last is None or "n_delta" in self._data
        is_alone = not self._is_altered_below(kind)
        matches = (is_silent or self._made_last(normaliser)) and is_alone
        matches = matches or (last is not None and self._fits(normaliser, kind))
        if not (matches and normaliser.mean.any()):
            raise self._refusal(
                f"{normaliser.source} does not match what it saw last: that normaliser is unused, "
                "of another run or moment, or there were more wrappers.",
                "wrap",
            )
        return normaliser

    def _found_beside(self, kind: str) -> Normaliser:
        """A file that the user did not name must prove that it belongs to the model."""
        size = self._seen.shape[0] + len(self.told)
        paths = saved_beside(self._path) if self._path else []
        paired = saved_with_checkpoint(self._path) if self._path else None
        for path in [paired, *paths] if paired else paths:
            found = read_normaliser(path)
            if found and len(found.mean) == size:  # noqa: SIM102
                if self._made_last(found) or (path == paired and self._fits(found, kind)):
                    return found
        others = f" {paths[0]} was not saved with it." if paths else ""
        cause = f"it was trained behind a normaliser or another wrapper.{others}"
        raise self._refusal(cause, "normaliser", "wrap")

    def _made_last(self, normaliser: Normaliser) -> bool:
        """Whether the model's last observations are the normaliser's own last ones."""
        ours, theirs = self._data["_last_obs"], normaliser.last
        if theirs is None or theirs.shape != np.shape(ours):
            return False
        return np.allclose(normaliser(theirs), ours, _ROUNDING, _ROUNDING)

    def _fits(self, normaliser: Normaliser, kind: str) -> bool:
        """Whether undoing it leaves our own observations. One env's statistics fit one row."""
        enough = np.any if normaliser.last is None else np.all
        return any(
            enough(self._are_raw(each.undo(self._data["_last_obs"]), kind))
            for each in (normaliser, normaliser.a_step_earlier())
        )

    def _are_raw(self, observed: Any, kind: str) -> Array:
        """For each row, identities that our observations obey, and that rescaling breaks."""
        rows = np.atleast_2d(observed)[:, : self._seen.shape[0]].astype(float)
        time = rows[:, -1]
        if kind == "state":
            seen = Observation(rows, self._scenario.attackers, self._scenario.defenders)
            survivals = np.column_stack([seen.defender_survival, seen.hvu_survival])
            holds = abs(time - time.round()) < _ROUNDING
            holds &= abs(seen.attacker_survival - 0.5).max(1) < 0.5 + _ROUNDING
        elif kind == "features":
            each = rows[:, :-GLOBAL_FEATURES].reshape(len(rows), -1, DEFENDER_FEATURES)
            position, survivals, radius = each[..., :3], each[..., 6], each[..., 8]
            lengths = np.linalg.norm(position, axis=-1).clip(max=FEATURE_BOUND)
            holds = np.isclose(lengths, radius, 10 * _ROUNDING, _ROUNDING).all(1)
        else:
            return np.ones(len(rows), bool)
        least = np.where(abs(time) < _ROUNDING, 1, 0)[:, None]
        in_range = (least - _ROUNDING < survivals) & (survivals < 1 + _ROUNDING)
        return holds & (time > -_ROUNDING) & in_range.all(1)
