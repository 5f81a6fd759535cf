"""What every kind of network offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from swarm_gym.common.checks import Array, real_array
from swarm_gym.policies.interface import Interface
from swarm_gym.scenario import Scenario
from swarm_gym.sim.state import Observation

LayerSizes: TypeAlias = dict[str, tuple[int, int]]
"""The inputs and the outputs of each linear layer."""


def recalled(memory: Array | None, blank: Array, seen: Observation) -> Array:
    """A row of memory for each episode. Those at time 0 forget the last one."""
    if memory is None or not seen.time.any():
        return blank
    if len(memory) != len(blank):
        raise ValueError("The batch size changed in mid-episode; call reset() first.")
    return np.where((seen.time == 0)[:, None, None], blank, memory)


class Network(ABC):
    """A layer is saved as `<name>.weight` and `<name>.bias`. With `squash`, tanh comes last."""

    name: str
    """As a recipe and a policy's file have it."""
    any_number_of: tuple[str, ...] = ()
    """Which of "attackers" and "defenders" its weights do not depend on the number of."""
    has_memory = False
    told_groups = 0
    """How many groups of attackers it is told the starts of, as points."""
    reads_destroyed = True
    """Whether it acts on where destroyed attackers are, if its observation lists them."""

    def __init__(self, weights: Mapping[str, Array], interface: Interface, squash: bool) -> None:
        self.weights = weights
        self.interface = interface
        self.squash = squash

    @abstractmethod
    def layer_sizes(self, scenario: Scenario) -> LayerSizes:
        """At the widths that its weights have."""

    @abstractmethod
    def act(self, seen: Observation, scenario: Scenario, memory: Any) -> tuple[Array, Any]:
        """The controls (M, K, 3), and the memory for the next step. That is None at first."""

    def layer(self, name: str, inputs: Array) -> Array:
        return inputs @ self.weights[f"{name}.weight"].T + self.weights[f"{name}.bias"]

    def width(self, name: str) -> int:
        """The outputs of a layer."""
        return self.weights[f"{name}.bias"].size

    def check_shapes(self, scenario: Scenario) -> None:
        shapes: dict[str, tuple[int, ...]] = {}
        for name, (inputs, outputs) in self.layer_sizes(scenario).items():
            shapes |= {f"{name}.weight": (outputs, inputs), f"{name}.bias": (outputs,)}
        for name, shape in shapes.items():
            real_array(name, self.weights[name], shape)
        if unknown := sorted(self.weights.keys() - shapes.keys()):
            raise ValueError(f"the {self.name} network has no {', '.join(unknown)}.")
