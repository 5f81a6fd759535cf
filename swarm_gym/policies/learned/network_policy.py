"""A trained policy as plain arrays. It acts without torch, and its file holds no pickle."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from typing_extensions import TypedDict

from swarm_gym.common.checks import Array, Finite, Flag, finite_array, one_of, parse
from swarm_gym.envs.actions import ACTIONS
from swarm_gym.envs.observations import FULL_STATE, OBSERVATIONS
from swarm_gym.envs.telling import Ranges, told_ranges
from swarm_gym.policies.interface import Interface, Seen
from swarm_gym.policies.learned.attention import Attention
from swarm_gym.policies.learned.mlp import MLP
from swarm_gym.policies.learned.network import Network
from swarm_gym.policies.learned.team import Team
from swarm_gym.policies.policy import LEARNED, Policy, digest_of
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.reader import from_table, to_table
from swarm_gym.storage.files import PathLike, blaming, read_archive, stamp, write_archive

NETWORKS: dict[str, type[Network]] = {"team": Team, "mlp": MLP, "attention": Attention}


class CurvePoint(TypedDict):
    """One validation during training."""

    phase: str
    """"untrained", "gradient", or the recipe's algorithm."""
    steps: Finite
    cost: Finite


class NetworkPolicy(Policy):
    """A trained policy as plain arrays, which acts without torch.

    Attributes:
        weights: The layers' arrays, by name.
        training: Its recipe, seed and learning curve.
    """

    kind = LEARNED

    def __init__(
        self,
        scenario: Scenario,
        interface: Interface,
        weights: Mapping[str, Array],
        squash: bool,
        training: Mapping[str, Any],
        told: Ranges,
        *,
        network: str,
    ) -> None:
        super().__init__(scenario)
        self.interface = replace(interface, told=told)
        self.weights = dict(weights)
        self.training = dict(training)
        self.made_for = scenario
        self.told_theta = bool(told)
        kind = NETWORKS[one_of("network", network, NETWORKS)]
        self._network = kind(self.weights, self.interface, squash)
        self._network.check_shapes(scenario)
        interface.check_shapes(scenario)
        self.reads_destroyed = kind.reads_destroyed and interface.observation == FULL_STATE.name
        self.bound_to = interface.bound_to(kind.any_number_of) + ("model",) * self.told_theta
        self.bound_to += ("attacker_start",) * bool(self._network.told_groups)
        self.reset()

    def reset(self) -> None:
        self._memory: Any = None

    @property
    def has_memory(self) -> bool:
        return self._network.has_memory

    def provenance(self) -> dict[str, Any]:
        return self.training

    def _arrays(self) -> dict[str, Array]:
        extras = {"guide": self.interface.guide, "normalisation": self.interface.normalisation}
        return self.weights | {name: each for name, each in extras.items() if each is not None}

    def digest(self) -> str | None:
        return digest_of(self._arrays())

    def act(self, seen: Seen) -> Array:
        controls, self._memory = self._network.act(seen, self.scenario, self._memory)
        return controls.astype(np.float32)

    def save(self, path: PathLike) -> None:
        """Write it to an .npz, for `load_policy`. A file already there is moved aside."""
        interface = self.interface
        header = stamp("policy") | {
            "scenario": to_table(self.made_for or self.scenario),
            "network": self._network.name,
            "observation": interface.observation,
            "action": interface.action,
            "squash": self._network.squash,
            "told_theta": self.told_theta,
            "told": interface.told,
            "training": self.training,
        }
        write_archive(path, header, self._arrays())

    @classmethod
    def load(cls, path: PathLike) -> "NetworkPolicy":
        """Read what `save` wrote."""
        header, arrays = read_archive(path, "policy")
        with blaming(path):
            for name, array in arrays.items():
                finite_array(name, array)
            interface = Interface(
                one_of("observation", header["observation"], OBSERVATIONS),
                one_of("action", header["action"], ACTIONS),
                arrays.pop("guide", None),
                arrays.pop("normalisation", None),
            )
            home = from_table(header["scenario"])
            training = parse(dict[str, Any], header["training"], "training")
            parse(list[CurvePoint], training.get("curve", []), "training.curve")
            told = header["told"]
            if told is None:  # It was told the hidden parameters of its scenario, or none.
                is_told = parse(Flag, header["told_theta"], "told_theta")
                told = told_ranges(home, start=False) if is_told else {}
            told = parse(dict[str, tuple[Finite, Finite]], told, "told")
            squash = parse(Flag, header["squash"], "squash")
            return cls(home, interface, arrays, squash, training, told, network=header["network"])
