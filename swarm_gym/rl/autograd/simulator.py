"""`TorchSimulator`: the env's physics, observations and actions under torch's autograd."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from swarm_gym.common.checks import controls_of, number, one_of, positive, whole
from swarm_gym.envs.actions import WAYPOINT
from swarm_gym.envs.observations import OBSERVATIONS
from swarm_gym.rl.autograd.inputs import (
    check_can_step,
    check_state_type,
    finite_tensor,
    numbers_of,
    theta_tensor,
)
from swarm_gym.rl.autograd.observations import TorchView, exact, observed, sensed
from swarm_gym.rl.autograd.step import Begin, Step, StepSettings
from swarm_gym.scenario import ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.scenario.theta_sets import MAX_EPISODES
from swarm_gym.sim.physics.workspace import EXACT
from swarm_gym.sim.simulator import PRECISIONS, simulator_for
from swarm_gym.sim.softening import softened_adjoint
from swarm_gym.sim.state import Layout


class TorchSimulator:
    """Steps a batch of M episodes as the env does, so that a loss can be backpropagated.

    A state is a tensor (M, size), laid out as the default observation. The simulator keeps none of
    its own: any state can be stepped again, or detached to end a window. Where it takes several
    hits to destroy an agent, its entry is the chance that it has had none. `view` gives survivals.

    Under `sampled` coupling each step draws who is destroyed, and the gradient is an estimate along
    those draws.

    Args:
        scenario: An environment id, a TOML file or a `Scenario`.
        precision: "float64", or the quicker "float32". Controls and θ may have either dtype.
        smoothing: Forces fade over at least this width at their cut-offs. The gradient then sees
            the cut-offs, but the physics is no longer quite the env's.
        hvu: With "hazard", a state holds -log of the HVU's survival in its place, so that tiny
            losses keep their digits. Give a policy `observe(state)` then.
        allow_overflow: Whether an episode's gradient may be infinite or NaN, or is an error.
        backward_softening: Above 0, the backward pass gives the softened costates, with no cap.
        moves_destroyed: False saves time, if nothing reads where destroyed attackers are.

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
        moves_destroyed: bool = True,
    ) -> None:
        self.scenario = load_scenario(scenario)
        if number("smoothing", smoothing, 0):
            positive("smoothing, unless it is 0,", smoothing)
        precision = one_of("precision", precision, PRECISIONS)
        softening = number("backward_softening", backward_softening, 0)
        backward = softened_adjoint(softening) if softening else EXACT
        self._simulator = simulator_for(
            self.scenario, precision, float(smoothing), backward, bool(moves_destroyed)
        )
        self._holds_hazard = one_of("hvu", hvu, ("survival", "hazard")) == "hazard"
        self._settings = StepSettings(self._simulator, self._holds_hazard, allow_overflow)
        self._coincidence_untested = self._simulator.placement.always_coincide
        self.size: int = self._simulator.size
        self.dtype: torch.dtype = getattr(torch, precision)

    def thetas(self, thetas: Any) -> Tensor:
        """θ as a float64 tensor (M, parameters). Converting it once saves each step the time.

        It may be a list of dicts, a dict of numbers or columns, or rows in the order of
        `scenario.prior`. What a dict leaves out is nominal. Tensors keep their gradients.
        """
        return theta_tensor(self.scenario, thetas)

    def draw_thetas(self, episodes: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw rows of θ from the prior. The default generator is that of `torch.manual_seed`."""
        priors = self.scenario.priors
        shape = whole("episodes", episodes, 1, MAX_EPISODES), len(priors.uncertain)
        draws = torch.rand(shape, dtype=torch.float64, generator=generator, device="cpu")
        return torch.from_numpy(priors.quantiles(draws.numpy()))

    def start(self, thetas: Any) -> Tensor:
        """The states (M, size) at time 0, for M values of θ in any form that `thetas` takes.

        They are differentiable in `bearing` and in each group's `distance_k`, `azimuth_k` and
        `rise_k`, except at a rise of ±1.
        """
        return Begin.apply(self._settings, self.thetas(thetas))

    def step(
        self, state: Tensor, controls: Any, thetas: Any, generator: torch.Generator | None = None
    ) -> Tensor:
        """The states (M, size) one time unit later. The episodes need not be at the same time.

        The controls, (M, K, 3) or (M, 3K), are clipped to [-1, 1]. There is one θ for each episode,
        or one for all. `generator` is the source of `sampled` coupling's draws.
        """
        check_state_type(state, self.dtype, self.size)
        controls = self._points("controls", controls, len(state))
        return self._advance(state, controls[:, None], thetas, generator)

    def run(
        self, state: Tensor, controls: Any, thetas: Any, generator: torch.Generator | None = None
    ) -> Tensor:
        """Several calls of `step` in one, which is quicker, for controls that are known ahead.

        They are (M, steps, K, 3), or for every episode alike a `Plan` or (steps, K, 3).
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
        return self._advance(state, plans, thetas, generator)

    def _advance(
        self, state: Tensor, controls: Tensor, thetas: Any, generator: torch.Generator | None
    ) -> Tensor:
        numbers = Layout(numbers_of(state), self.scenario.attackers, self.scenario.defenders)
        rows = self.thetas(thetas)
        check_can_step(numbers, controls.shape[1], self.scenario, self._holds_hazard)
        if len(rows) not in (1, len(state)):
            raise ValueError(f"There are {len(state)} states, but {len(rows)} θ.")
        settings = self._settings
        if self.scenario.coupling == "sampled":
            # Damage has no memory beyond the state, so new luck at each call gives the env's law.
            random = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
            luck = self._simulator.draw_luck([random] * len(state), numbers.vector)
            settings = replace(settings, luck=luck)
        after = Step.apply(settings, state, controls, rows.expand(len(state), -1))
        if after.requires_grad and self._coincidence_untested:
            # Attackers that start at one point may have no usable gradient, which this refuses.
            held = np.zeros((1, *self.scenario.control_shape))
            luck = self._simulator.draw_luck([np.random.default_rng(0)])
            self._simulator.differentiate(self.scenario.theta_rows([{}]), held, luck=luck)
            self._coincidence_untested = False
        return after

    def view(self, state: Tensor) -> TorchView:
        """Name the parts of states (..., size) as `env.unwrapped.state` does, with `hvu_loss`."""
        check_state_type(state, self.dtype, self.size, any_axes=True)
        counts = self.scenario.attackers, self.scenario.defenders
        return TorchView(state, *counts, self._holds_hazard, self._simulator.hits)

    def observe(
        self,
        state: Tensor,
        observation: str = "state",
        *,
        earlier: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """What the env would show of states (..., size), under its keyword `observation`.

        A sensor's noise and misses are drawn anew from `generator`. For one with a delay, `earlier`
        is the state of that many steps before.
        """
        check_state_type(state, self.dtype, self.size, any_axes=True)
        kind = OBSERVATIONS[one_of("observation", observation, OBSERVATIONS)]
        simulator = self._simulator
        seen = self.view(state.reshape(-1, self.size))
        if self.scenario.sensor:
            if earlier is not None:
                if self.view(earlier).vector.shape != state.shape:
                    raise ValueError(f"earlier must have the state's shape, {tuple(state.shape)}.")
                earlier = exact(simulator, self.view(earlier.reshape(-1, self.size)))
            rows = sensed(simulator, exact(simulator, seen), earlier, generator)
            seen = TorchView(rows, seen.attackers, seen.defenders, holds_hazard=False)
        return observed(kind, simulator, seen).reshape(*state.shape[:-1], -1)

    def track(self, state: Tensor, waypoints: Any) -> Tensor:
        """The controls (M, K, 3) that the env makes of "waypoint" actions (M, 3K) or (M, K, 3)."""
        check_state_type(state, self.dtype, self.size)
        actions: Any = self._points("waypoints", waypoints, len(state)).flatten(1)
        controls: Any = WAYPOINT.controls(actions, self.view(state), self.scenario)
        return controls.to(self.dtype)

    def effort(self, controls: Any) -> Tensor:
        """(M,): ρ/2 |u|² of the clipped controls, which J adds up beside the last `hvu_loss`.

        They are (M, K, 3), (M, 3K) or (M, steps, K, 3). A `Plan` counts as one episode.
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
