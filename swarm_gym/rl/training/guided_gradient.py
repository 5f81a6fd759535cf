"""Trains a guided policy's actor on the softened costates, before PPO takes over."""

import numpy as np
import torch

from swarm_gym.common.checks import Array
from swarm_gym.envs.actions import gains_of
from swarm_gym.gradients.batch import loss_gradients
from swarm_gym.gradients.sampler import ImportanceSampler
from swarm_gym.policies.interface import OFFSET_RANGE, Interface, make_guide
from swarm_gym.rl.networks import TeamPolicy
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.scenario import weighted_twin
from swarm_gym.sim.sensing import sensing_in_place
from swarm_gym.sim.simulate import loss_of
from swarm_gym.sim.softening import FINAL_SOFTENING, softened_simulator


def _feedback_response(scenario: Scenario) -> Array:
    """How the PD law answers a unit control, 0, 1, 2, ... steps later."""
    pulse = np.zeros(scenario.control_shape)
    unforced = make_guide(scenario, pulse)
    pulse[0] = 1
    _, position, velocity = (make_guide(scenario, pulse) - unforced)[:, :, 0, 0]
    gains = gains_of(scenario)
    return -gains.position * position - gains.velocity * velocity


class SimulatorGradient:
    """The gradient runs through the physics and the PD law, but not through later observations.

    That omission vanishes as each episode's later actions become optimal for its own θ.
    """

    def __init__(
        self,
        policy: TeamPolicy,
        scenario: Scenario,
        interface: Interface,
        random: np.random.Generator,
    ) -> None:
        scenario = weighted_twin(scenario)  # It gives the gradient. Validation plays the real one.
        self._policy = policy
        self._random = random
        self._scenario = scenario
        self._interface = interface
        self._sampler = ImportanceSampler(scenario.priors, random)
        self._simulator = softened_simulator(scenario, softening=FINAL_SOFTENING)
        self._response = _feedback_response(scenario)
        self.optimizer = torch.optim.Adam(policy.parameters(), betas=(0.9, 0.99))

    def _actions(self, inputs: Array) -> torch.Tensor:
        return self._policy.action_net(self._policy.features_extractor(torch.from_numpy(inputs)))

    def _roll_out(self, thetas: Array) -> tuple[Array, Array]:
        """The network's inputs and the controls, both (M, horizon, ...), in the env's physics."""
        scenario = self._scenario
        simulator = self._simulator
        states = simulator.start(thetas)
        seen = simulator.observe(states)
        inputs, controls = [], []
        sense = sensing_in_place(simulator, self._random, len(thetas))
        for _ in range(scenario.horizon):
            sense(seen.vector)
            inputs.append(self._interface.inputs(seen, scenario))
            with torch.no_grad():
                actions = self._actions(inputs[-1]).numpy()
            controls.append(self._interface.controls(actions, seen, scenario))
            simulator.advance(states, thetas, controls[-1][:, None], observations=seen.vector)
        return np.stack(inputs, 1), np.stack(controls, 1)

    def step(self, batch: int, rate: float) -> None:
        thetas, weights = self._sampler.draw(batch)
        inputs, controls = self._roll_out(thetas)
        runs = self._simulator.differentiate(thetas, controls)
        gradients = loss_gradients(runs) + self._scenario.effort * controls
        self._sampler.observe(loss_of(runs.hazard))

        free = np.abs(controls) < 1
        for step in reversed(range(1, controls.shape[1])):
            later = (gradients[:, step] * free[:, step])[:, None]
            gradients[:, :step] += self._response[step:0:-1, None, None] * later
        gradients *= free | (gradients * controls > 0)  # A saturated control may still move inward.
        gradients *= gains_of(self._scenario).position * OFFSET_RANGE
        costs = loss_of(runs.hazard) + self._scenario.effort_of(controls)
        shares = weights / max(weights @ costs, 1e-12)  # This gives the gradient of log J.
        action_grad = shares[:, None, None, None] * gradients

        actions = self._actions(inputs.reshape(-1, inputs.shape[-1]))
        self.optimizer.zero_grad()
        actions.backward(torch.from_numpy(action_grad.astype(np.float32)).reshape(actions.shape))
        torch.nn.utils.clip_grad_norm_(self._policy.parameters(), 1.0)
        self.optimizer.param_groups[0]["lr"] = rate
        self.optimizer.step()
