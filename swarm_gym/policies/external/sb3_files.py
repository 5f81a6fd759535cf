"""What Stable-Baselines3 saves, of a model or of a bare policy. Loading either runs pickle."""

import inspect
import pickle
import pkgutil
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
import torch
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy

from swarm_gym.scenario import Scenario
from swarm_gym.scenario.reader import from_table
from swarm_gym.storage.files import blaming, refusing_damage, zip_members

DAMAGED = "cut off, damaged, or not saved by SB3."


@dataclass(frozen=True)
class Saved:
    """A model's attributes, and its network or the weights to build that from."""

    data: Mapping[str, Any]
    weights: Mapping[str, Any]
    built: Any = None
    assumptions: tuple[str, ...] = ()

    @classmethod
    def of_model(cls, data: Mapping[str, Any], weights: Mapping[str, Any]) -> "Saved":
        """`torch.compile` adds a step to the name of each weight below it."""
        return cls(data, {name.replace("_orig_mod.", ""): each for name, each in weights.items()})

    @classmethod
    def of_policy(cls, policy: BasePolicy, *assumptions: str) -> "Saved":
        """A bare policy shows its spaces, and nothing of how it was trained."""
        data = {"observation_space": policy.observation_space, "action_space": policy.action_space}
        # Unlike deepcopy, pickle takes the tensors that the last forward pass left in it.
        copied = pickle.loads(cloudpickle.dumps(policy))
        return cls(data, {}, copied.cpu().float(), assumptions)

    @property
    def trained_on(self) -> Scenario | None:
        """Only a checkpoint of `swarm-gym train` records it."""
        run = self.data.get("swarm_gym_run")
        return from_table(run["scenario"]) if run else None

    def network(self) -> Any:
        """Built as its algorithm builds it. The zip does not say which algorithm that is."""
        if self.built is not None:
            return self.built
        kind = self.data["policy_class"]
        keywords = dict(self.data["policy_kwargs"])
        if issubclass(kind, ActorCriticPolicy):
            keywords["use_sde"] = self.data["use_sde"]
        arguments = [self.data["observation_space"], self.data["action_space"]]
        if not _is_gradient_free(kind):
            arguments.append(lambda _: 0.0)  # This stands for the learning rate.
        return _built(kind, arguments, keywords, self.weights)


def check_zip(path: Path) -> None:
    """SB3 reports some damage as a missing part, and passes over other damage with a warning."""
    with refusing_damage(DAMAGED), zipfile.ZipFile(path) as archive:
        if archive.testzip():
            raise ValueError("A checksum is wrong.")


def read_saved(path: Path) -> Saved:
    with blaming(path):
        check_zip(path)
        if "data" in zip_members(path):
            with refusing_damage(DAMAGED):
                loaded: Any = load_from_zip_file(path, device="cpu")
                data, parameters, _ = loaded
                return Saved.of_model(data, parameters["policy"])
        with refusing_damage(DAMAGED):
            content = torch.load(path, map_location="cpu", weights_only=False)
        if isinstance(content, BasePolicy):
            return Saved.of_policy(content)
        if not (isinstance(content, dict) and content.keys() == {"data", "state_dict"}):
            raise ValueError("it holds no SB3 model or policy. Save one with its own save().")
        return _of_unnamed_class(Saved.of_model(content["data"], content["state_dict"]))


def _of_unnamed_class(saved: Saved) -> Saved:
    """`policy.save` keeps the constructor's arguments, and not the class."""
    kinds = [ActorCriticPolicy, TD3Policy, SACPolicy]
    if "width" in saved.data:
        ours = "AttentionPolicy" if "tell_theta" in saved.data else "TeamPolicy"
        # Ours are named as a model's pickle would name them, since `rl` builds on this package.
        kinds = [pkgutil.resolve_name(f"swarm_gym.rl:{ours}")]
    for kind in kinds:
        with suppress(TypeError, ValueError, RuntimeError, AssertionError):
            policy = _built(kind, [], saved.data, saved.weights)
            return Saved.of_policy(
                policy, f"does not name its class, and is read as {kind.__name__}."
            )
    raise ValueError(
        "it does not name its class, and fits none of SB3's own. "
        "Load it with your class's load(), and give that to as_policy."
    )


def _built(kind: Any, arguments: list[Any], keywords: Mapping[str, Any], weights: Any) -> Any:
    with torch.random.fork_rng(devices=[]):  # A training run may be drawing from it.
        network = kind(*arguments, **keywords).float()  # SB3's inputs are float32 in any case.
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise ValueError(f"its weights do not fit its class, {kind.__name__}.") from error
    return network


def _is_gradient_free(kind: Any) -> bool:
    """As ARS is: neither its policy nor any that it inherits from takes a learning rate."""
    return not any("lr_schedule" in inspect.signature(c.__init__).parameters for c in kind.__mro__)
