"""`TorchSimulator`: the env's physics, observations and actions under torch's autograd."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from swarm_gym.common.checks import controls_of, number, one_of, positive, whole
from swarm_gym.envs.actions import WAYPOINT
from swarm_gym.envs.observations import OBSERVATIONS
from swarm_gym.gradients.costates import softened_adjoint
from swarm_gym.rl.autograd.features import torch_features
from swarm_gym.rl.autograd.inputs import (
    check_can_step,
    check_state_type,
    finite_tensor,
    numbers_of,
    theta_tensor,
)
from swarm_gym.rl.autograd.sensing import sensed
from swarm_gym.rl.autograd.start import Begin
from swarm_gym.rl.autograd.step import Step, StepSettings
from swarm_gym.rl.autograd.view import TorchView
from swarm_gym.scenario import ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.scenario.theta_sets import MAX_EPISODES
from swarm_gym.scenario.weighted_twin import weighted_twin
from swarm_gym.sim.physics.workspace import EXACT
from swarm_gym.sim.simulator import PRECISIONS, simulator_for
from swarm_gym.sim.state import Layout


class TorchSimulator:
    """Steps a batch of M episodes as the env does, so that a loss can be backpropagated.

    A state is a tensor (M, size), laid out as the default observation. The simulator keeps none of
    its own: any state can be stepped again, or detached to end a window. Where it takes several
    hits to destroy an agent, its entry is the chance that it has had none. `view` gives survivals.

    Args:
        scenario: An env id, a scenario file or a `Scenario`. `sampled` coupling has no gradient,
            so it becomes `weighted`, with a warning.
        precision: "float64" or "float32": the dtype of states, and of the physics.
        smoothing: Widens the ramp at each force's cut-off range to at least this, since a gradient
            cannot see a jump. Above the scenario's own `ramp`, the physics differs from the env's.
        hvu: What a state's last entry but one is: the HVU's "survival", as in an observation, or
            its "hazard", as in `env.unwrapped.state.vector`, which keeps the digits of tiny costs.
        allow_overflow: Let an episode's gradient become infinite or NaN with no error, so that the
            caller can leave that episode out.
        backward_softening: Above 0, the backward pass gives the softened costates: it is that of
            the scenario with at least this softening, along the true states. The forward pass
            stays as it is. The solver uses 0.35.

    Attributes:
        scenario: The `Scenario` that it simulates.
        size: The length of one state, 7N + 7K + 2.
        dtype: The torch dtype of states.
    """

    def __init__(
        self,
        scenario: ScenarioLike = FLAGSHIP,
        *,
        precision: str = "float64",
        smoothing: float = 0.0,
        hvu: str = "survival",
        allow_overflow: bool = False,
        backward_softening: float = 0.0,
    ) -> None:
        self.scenario = weighted_twin(load_scenario(scenario), "TorchSimulator")
        if number("smoothing", smoothing, 0):
            positive("smoothing, unless it is 0,", smoothing)
        precision = one_of("precision", precision, PRECISIONS)
        softening = number("backward_softening", backward_softening, 0)
        backward = softened_adjoint(softening) if softening else EXACT
        self._simulator = simulator_for(self.scenario, precision, float(smoothing), backward)
        self._holds_hazard = one_of("hvu", hvu, ("survival", "hazard")) == "hazard"
        self._settings = StepSettings(self._simulator, self._holds_hazard, allow_overflow)
        self._coincidence_untested = self._simulator.placement.always_coincide
        self.size: int = self._simulator.size
        self.dtype: torch.dtype = getattr(torch, precision)

    def thetas(self, thetas: Any) -> Tensor:
        """Convert θ as `start` and `step` do. Doing it once saves each step the time.

        Args:
            thetas: A list of dicts, one for each episode; or one dict, whose values are numbers or
                have shape (M,); or an array or tensor (M, parameters) in the order of
                `scenario.prior`. What a dict leaves out is nominal. Tensors keep their gradients.

        Returns:
            A float64 tensor (M, parameters).
        """
        return theta_tensor(self.scenario, thetas)

    def draw_thetas(self, episodes: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw θ from the scenario's prior.

        Args:
            episodes: How many, M.
            generator: The source of randomness; by default the one that `torch.manual_seed` seeds.

        Returns:
            A float64 tensor (M, parameters).
        """
        priors = self.scenario.priors
        shape = whole("episodes", episodes, 1, MAX_EPISODES), len(priors.uncertain)
        draws = torch.rand(shape, dtype=torch.float64, generator=generator, device="cpu")
        return torch.from_numpy(priors.quantiles(draws.numpy()))

    def start(self, thetas: Any) -> Tensor:
        """Begin an episode for each θ.

        Args:
            thetas: M values of θ, in any form that `thetas` takes.

        Returns:
            The states (M, size) at time 0. They are differentiable in `bearing` and in each
            group's `distance_k`, `azimuth_k` and `rise_k`, except at a rise of ±1.
        """
        return Begin.apply(self._settings, self.thetas(thetas))

    def step(self, state: Tensor, controls: Any, thetas: Any) -> Tensor:
        """Advance each episode by one time unit. The episodes need not be at the same time.

        Args:
            state: (M, size), before the horizon. It is left as it is.
            controls: The accelerations (M, K, 3), or flat as the env's actions (M, 3K). They are
                clipped to [-1, 1], so their gradient is zero beyond.
            thetas: One θ for each episode, or one for all, in any form that `thetas` takes.

        Returns:
            The next states (M, size), differentiable once in all three arguments.
        """
        check_state_type(state, self.dtype, self.size)
        controls = self._points("controls", controls, len(state))
        return self._advance(state, controls[:, None], thetas)

    def run(self, state: Tensor, controls: Any, thetas: Any) -> Tensor:
        """Several calls of `step` in one, which is quicker, for controls that are known ahead.

        Args:
            state: (M, size). It is left as it is.
            controls: (M, steps, K, 3), or for every episode alike a `Plan` or (steps, K, 3).
            thetas: As for `step`.

        Returns:
            The states (M, size) after the last step.
        """
        check_state_type(state, self.dtype, self.size)
        given = finite_tensor("controls", controls_of(controls))
        each = (self.scenario.defenders, 3)
        plans = given.expand(len(state), -1, -1, -1) if given.ndim == 3 else given
        if plans.shape[:1] + plans.shape[2:] != (len(state), *each) or not plans.numel():
            raise ValueError(
                f"controls must have shape ({len(state)}, steps, {each[0]}, 3) or "
                f"(steps, {each[0]}, 3), got {tuple(given.shape)}."
            )
        return self._advance(state, plans, thetas)

    def _advance(self, state: Tensor, controls: Tensor, thetas: Any) -> Tensor:
        numbers = Layout(numbers_of(state), self.scenario.attackers, self.scenario.defenders)
        rows = self.thetas(thetas)
        check_can_step(numbers, controls.shape[1], self.scenario.horizon, self._holds_hazard)
        if len(rows) not in (1, len(state)):
            raise ValueError(f"There are {len(state)} states, but {len(rows)} θ.")
        after = Step.apply(self._settings_from(state), state, controls, rows.expand(len(state), -1))
        if after.requires_grad and self._coincidence_untested:
            # Attackers that start at one point may have no usable gradient, which this refuses.
            held = np.zeros((1, *self.scenario.control_shape))
            self._simulator.differentiate(self.scenario.theta_rows([{}]), held)
            self._coincidence_untested = False
        return after

    def _settings_from(self, state: Tensor) -> StepSettings:
        return self._settings

    def view(self, state: Tensor) -> TorchView:
        """Name the parts of states.

        Args:
            state: (..., size), such as one batch or a stack of them.

        Returns:
            The names of `env.unwrapped.state`: `attacker_position` and `attacker_velocity`
            (..., N, 3), `attacker_survival` (..., N), the same three for `defender_*`,
            `hvu_survival`, `hazard` and `time`. `hvu_loss` is 1 - `hvu_survival`.
        """
        check_state_type(state, self.dtype, self.size, any_axes=True)
        counts = self.scenario.attackers, self.scenario.defenders
        return TorchView(state, *counts, self._holds_hazard, self._settings.simulator.hits)

    def observe(
        self,
        state: Tensor,
        observation: str = "state",
        *,
        earlier: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """What the env would show a policy. A sensor's noise and misses are drawn anew each time.

        Args:
            state: (..., size).
            observation: "state" or "features", as the env's keyword.
            earlier: For a sensor with a delay, the state of that many steps before. It is not
                needed before that time.
            generator: The source of a sensor's draws; by default the one of `torch.manual_seed`.

        Returns:
            The observations (..., size) or (..., 27K + 18), in the dtype of the states.
        """
        check_state_type(state, self.dtype, self.size, any_axes=True)
        is_features = one_of("observation", observation, OBSERVATIONS) == "features"
        seen = self.view(state.reshape(-1, self.size))
        if self.scenario.sensor:
            source = None if earlier is None else self._exact(self._alike(earlier, state))
            rows = sensed(self._simulator, self._exact(seen), source, generator)
            seen = TorchView(rows, seen.attackers, seen.defenders, holds_hazard=False)
        elif not is_features:
            rows = self._exact(seen)
        if is_features:
            rows = torch_features(seen, self.scenario.horizon)
        return rows.reshape(*state.shape[:-1], -1)

    def _alike(self, earlier: Tensor, state: Tensor) -> TorchView:
        if self.view(earlier).vector.shape != state.shape:
            raise ValueError(f"earlier must have the state's shape, {tuple(state.shape)}.")
        return self.view(earlier.reshape(-1, self.size))

    def _exact(self, seen: TorchView) -> Tensor:
        bound = self._simulator.world.observation_bound
        swarm = seen.attacker_position, seen.attacker_velocity, seen.attacker_survival
        team = seen.defender_position, seen.defender_velocity, seen.defender_survival
        agents = torch.cat([part.flatten(1) for part in (*swarm, *team)], 1).clip(-bound, bound)
        return torch.cat([agents, seen.hvu_survival[:, None], seen.time[:, None]], 1)

    def track(self, state: Tensor, waypoints: Any) -> Tensor:
        """The controls that the env makes of an action under `action="waypoint"`.

        Args:
            state: (M, size).
            waypoints: The actions (M, 3K) or (M, K, 3), which are clipped to [-1, 1].

        Returns:
            The controls (M, K, 3), for `step` and `effort`.
        """
        check_state_type(state, self.dtype, self.size)
        actions: Any = self._points("waypoints", waypoints, len(state)).flatten(1)
        controls: Any = WAYPOINT.controls(actions, self.view(state), self.scenario)
        return controls.to(self.dtype)

    def effort(self, controls: Any) -> Tensor:
        """What controls add to J, which is their effort over all steps plus the last `hvu_loss`.

        Args:
            controls: One step's, (M, K, 3) or (M, 3K), or several steps', (M, steps, K, 3). A
                `Plan` counts as one episode.

        Returns:
            (M,): ρ/2 |u|² of the clipped controls, where ρ is the scenario's `effort`.
        """
        given = finite_tensor("controls", controls_of(controls))
        given = given[None] if hasattr(controls, "controls") else given
        count = self.scenario.defenders
        if given.shape[1:] not in ((count, 3), (3 * count,), (*given.shape[1:2], count, 3)):
            raise ValueError(
                f"controls must have shape (episodes, {count}, 3), (episodes, {3 * count}) or "
                f"(episodes, steps, {count}, 3), got {tuple(given.shape)}."
            )
        squares = given.clip(-1, 1).square().flatten(1).sum(1)
        return (self.scenario.effort / 2 * squares).to(self.dtype)

    def _points(self, what: str, values: Any, episodes: int) -> Tensor:
        shape = episodes, self.scenario.defenders, 3
        return finite_tensor(what, values, shape, (episodes, 3 * shape[1])).reshape(shape)
