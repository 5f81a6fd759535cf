"""A Stable-Baselines3 model as a policy. Loading a saved one runs pickle: trust the file."""

import inspect
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.save_util import load_from_zip_file

from swarm_gym._checks import Array
from swarm_gym._files import blaming, check_format
from swarm_gym.policies.external.actors import Actor
from swarm_gym.policies.external.lazy_pickle import LazyPickle
from swarm_gym.policies.external.sb3_spaces import CHECKPOINT_FORMAT, SavedModel
from swarm_gym.policies.interface import Interface, Stated
from swarm_gym.policies.learned.network_policy import NetworkPolicy
from swarm_gym.policies.policy import Policy, users_code
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.reader import from_table
from swarm_gym.sim.state import Observation


class SB3Policy(Actor):
    """Any algorithm of SB3 or sb3-contrib whose actions are continuous."""

    def __init__(self, scenario: Scenario, saved: SavedModel, weights: Any) -> None:
        super().__init__(scenario)
        data = saved.data
        self.interface = interface = saved.interface()
        self.assumptions = tuple(saved.assumptions)
        self._horizon = saved.horizon()
        self.bound_to = interface.bound_to(any_swarm_size=False)
        if run := data.get("swarm_gym_run"):
            self.made_for = from_table(run["scenario"])
        if interface.guide is not None and interface.guide.shape[1] != scenario.horizon:
            raise ValueError(
                f"this controller is for horizon = {interface.guide.shape[1]}, "
                f"not {scenario.horizon}."
            )
        self._network = LazyPickle(_network(data, weights))
        low, high = data["action_space"].low, data["action_space"].high
        self._centre = (high + low) / 2
        self._reach = (high - low) / 2
        self.reset()

    @classmethod
    def of_zip(cls, scenario: Scenario, path: Path, stated: Stated) -> Policy:
        with blaming(path):
            data, weights = _read(path)
            if (run := data.get("swarm_gym_run")) and run["recipe"]["network"] == "attention":
                return _attention_actor(run, weights, stated).on(scenario)
            return cls(scenario, SavedModel(data, path, scenario, stated), weights)

    @classmethod
    def of_model(cls, scenario: Scenario, model: Any, stated: Stated) -> "SB3Policy":
        """A copy, which neither disturbs the model's training nor follows it."""
        name = f"This {type(model).__name__} model"
        with blaming(name):
            saved = SavedModel(vars(model), model.get_vec_normalize_env(), scenario, stated)
            policy = cls(scenario, saved, model.policy.state_dict())
        policy.name = name
        return policy

    def reset(self) -> None:
        self._memory: Any = None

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
        return super().told_controls(seen, thetas).astype(np.float32)


def _read(path: Path) -> tuple[dict[str, Any], Any]:
    if not zipfile.is_zipfile(path):
        raise ValueError("cut off, damaged, or not an SB3 zip.")
    try:
        data, parameters, _ = load_from_zip_file(path, device="cpu")
    except ModuleNotFoundError as error:
        raise ValueError(f"it needs a module that it was saved with: {error}.") from error
    if data is None:
        raise ValueError("not a model saved by SB3.")
    return data, parameters["policy"]


def _attention_actor(run: Mapping[str, Any], weights: Any, stated: Stated) -> NetworkPolicy:
    """Without its critic, for whose sake the model's observations hold θ."""
    check_format(run["format"], CHECKPOINT_FORMAT)
    stated.check_against(interface := Interface("state", run["recipe"]["action"]))
    prefix = "mlp_extractor.actor."
    actor = {k.removeprefix(prefix): v.numpy() for k, v in weights.items() if k.startswith(prefix)}
    told_theta = run["recipe"].get("tell_theta", False)
    scenario = from_table(run["scenario"])
    return NetworkPolicy(scenario, interface, actor, False, {}, told_theta, network="attention")


def _network(data: Mapping[str, Any], weights: Any) -> Any:
    """Built as its algorithm builds it. The zip does not say which algorithm that is."""
    kind = data["policy_class"]
    keywords = dict(data["policy_kwargs"])
    if issubclass(kind, ActorCriticPolicy):
        keywords["use_sde"] = data["use_sde"]
    arguments = [data["observation_space"], data["action_space"]]
    if not _is_gradient_free(kind):
        arguments.append(lambda _: 0.0)  # This stands for the learning rate.
    with torch.random.fork_rng(devices=[]):  # A training run may be drawing from it.
        network = kind(*arguments, **keywords)
    network.load_state_dict(weights)
    return network


def _is_gradient_free(kind: Any) -> bool:
    """As ARS is: neither its policy nor any that it inherits from takes a learning rate."""
    return not any("lr_schedule" in inspect.signature(c.__init__).parameters for c in kind.__mro__)
