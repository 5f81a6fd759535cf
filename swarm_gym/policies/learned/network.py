"""A trained policy as plain arrays. It acts without torch, and its file holds no pickle."""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit

from swarm_gym._checks import Array, finite_array, one_of
from swarm_gym._files import PathLike, blaming, check_stamp, read_archive, stamp, write_archive
from swarm_gym.envs.actions import ACTIONS
from swarm_gym.envs.observations import OBSERVATIONS
from swarm_gym.policies.interface import Interface
from swarm_gym.policies.learned.attention import fly
from swarm_gym.policies.learned.team import embed_team
from swarm_gym.policies.policy import Policy
from swarm_gym.policies.provenance import Provenance
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.reader import from_table, to_table
from swarm_gym.scenario.start_parameters import scaled_hidden
from swarm_gym.sim.simulator import simulator_for
from swarm_gym.sim.state import Observation

FORMAT = 1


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


class NetworkPolicy(Policy):
    """A trained policy as plain arrays, which acts without torch.

    Layers are `<name>.weight` and `<name>.bias`. Those present run in this order: the team network,
    an LSTM, ReLU layers "hidden0", "hidden1", ..., and "head". The attention network, which begins
    with "sense", stands alone.

    Attributes:
        weights: The layers' arrays, by name.
        training: Its recipe, seed and learning curve.
    """

    def __init__(
        self,
        scenario: Scenario,
        interface: Interface,
        weights: Mapping[str, Array],
        squash: bool,
        training: Provenance,
        told_theta: bool = False,
    ) -> None:
        super().__init__(scenario)
        self.interface, self.weights, self.squash = interface, dict(weights), squash
        self.training, self.made_for = training.copy(), scenario
        self.bound_to = interface.bound_to(bool(weights.keys() & {"own.weight", "sense.weight"}))
        self.told_theta = told_theta
        self._trained_priors = scenario.priors
        if told_theta:
            self.bound_to += ("model",)
        self.reset()

    def reset(self) -> None:
        self._memory: tuple[Array, Array] | None = None

    @property
    def has_memory(self) -> bool:
        return "lstm_input.weight" in self.weights

    def provenance(self) -> Provenance:
        return self.training

    def _layer(self, name: str, inputs: Array) -> Array:
        return inputs @ self.weights[f"{name}.weight"].T + self.weights[f"{name}.bias"]

    def _remember(self, inputs: Array) -> Array:
        blank = np.zeros((len(inputs), self.weights["lstm_state.weight"].shape[1]), np.float32)
        state, cell = self._memory or (blank, blank)
        if len(state) != len(inputs):
            raise ValueError("The batch size changed in mid-episode; call reset() first.")
        gates = self._layer("lstm_input", inputs) + self._layer("lstm_state", state)
        admit, keep, candidate, emit = np.split(gates, 4, -1)
        cell = expit(keep) * cell + expit(admit) * np.tanh(candidate)
        self._memory = expit(emit) * np.tanh(cell), cell
        return self._memory[0]

    def controls(self, seen: Observation) -> Array:
        return self.told_controls(seen, None)

    def _told(self, thetas: Array | None) -> Array | None:
        """θ is scaled as it was in training, whatever the prior is now."""
        if not self.told_theta:
            return None
        if thetas is None:
            raise ValueError(f"{self.name} is told θ: call it as policy(obs, env.unwrapped.theta).")
        columns = dict(zip(self.scenario.prior, thetas.T, strict=True))
        unread = np.zeros(len(thetas))  # a start's parameters are seen, and not told
        rows = np.column_stack([columns.get(name, unread) for name in self._trained_priors])
        return scaled_hidden(self._trained_priors, rows)

    def told_controls(self, seen: Observation, thetas: Array | None) -> Array:
        horizon, kind = self.scenario.horizon, self.interface.observation
        x, layers = self.interface.inputs(seen, horizon), _ArrayLayers(self.weights)
        if "sense.weight" in self.weights:
            scene = Observation(x, seen.attackers, seen.defenders)
            action, told = self.interface.action, self._told(thetas)
            return fly(np, self._layer, scene, horizon, action, told).astype(np.float32)
        if "own.weight" in self.weights:
            x = embed_team(np, layers, x, kind, seen.defenders, horizon)
        if self.has_memory:
            x = self._remember(x)
        for depth in range(sum(name.startswith("hidden") for name in self.weights) // 2):
            x = self._layer(f"hidden{depth}", x).clip(min=0)
        # A head with three outputs runs once for each defender.
        repeats = 3 * seen.defenders // len(self.weights["head.bias"])
        actions = layers.linear("head", x.T.reshape(repeats, -1, len(x))).reshape(-1, len(x)).T
        actions = np.tanh(actions) if self.squash else actions
        return self.interface.controls(actions, seen).astype(np.float32)

    def save(self, path: PathLike) -> None:
        """Write it to a file, for `load_policy`.

        Args:
            path: An .npz. A file already there is moved aside.
        """
        interface = self.interface
        header = stamp("policy", FORMAT) | {
            "scenario": to_table(self.scenario),
            "observation": interface.observation,
            "action": interface.action,
            "squash": self.squash,
            "told_theta": self.told_theta,
            "training": self.training,
        }
        extras = {"guide": interface.guide, "normalisation": interface.normalisation}
        write_archive(
            path, header, self.weights | {k: v for k, v in extras.items() if v is not None}
        )

    @classmethod
    def load(cls, path: PathLike, scenario: Scenario | None = None) -> "NetworkPolicy":
        """Read what `save` wrote.

        Args:
            path: The .npz.
            scenario: What it is to play. The default is the one that it was trained on.

        Returns:
            The policy.
        """
        header, arrays = read_archive(path)
        with blaming(path):
            check_stamp(header, "policy", FORMAT)
            for name, array in arrays.items():
                finite_array(name, array)
            own = from_table(header["scenario"])
            scenario = scenario or own
            interface = Interface(
                one_of("observation", header["observation"], OBSERVATIONS),
                one_of("action", header["action"], ACTIONS),
                arrays.pop("guide", None),
                arrays.pop("normalisation", None),
            )
            settings = header["squash"], header["training"], header.get("told_theta", False)
            policy = cls(own, interface, arrays, *settings).on(scenario)
            start = simulator_for(scenario).start(scenario.theta_rows([{}]))
            policy(start, scenario.priors.nominal)  # finds missing layers
        policy.reset()
        return policy
