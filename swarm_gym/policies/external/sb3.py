"""A Stable-Baselines3 model as a policy. Loading a saved one runs pickle: trust the file."""

from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.policies import BasePolicy

from swarm_gym.common.checks import Array
from swarm_gym.envs.telling import without_theta
from swarm_gym.policies.external.actors import Actor
from swarm_gym.policies.external.lazy_pickle import LazyPickle
from swarm_gym.policies.external.sb3_files import Saved, read_saved
from swarm_gym.policies.external.sb3_spaces import CHECKPOINT_FORMAT, SavedModel
from swarm_gym.policies.interface import SCALABLE, Interface, Stated
from swarm_gym.policies.learned.attention import NUMBERS
from swarm_gym.policies.learned.network_policy import NetworkPolicy
from swarm_gym.policies.policy import LEARNED, Policy, users_code
from swarm_gym.scenario import Scenario, load_scenario
from swarm_gym.sim.state import TIME, Observation
from swarm_gym.storage.files import blaming, check_format

_ATTENTION_ACTOR = "mlp_extractor.actor."


class SB3Policy(Actor):
    """Any algorithm of SB3 or sb3-contrib whose actions are continuous."""

    kind = LEARNED
    why_bound = f"A model's inputs and outputs keep their sizes. {SCALABLE}"

    def __init__(self, scenario: Scenario, saved: Saved, source: Any, stated: Stated) -> None:
        """`source` is the file's path, or the live model's VecNormalize if it has one."""
        super().__init__(scenario)
        evidence = SavedModel(saved.data, source, scenario, stated)
        self.interface = interface = evidence.interface()
        self.assumptions = (*saved.assumptions, *evidence.assumptions)
        self._horizon = evidence.horizon()
        self.bound_to = interface.bound_to()
        self._told_ranges = evidence.told_ranges
        self.told_theta = bool(evidence.told_ranges)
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
            return _attention_actor(saved, scenario, stated) or cls(scenario, saved, path, stated)

    @classmethod
    def of_model(cls, scenario: Scenario, model: Any, stated: Stated) -> Policy:
        """A copy of a model or bare policy, which neither disturbs its training nor follows it."""
        name = f"This {type(model).__name__} model"
        with blaming(name):
            if isinstance(model, BasePolicy):
                saved = Saved.of_policy(model)
                normaliser = None
            else:
                saved = Saved.of_model(vars(model), model.policy.state_dict())
                normaliser = model.get_vec_normalize_env()
            policy = _attention_actor(saved, scenario, stated)
            policy = policy or cls(scenario, saved, normaliser, stated)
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


def _attention_actor(saved: Saved, scenario: Scenario, stated: Stated) -> Policy | None:
    """An attention network without its critic, so that it plays any numbers of agents.

    None for any other model, and for a user's own whose actor reads θ.
    """
    if run := saved.data.get("swarm_gym_run"):
        check_format(run["format"], CHECKPOINT_FORMAT)
    recipe: Any = run["recipe"] if run else {"action": "waypoint"}
    weights = saved.built.state_dict() if saved.built else saved.weights
    actor = {
        name.removeprefix(_ATTENTION_ACTOR): tensor.float().numpy().copy()
        for name, tensor in weights.items()
        if name.startswith(_ATTENTION_ACTOR)
    }
    if "sense.weight" not in actor or (not run and actor["sense.weight"].shape[1] != NUMBERS):
        return None
    stated.check_against(interface := Interface("state", recipe["action"]))
    told_theta = recipe.get("tell_theta", False)
    home = saved.trained_on or scenario
    policy = NetworkPolicy(home, interface, actor, False, {}, told_theta, network="attention")
    if not run:
        horizon = without_theta(saved.data["observation_space"])[0].high[TIME]
        if horizon != scenario.horizon:
            policy.assumptions = (f"was trained on horizon = {horizon:g}.",)
    return policy.on(scenario)
