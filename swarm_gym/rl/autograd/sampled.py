"""`sampled` coupling under autograd, for training. The weighted twin alone would teach a policy
that no defender is ever lost outright."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from swarm_gym.rl.autograd.inputs import numbers_of
from swarm_gym.rl.autograd.simulator import TorchSimulator
from swarm_gym.rl.autograd.step import StepSettings
from swarm_gym.scenario import Scenario
from swarm_gym.sim.hits import Hits
from swarm_gym.sim.simulator import simulator_for
from swarm_gym.sim.state import survival_entries


class SampledTorchSimulator(TorchSimulator):
    """Each step is the twin's, and then survival is drawn. Destroyed attackers are not moved.

    The twin cannot go on from survivors that have been hit. So with several hits each step is the
    scenario's own, under new luck, and only its way back is the twin's.
    """

    def __init__(self, scenario: Scenario, random: np.random.Generator, **keywords: Any) -> None:
        super().__init__(scenario, **keywords)
        self._random = random
        self._survivals = torch.from_numpy(survival_entries(scenario.attackers, scenario.defenders))
        self._draws_luck = Hits.of(scenario).sampled
        twin = self._simulator
        played = scenario if self._draws_luck else twin.scenario
        simulator = simulator_for(played, twin.precision, 0.0, twin.backward, moves_destroyed=False)
        self._settings = replace(self._settings, simulator=simulator)

    def _settings_from(self, state: Tensor) -> StepSettings:
        if not self._draws_luck:
            return self._settings
        luck = self._settings.simulator.draw_luck([self._random] * len(state), numbers_of(state))
        return replace(self._settings, luck=luck)

    def step(self, state: Tensor, controls: Any, thetas: Any) -> Tensor:
        state = super().step(state, controls, thetas)
        if self._draws_luck:
            return state
        # Each survival becomes 0 or 1, and keeps the derivative that it had on average.
        chance = state[:, self._survivals]
        spared = torch.from_numpy(self._random.random(chance.shape)) < chance
        survival = spared * chance / chance.detach().clip(min=1e-9)
        return state.index_copy(1, self._survivals, survival)
