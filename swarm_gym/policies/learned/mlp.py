"""The plain network: an LSTM if it has one, ReLU layers "hidden0", "hidden1", ..., and "head"."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from swarm_gym.common.checks import Array
from swarm_gym.policies.learned.network import LayerSizes, Network, recalled
from swarm_gym.scenario import Scenario
from swarm_gym.sim.state import Observation


class MLP(Network):
    name = "mlp"

    @cached_property
    def has_memory(self) -> bool:  # type: ignore[override]
        return "lstm_input.weight" in self.weights

    @cached_property
    def hidden_layers(self) -> list[str]:
        depth = sum(name.startswith("hidden") for name in self.weights) // 2
        return [f"hidden{index}" for index in range(depth)]

    def layer_sizes(self, scenario: Scenario) -> LayerSizes:
        (inputs,) = self.interface.input_space(scenario).shape
        return self.trunk_sizes(inputs, scenario.defenders)

    def trunk_sizes(self, inputs: int, defenders: int) -> LayerSizes:
        sizes = {}
        if self.has_memory:
            gates = self.width("lstm_input")
            sizes = {"lstm_input": (inputs, gates), "lstm_state": (gates // 4, gates)}
            inputs = gates // 4
        for name in self.hidden_layers:
            sizes[name] = inputs, self.width(name)
            inputs = self.width(name)
        return sizes | {"head": (inputs, 3 * defenders)}

    def encode(self, inputs: Array, defenders: int, horizon: int) -> Array:
        """What comes before the trunk."""
        return inputs

    def act(self, seen: Observation, scenario: Scenario, memory: Any) -> tuple[Array, Any]:
        # In float32, rounding would depend on the batch, so a chaotic episode would not replay.
        inputs = self.interface.inputs(seen, scenario).astype(np.float64)
        x = self.encode(inputs, seen.defenders, scenario.horizon)
        if self.has_memory:
            memory = self._remember(x, memory, seen)
            x = memory[:, 0]
        for name in self.hidden_layers:
            x = self.layer(name, x).clip(min=0)
        # A head with three outputs runs once for each defender.
        columns = x.T.reshape(3 * seen.defenders // self.width("head"), -1, len(x))
        outputs = self.weights["head.weight"] @ columns + self.weights["head.bias"][:, None]
        actions = outputs.reshape(-1, len(x)).T
        actions = np.tanh(actions) if self.squash else actions
        return self.interface.controls(actions, seen, scenario), memory

    def _remember(self, inputs: Array, memory: Any, seen: Observation) -> Array:
        """The LSTM's next state and cell, as (M, 2, width)."""
        blank = np.zeros((len(inputs), 2, self.width("lstm_state") // 4))
        state, cell = recalled(memory, blank, seen).swapaxes(0, 1)
        gates = self.layer("lstm_input", inputs) + self.layer("lstm_state", state)
        input_gate, forget_gate, candidate, output_gate = np.split(gates, 4, -1)
        cell = expit(forget_gate) * cell + expit(input_gate) * np.tanh(candidate)
        return np.stack([expit(output_gate) * np.tanh(cell), cell], 1)
