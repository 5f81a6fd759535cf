"""A trained policy as plain arrays. It acts without torch, and its file holds no pickle."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, finite_array, one_of
from swarm_gym.common.records import check_record
from swarm_gym.envs.actions import ACTIONS
from swarm_gym.envs.observations import FULL_STATE, OBSERVATIONS
from swarm_gym.policies.interface import Interface
from swarm_gym.policies.learned.kinds import NETWORKS, unnamed_kind
from swarm_gym.policies.policy import LEARNED, Policy
from swarm_gym.policies.provenance import Provenance
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.reader import from_table, to_table
from swarm_gym.scenario.start_parameters import hidden_ranges
from swarm_gym.sim.state import Observation
from swarm_gym.storage.archives import read_archive, write_archive
from swarm_gym.storage.files import PathLike, blaming, check_stamp, stamp

FORMAT = 1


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
        training: Provenance,
        told_theta: bool = False,
        *,
        network: str,
    ) -> None:
        super().__init__(scenario)
        self.interface = interface
        self.weights = dict(weights)
        self.squash = squash
        self.training = training.copy()
        self.made_for = scenario
        self.told_theta = told_theta
        kind = NETWORKS[one_of("network", network, NETWORKS)]
        self._network = kind(self.weights, interface, squash)
        self._told_ranges = hidden_ranges(scenario.priors) if told_theta else {}
        self._network.check_shapes(scenario, len(self._told_ranges))
        interface.check_shapes(scenario)
        self.reads_destroyed = kind.reads_destroyed and interface.observation == FULL_STATE.name
        self.bound_to = interface.bound_to(kind.any_number_of) + ("model",) * told_theta
        self.why_bound = kind.why_bound
        self.reset()

    def reset(self) -> None:
        self._memory: Any = None

    @property
    def has_memory(self) -> bool:
        return self._network.has_memory

    def provenance(self) -> Provenance:
        return self.training

    def _arrays(self) -> dict[str, Array]:
        extras = {"guide": self.interface.guide, "normalisation": self.interface.normalisation}
        return self.weights | {name: each for name, each in extras.items() if each is not None}

    def controls(self, seen: Observation) -> Array:
        return self.told_controls(seen, None)

    def told_controls(self, seen: Observation, thetas: Array | None) -> Array:
        told = self._scaled(thetas)
        controls, self._memory = self._network.act(seen, self.scenario, told, self._memory)
        return controls.astype(np.float32)

    def save(self, path: PathLike) -> None:
        """Write it to a file, for `load_policy`.

        Args:
            path: An .npz. A file already there is moved aside.
        """
        interface = self.interface
        header = stamp("policy", FORMAT) | {
            "scenario": to_table(self.scenario),
            "network": self._network.name,
            "observation": interface.observation,
            "action": interface.action,
            "squash": self.squash,
            "told_theta": self.told_theta,
            "training": self.training,
        }
        write_archive(path, header, self._arrays())

    @classmethod
    def load(cls, path: PathLike, scenario: Scenario | None = None) -> "NetworkPolicy":
        """Read what `save` wrote.

        Args:
            path: The .npz.
            scenario: What it is to play. The default is the one that it was trained on.

        Returns:
            The policy.
        """
        header, archive = read_archive(path)
        with blaming(path):
            check_stamp(header, "policy", FORMAT)
            arrays = dict(archive)
            for name, array in arrays.items():
                finite_array(name, array)
            interface = Interface(
                one_of("observation", header["observation"], OBSERVATIONS),
                one_of("action", header["action"], ACTIONS),
                arrays.pop("guide", None),
                arrays.pop("normalisation", None),
            )
            policy = cls(
                from_table(header["scenario"]),
                interface,
                arrays,
                check_record("squash", header["squash"], bool),
                check_record("training", header["training"], Provenance),
                check_record("told_theta", header.get("told_theta", False), bool),
                network=header.get("network", unnamed_kind(arrays)),
            )
            return policy.on(scenario or policy.scenario)
