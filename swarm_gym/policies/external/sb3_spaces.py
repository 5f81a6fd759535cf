"""Works out what a Stable-Baselines3 model sees and does, or refuses to guess.

A zip holds no wrappers. The evidence is its two spaces, and the last observation of its training.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from swarm_gym.envs.actions import WaypointBox
from swarm_gym.envs.observations import FULL_STATE, OBSERVATIONS
from swarm_gym.envs.telling import without_theta
from swarm_gym.policies.interface import SCALABLE, Interface, Stated
from swarm_gym.policies.normaliser import (
    Normaliser,
    find_normaliser,
    read_normaliser,
    unpack_normaliser,
)
from swarm_gym.scenario import Scenario
from swarm_gym.sim.state import TIME
from swarm_gym.storage.files import check_format

CHECKPOINT_FORMAT = 1


_VALUES = {
    "observation": "state|features",
    "action": "acceleration|waypoint",
    "normaliser": "FILE|none",
}


class SavedModel:
    """The `data` of an SB3 zip or of a live model, as evidence.

    `source` is the zip's path, or the live model's VecNormalize if it has one. `assumptions`
    gathers what the evidence leaves open.
    """

    def __init__(
        self, data: Mapping[str, Any], source: Any, scenario: Scenario, stated: Stated
    ) -> None:
        self.data = data
        self._source = source
        self._scenario = scenario
        self._stated = stated
        self._seen, self.told_ranges = without_theta(data["observation_space"])
        self._acts = data["action_space"]
        self._per_defender = bool(stated.per_defender) or self._shows_one_defender()
        self._spaces = {
            kind: Interface(kind, per_defender=self._per_defender).input_space(scenario)
            for kind in OBSERVATIONS
        }
        self._fitting = [k for k, space in self._spaces.items() if space.shape == self._seen.shape]
        boxes = isinstance(self._seen, Box) and isinstance(self._acts, Box)
        steered = 1 if self._per_defender else scenario.defenders
        if not (boxes and self._fitting and self._acts.shape == (3 * steered,)):
            remedy = "If wrappers reshaped them, give the model as a function or a module:callable."
            if self._acts.shape == (3,) and not self._per_defender:
                remedy += " If it steers one defender, use as_policy(model, per_defender=True)."
            elif hasattr(self._acts, "swarm_gym_action"):
                remedy += f" A model's inputs and outputs keep their sizes. {SCALABLE}"
            raise ValueError(
                f"observations {self._seen.shape} and actions {self._acts.shape} do not fit "
                f"{'one defender of ' * self._per_defender}the scenario. {remedy}"
            )
        self.assumptions: list[str] = []

    def _shows_one_defender(self) -> bool:
        """The PettingZoo env marks its spaces. Its state's bounds differ from the team's too."""
        marked = any(hasattr(s, "swarm_gym_per_defender") for s in (self._seen, self._acts))
        return marked or self._seen == FULL_STATE.agent_space(self._scenario)

    def _how_to_state(self, name: str) -> str:
        if isinstance(self._source, Path):
            return f"State it with --{name} {_VALUES[name]}, or load_policy(..., {name}=...)."
        return f"State it with as_policy(model, ..., {name}=...)."

    def interface(self) -> Interface:
        stated = self._stated
        if run := self.data.get("swarm_gym_run"):  # It is a checkpoint of `swarm-gym train`.
            check_format(run["format"], CHECKPOINT_FORMAT)
            normaliser = unpack_normaliser(run["normaliser"], "its own")
            kinds = run["recipe"]["observation"], run["recipe"]["action"]
            interface = Interface(*kinds, run["guide"], run["normalisation"], normaliser)
            stated.check_against(interface)
            return interface
        observation = self._observation(stated)
        normaliser = self._normaliser(observation, stated)
        if normaliser:
            normaliser.check_size(self._seen.shape[0] + len(self.told_ranges))
        action = self._action(observation, stated)
        per_defender = self._per_defender
        return Interface(observation, action, normaliser=normaliser, per_defender=per_defender)

    def horizon(self) -> int | None:
        """The one that it was trained on, which only the default observation's space shows."""
        shown = "state" in self._fitting and self._has_envs_space("state")
        return round(float(self._seen.high[TIME])) if shown else None

    def _has_envs_space(self, kind: str) -> bool:
        return OBSERVATIONS[kind].has_bounds_of(self._seen, self._spaces[kind])

    def _is_raw(self, kind: str, key: str = "_last_obs") -> bool | None:
        """Whether the env could have made these saved observations. None if there are none."""
        if (rows := self.data.get(key)) is None:
            return None
        observed = np.asarray(rows)[..., : self._seen.shape[0]]
        return OBSERVATIONS[kind].could_be_raw(observed, self._scenario)

    def _observation(self, stated: Stated) -> str:
        known = [kind for kind in self._fitting if self._has_envs_space(kind)]
        if stated.observation:
            if stated.observation not in (known or self._fitting):
                raise ValueError(f"its observation is not {stated.observation!r}, as stated.")
            return stated.observation
        if known:
            return known[0]
        if len(self._fitting) == 1 and (
            stated.normaliser is not None or self._is_raw(self._fitting[0]) is False
        ):
            return self._fitting[0]  # What is in doubt is then the normaliser.
        raise ValueError(
            "a wrapper replaced its observation space, so what it saw cannot be known. "
            f"If it saw the env's own observation: {self._how_to_state('observation')} "
            f"If that was normalised: {self._how_to_state('normaliser')}"
        )

    def _normaliser(self, kind: str, stated: Stated) -> Normaliser | None:
        raw = self._is_raw(kind)
        if stated.normaliser is not None:
            normaliser = read_normaliser(stated.normaliser)
            if raw and normaliser:
                raise ValueError("it was trained on raw observations, yet a normaliser is stated.")
            if raw is False and not normaliser:
                self.assumptions.append("was trained on altered observations, and gets raw ones.")
            return normaliser
        if raw:
            return None  # Whatever lies beside it is another model's, or is only for rewards.
        # VecNormalize keeps what it was given, which shows any other wrapper below it.
        given_raw = self._is_raw(kind, "_last_original_obs")
        if given_raw is False or not (given_raw or self._has_envs_space(kind)):
            raise ValueError(
                "a wrapper such as NormalizeObservation altered its observations, "
                "and SB3 does not save that wrapper's statistics. "
                + self._how_to_state("normaliser")
            )
        is_zip = isinstance(self._source, Path)
        if (found := find_normaliser(self._source) if is_zip else self._source) is not None:
            normaliser = read_normaliser(found)
            if normaliser or raw is None:
                return normaliser
        # Off-policy algorithms keep an original observation with or without VecNormalize.
        if raw is False or (given_raw and "buffer_size" not in self.data):
            raise ValueError(
                "it was trained behind a normaliser, whose statistics are not "
                f"{'beside it' if is_zip else 'in its env'}. {self._how_to_state('normaliser')}"
            )
        if self.data.get("num_timesteps", True):  # A bare policy does not say if it was trained.
            self.assumptions.append(
                "does not show whether it had a normaliser, and gets none. "
                + self._how_to_state("normaliser")
            )
        return None

    def _action(self, observation: str, stated: Stated) -> str:
        known = "waypoint" if isinstance(self._acts, WaypointBox) else _marked_action(self._acts)
        if known and stated.action not in (None, known):
            raise ValueError(f"its action is {known!r}, not {stated.action!r} as stated.")
        if action := known or stated.action:
            return action
        unit = (self._acts.low == -1).all() and (self._acts.high == 1).all()
        if not (unit and self._has_envs_space(observation)):
            raise ValueError(
                "it was trained behind wrappers, so whether its actions are accelerations or "
                f"waypoints cannot be known. {self._how_to_state('action')}"
            )
        if action := _marked_action(self._seen):
            doubt = "had its action space replaced by a wrapper, and is scored on its env's"
        else:
            action, doubt = (
                "acceleration",
                "does not record its action, and is scored on the default",
            )
        self.assumptions.append(f"{doubt}, {action!r}. {self._how_to_state('action')}")
        return action


def _marked_action(space: Box) -> str | None:
    """The env writes its `action` keyword on both of its spaces, and SB3 saves it with them."""
    return getattr(space, "swarm_gym_action", None)
