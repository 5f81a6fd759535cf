"""What a Stable-Baselines3 model without its env shows of its training, or a refusal.

A zip holds no wrappers. It has its two spaces, on which our envs leave marks, and the last
observation that it saw.
"""

import re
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
from swarm_gym.policies.external.env_copies import batches_in, is_a, layers
from swarm_gym.policies.external.normaliser import Normaliser, read_normaliser
from swarm_gym.policies.interface import Interface
from swarm_gym.scenario import Scenario
from swarm_gym.sim.kernels.features import DEFENDER_FEATURES, FEATURE_BOUND, GLOBAL_FEATURES
from swarm_gym.sim.state import Observation

_ROUNDING = 1e-4
_VALUES = {
    "observation": "state|features",
    "action": "acceleration|waypoint",
    "normaliser": "FILE|none",
    "wrap": "MODULE:FUNCTION",
}


@dataclass(frozen=True, eq=False)
class Learner:
    """A copy of what can `predict`, and its algorithm's attributes. A bare policy has none."""

    predictor: Any
    data: Mapping[str, Any]
    path: Path | None = None
    env: Any = None

    @property
    def spaces(self) -> tuple[Any, Any]:
        return self.predictor.observation_space, self.predictor.action_space

    def marked_spaces(self) -> list[Any]:
        """Wrappers may have replaced its own, but not those of the env below them."""
        below = [] if self.env is None else batches_in(self.env)
        return [*self.spaces, *(batch.observation_space for batch in below)]

    def check_action(self, action: str) -> None:
        if (known := marked("action", *self.spaces)) not in (None, action):
            raise ValueError(f"it was trained on the action {known!r}, not {action!r}.")

    def normaliser_files(self) -> list[Path]:
        """Those that `CheckpointCallback`, SB3's examples or RL Zoo would have saved with it."""
        if self.path is None:
            return []
        folder, stem = self.path.parent, self.path.stem
        names = [re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1.pkl", stem, count=1)]
        names += ["vecnormalize.pkl", "vec_normalize.pkl", f"{stem}/vecnormalize.pkl"]
        paths = [*(folder / name for name in names), *folder.glob("*-v[0-9]*/vecnormalize.pkl")]
        return [path for path in dict.fromkeys(paths) if path.is_file()]

    def misses_normaliser(self, env: Any) -> bool:
        """Whether it shows a `VecNormalize` that `env` lacks."""
        # Off-policy algorithms keep an original observation with or without one.
        is_sure = "buffer_size" not in self.data or bool(self.normaliser_files())
        had_one = is_sure and self.data.get("_last_original_obs") is not None
        return had_one and not any(is_a(layer, "VecNormalize") for layer in layers(env))


def marked(name: str, *spaces: Any) -> Any:
    """What the env that made any of these spaces noted on it, such as its "action"."""
    if name == "action" and any(isinstance(space, WaypointBox) for space in spaces):
        return "waypoint"
    return next(filter(None, (getattr(each, f"swarm_gym_{name}", None) for each in spaces)), None)


class SavedModel:
    """The `interface` and the `normaliser` of a `Learner` without the env of its training."""

    def __init__(self, learner: Learner, scenario: Scenario, stated: Stated) -> None:
        self._learner = learner
        self._scenario = scenario
        self._stated = stated
        self._last: Any = learner.data.get("_last_obs")
        self._seen, told = without_theta(learner.spaces[0])
        self._acts = learner.spaces[1]
        per_defender = stated.per_defender or bool(marked("per_defender", *learner.spaces))
        self._kind = self._observation(per_defender)
        self.normaliser = self._normaliser()
        source = self.normaliser.source if self.normaliser else None
        self.interface = Interface(
            self._kind, self._action(), normaliser=source, per_defender=per_defender, told=told
        )

    def _refusal(self, cause: str, *keywords: str) -> ValueError:
        given = " or ".join(f"{name}=..." for name in keywords)
        line = f"as_policy(model, scenario, {given})"
        if self._learner.path:
            options = " or ".join(f"--{name} {_VALUES[name]}" for name in keywords)
            line = f"{options}; in Python, load_policy(path, scenario, {given})"
        return ValueError(f"{cause} Say how it was trained with {line}.")

    def _observation(self, per_defender: bool) -> str:
        known = marked("observation", self._seen)
        shapes = {
            kind: Interface(kind, per_defender=per_defender).input_space(self._scenario).shape
            for kind in ([known] if known else OBSERVATIONS)
        }
        fitting = [kind for kind, shape in shapes.items() if shape == self._seen.shape]
        steered = 1 if per_defender else self._scenario.defenders
        boxes = isinstance(self._seen, Box) and isinstance(self._acts, Box)
        if not (boxes and fitting and self._acts.shape == (3 * steered,)):
            cause = (
                f"observations {self._seen.shape} and actions {self._acts.shape} do not fit "
                f"{'one defender of ' * per_defender}the scenario. Either it has other "
                "numbers of agents, or wrappers reshaped them."
            )
            if self._acts.shape == (3,) and not per_defender:
                cause += " If it steers one defender, give per_defender=True."
            raise self._refusal(cause, "wrap")
        if self._stated.observation in fitting:
            return str(self._stated.observation)
        # A normaliser may replace the space, and must then turn what was seen back into our own.
        if known or (len(fitting) == 1 and self._stated.normaliser not in (None, "none")):
            return fitting[0]
        cause = "its observation space is not our env's own, as behind NormalizeObservation."
        raise self._refusal(cause, "wrap", "normaliser", "observation")

    def _action(self) -> str:
        if action := marked("action", self._acts):
            return str(action)
        if self._stated.action and self._acts.is_bounded():
            self._learner.check_action(self._stated.action)
            return self._stated.action
        cause = "its action space is not our env's own, as behind RescaleAction."
        raise self._refusal(cause, "wrap", *["action"] * self._acts.is_bounded())

    def _normaliser(self) -> Normaliser | None:
        data, last, stated = self._learner.data, self._last, self._stated.normaliser
        # VecNormalize keeps what it was given, which shows any other wrapper below it.
        original = data.get("_last_original_obs")
        is_raw_below = original is None or bool(self._are_raw(original).all())
        is_raw = is_raw_below and (last is None or self._are_raw(last).all())
        if normaliser := read_normaliser(stated):
            if is_raw and last is not None:
                raise ValueError("it was trained on raw observations, yet a normaliser is stated.")
            self._check_is_its_own(normaliser, is_raw_below)
            return normaliser
        if not is_raw:
            if stated is None and is_raw_below:
                return self._found_beside()
            raise self._refusal("a wrapper altered its observations.", "wrap", "normaliser")
        if stated is None and last is None:
            if "_last_original_obs" not in data:
                what = "a model without its last observations" if data else "a bare policy"
                raise self._refusal(f"{what} shows nothing of its wrappers.", "normaliser", "wrap")
            if original is not None:
                raise self._refusal("it may have been behind a normaliser.", "normaliser", "wrap")
        return None

    def _check_is_its_own(self, normaliser: Normaliser, is_raw_below: bool) -> None:
        normaliser.check_size(self._learner.spaces[0].shape[0])
        # ARS keeps only its first observation, which later statistics cannot be held to.
        is_silent = self._last is None or "n_delta" in self._learner.data
        matches = is_raw_below and (is_silent or self._made_last(normaliser))
        if not ((matches or self._fits(normaliser)) and normaliser.mean.any()):
            raise self._refusal(
                f"{normaliser.source} does not match what it saw last: that normaliser is unused, "
                "of another run or moment, or there were more wrappers. It is played all the same "
                "if wrap applies it, as VecNormalize.load(path, DummyVecEnv([lambda: env])) does.",
                "wrap",
            )

    def _found_beside(self) -> Normaliser:
        """A file that the user did not name must prove that it belongs to the model."""
        paths = self._learner.normaliser_files()
        for path in paths:
            found = read_normaliser(path)
            if not found or found.mean.shape != self._learner.spaces[0].shape:
                continue
            # CheckpointCallback numbers both files, and saves the normaliser a step ahead.
            if self._made_last(found) or (path.stem.endswith("_steps") and self._fits(found)):
                return found
        others = f" {paths[0]} was not saved with it." if paths else ""
        cause = f"it was trained behind a normaliser or another wrapper.{others}"
        raise self._refusal(cause, "normaliser", "wrap")

    def _made_last(self, normaliser: Normaliser) -> bool:
        """Whether the model's last observations are the normaliser's own last ones."""
        if normaliser.last is None or normaliser.last.shape != np.shape(self._last):
            return False
        return np.allclose(normaliser(normaliser.last), self._last, _ROUNDING, _ROUNDING)

    def _fits(self, normaliser: Normaliser) -> bool:
        """Whether undoing it leaves our own observations. One env's statistics fit one row."""
        enough = np.any if normaliser.last is None else np.all
        return self._last is not None and any(
            enough(self._are_raw(each.undo(self._last)))
            for each in (normaliser, normaliser.a_step_earlier())
        )

    def _are_raw(self, observed: Any) -> Array:
        """For each row, identities that our observations obey, and that rescaling breaks."""
        rows = np.atleast_2d(observed)[:, : self._seen.shape[0]].astype(float)
        time = rows[:, -1]
        if self._kind == "state":
            seen = Observation(rows, self._scenario.attackers, self._scenario.defenders)
            survivals = np.column_stack([seen.defender_survival, seen.hvu_survival])
            holds = abs(time - time.round()) < _ROUNDING
            holds &= abs(seen.attacker_survival - 0.5).max(1) < 0.5 + _ROUNDING
        elif self._kind == "features":
            each = rows[:, :-GLOBAL_FEATURES].reshape(len(rows), -1, DEFENDER_FEATURES)
            position, survivals, radius = each[..., :3], each[..., 6], each[..., 8]
            lengths = np.linalg.norm(position, axis=-1).clip(max=FEATURE_BOUND)
            holds = np.isclose(lengths, radius, 10 * _ROUNDING, _ROUNDING).all(1)
        else:
            return np.ones(len(rows), bool)
        least = np.where(abs(time) < _ROUNDING, 1, 0)[:, None]
        in_range = (least - _ROUNDING < survivals) & (survivals < 1 + _ROUNDING)
        return holds & (time > -_ROUNDING) & in_range.all(1)
