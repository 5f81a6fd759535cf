"""The network that ignores the attackers' order and shares weights between defenders.

It is written once, for NumPy arrays and torch tensors alike. Inside, the batch is the last axis, so
that every operation runs along it and none along a 3-vector, which is several times slower.
"""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.policies.learned.mlp import MLP
from swarm_gym.policies.learned.network import LayerSizes
from swarm_gym.scenario import Scenario
from swarm_gym.sim.kernels.features import DEFENDER_FEATURES, GLOBAL_FEATURES
from swarm_gym.sim.state import Observation, attacker_count

TIME_KNOTS = 16
ATTACKER_WIDTH = 32
SOFTENING = 0.04
_LENGTH = 6.0
# Where the 3-vectors start among a defender's own inputs.
VECTORS = {"state": (0, 3), "features": (0, 3, 11, 14, 18, 21, 24)}


def layer_sizes(observation: str, defenders: int, width: int) -> LayerSizes:
    sizes = {"own": (DEFENDER_FEATURES, width), "shared": (GLOBAL_FEATURES, width)}
    if observation == "state":
        pooled = (2 * ATTACKER_WIDTH + 1, width)
        sizes = {"attacker": (7, ATTACKER_WIDTH), "own": (7, width), "shared": pooled}
    role = (TIME_KNOTS, defenders * width)
    gates = (width, len(VECTORS[observation]))
    return sizes | {"role": role, "mix": (width, width), "team": (width, width), "gates": gates}


class Layers(Protocol):
    """What NumPy and torch each do in their own way."""

    def columns(self, rows: Any) -> Any:
        """The transpose, contiguous."""

    def linear(self, name: str, inputs: Any, plus: Any = None) -> Any:
        """A layer on (in, M) or (agents, in, M). `plus` (out, M) is added for every agent."""

    def relu(self, values: Any) -> Any:
        """In place."""


def embed_team(
    xp: Any, net: Layers, inputs: Any, observation: str, defenders: int, horizon: float
) -> Any:
    """For each defender, side by side: `width` hidden values, then a direction to steer in.

    The direction is a gated sum of the vectors that the defender sees. A rule such as "lean toward
    the threat" is then one number, learned once for every defender and every axis.
    """
    count = len(inputs)
    columns = net.columns(inputs)
    if observation == "features":
        each_defender = columns[:-GLOBAL_FEATURES].reshape(defenders, DEFENDER_FEATURES, count)
        shared = columns[-GLOBAL_FEATURES:]
        phase = columns[-1]
    else:
        seen = Observation(columns.T, attacker_count(len(columns), defenders), defenders)
        each_defender = _agents(
            xp, seen.defender_position, seen.defender_velocity, seen.defender_survival
        )
        swarm = _agents(xp, seen.attacker_position, seen.attacker_velocity, seen.attacker_survival)
        swarm = net.relu(net.linear("attacker", swarm)) * swarm[:, -1:]
        shared = xp.concatenate([swarm.mean(0), xp.amax(swarm, 0), seen.hvu_survival[None]])
        phase = seen.time / horizon
    # All that tells defenders apart is a learned bias, which varies over the episode.
    knots = xp.arange(TIME_KNOTS, dtype=inputs.dtype, device=inputs.device)[:, None]
    role = net.linear("role", net.relu(1 - abs(phase * (TIME_KNOTS - 1) - knots)))
    hidden = net.linear("own", each_defender, net.linear("shared", shared))
    hidden += role.reshape(hidden.shape)
    hidden = net.relu(hidden)
    hidden = net.relu(net.linear("mix", hidden, net.linear("team", hidden.sum(0) / defenders)))
    vectors = xp.stack([each_defender[:, first : first + 3] for first in VECTORS[observation]], 1)
    gates = net.linear("gates", hidden) / xp.sqrt((vectors * vectors).sum(2) + SOFTENING)
    steering = (gates[:, :, None] * vectors).sum(1)
    return xp.concatenate([hidden, steering], 1).reshape(-1, count).T


def _agents(xp: Any, position: Any, velocity: Any, survival: Any) -> Any:
    """(agents, 7, M)."""
    parts = position / _LENGTH, velocity, survival[..., None]
    return xp.concatenate([xp.moveaxis(part, 0, -1) for part in parts], 1)


class _ArrayLayers:
    """The team network's `Layers` in NumPy."""

    def __init__(self, weights: Mapping[str, Array]) -> None:
        self._weights = weights

    def columns(self, rows: Array) -> Array:
        return np.ascontiguousarray(rows.T)

    def linear(self, name: str, inputs: Array, plus: Array | None = None) -> Array:
        bias = self._weights[f"{name}.bias"][:, None]
        outputs = self._weights[f"{name}.weight"] @ inputs
        outputs += bias if plus is None else bias + plus
        return outputs

    def relu(self, values: Array) -> Array:
        return np.maximum(values, 0, out=values)


class Team(MLP):
    """`embed_team`, and then one head that all defenders share, or the layers of an `MLP`."""

    name = "team"
    any_number_of = ("attackers",)

    def layer_sizes(self, scenario: Scenario) -> LayerSizes:
        width = self.width("mix")
        sizes = layer_sizes(self.interface.observation, scenario.defenders, width)
        if self.has_memory or self.hidden_layers:
            return sizes | self.trunk_sizes(scenario.defenders * (width + 3), scenario.defenders)
        return sizes | {"head": (width + 3, 3)}

    def encode(self, inputs: Array, defenders: int, horizon: int) -> Array:
        layers = _ArrayLayers(self.weights)
        return embed_team(np, layers, inputs, self.interface.observation, defenders, horizon)
