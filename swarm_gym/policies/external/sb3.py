"""A Stable-Baselines3 model as a policy. Loading a saved one runs pickle: trust the file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.policies import BasePolicy

from swarm_gym._checks import Array
from swarm_gym._files import blaming, check_format
from swarm_gym.policies.external.actors import Actor
from swarm_gym.policies.external.lazy_pickle import LazyPickle
from swarm_gym.policies.external.sb3_files import Saved, read_saved
from swarm_gym.policies.external.sb3_spaces import CHECKPOINT_FORMAT, SavedModel
from swarm_gym.policies.interface import Interface, Stated
from swarm_gym.policies.learned.network_policy import NetworkPolicy
from swarm_gym.policies.policy import LEARNED, Policy, users_code
from swarm_gym.scenario import Scenario, load_scenario
from swarm_gym.scenario.reader import from_table
from swarm_gym.sim.state import Observation


class SB3Policy(Actor):
    """Any algorithm of SB3 or sb3-contrib whose actions are continuous."""

    kind = LEARNED

    def __init__(self, scenario: Scenario, saved: Saved, source: Any, stated: Stated) -> None:
        """`source` is the file's path, or the live model's VecNormalize if it has one."""
        super().__init__(scenario)
        evidence = SavedModel(saved.data, source, scenario, stated)
        self.interface = interface = evidence.interface()
        self.assumptions = (*saved.assumptions, *evidence.assumptions)
        self._horizon = evidence.horizon()
        self.bound_to = interface.bound_to(any_swarm_size=False)
        self.made_for = saved.trained_on
        if interface.guide is not None and interface.guide.shape[1] != scenario.horizon:
            raise ValueError(
                f"this controller is for horizon = {interface.guide.shape[1]}, "
                f"not {scenario.horizon}."
            )
        self._network = LazyPickle(saved.network())
        low, high = saved.data["action_space"].low, saved.data["action_space"].high
        self._centre = (high + low) / 2
        self._reach = (high - low) / 2
        self.reset()

    @classmethod
    def of_file(cls, scenario: Scenario | None, path: Path, stated: Stated) -> Policy:
        saved = read_saved(path)
        with blaming(path):
            scenario = scenario or saved.trained_on or load_scenario()
            if (run := saved.data.get("swarm_gym_run")) and run["recipe"]["network"] == "attention":
                return _attention_actor(run, saved.weights, stated).on(scenario)
            return cls(scenario, saved, path, stated)

    @classmethod
    def of_model(cls, scenario: Scenario, model: Any, stated: Stated) -> "SB3Policy":
        """A copy of a model or bare policy, which neither disturbs its training nor follows it."""
        name = f"This {type(model).__name__} model"
        with blaming(name):
            if isinstance(model, BasePolicy):
                policy = cls(scenario, Saved.of_policy(model), None, stated)
            else:
                saved = Saved.of_model(vars(model), model.policy.state_dict())
                policy = cls(scenario, saved, model.get_vec_normalize_env(), stated)
        policy.name = name
        return policy

    def reset(self) -> None:
        self._memory: Any = None

    def _arrays(self) -> dict[str, Array]:
        tensors = self._network.content.state_dict()
        return {name: tensor.numpy() for name, tensor in tensors.items()}

    def notes(self) -> list[str]:
        if self.made_for or self._horizon in (None, self.scenario.horizon):
            return super().notes()
        return [*super().notes(), f"{self.name} was trained on horizon = {self._horizon}."]

    def act(self, inputs: Array, thetas: Array | None) -> Array:
        network = self._network.content
        with users_code(self.name):
            actions, self._memory = network.predict(inputs, self._memory, deterministic=True)
        return (actions - self._centre) / self._reach  # This undoes RescaleAction.

    def told_controls(self, seen: Observation, thetas: Array | None) -> Array:
        if not seen.time.any():
            self.reset()
        for part in self._memory or ():  # Each is (layers, rows, width).
            part[:, (seen.time == 0).repeat(part.shape[1] // len(seen.vector))] = 0
        return super().told_controls(seen, thetas).astype(np.float32)


def _attention_actor(run: Mapping[str, Any], weights: Any, stated: Stated) -> NetworkPolicy:
    """Without its critic, for whose sake the model's observations hold θ."""
    check_format(run["format"], CHECKPOINT_FORMAT)
    stated.check_against(interface := Interface("state", run["recipe"]["action"]))
    prefix = "mlp_extractor.actor."
    actor = {k.removeprefix(prefix): v.numpy() for k, v in weights.items() if k.startswith(prefix)}
    told_theta = run["recipe"].get("tell_theta", False)
    scenario = from_table(run["scenario"])
    return NetworkPolicy(scenario, interface, actor, False, {}, told_theta, network="attention")
