"""Trains the attention network by backpropagation through whole episodes, feedback and all."""

import numpy as np
import torch
from pytorch_optimizer import SOAP
from torch import Tensor, nn

from swarm_gym.gradients.sampler import ImportanceSampler
from swarm_gym.policies.learned.attention import fly
from swarm_gym.rl.autograd.simulator import TorchSimulator
from swarm_gym.rl.recipe import Recipe
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.start_parameters import scaled_hidden
from swarm_gym.sim.simulate import loss_of
from swarm_gym.sim.state import HAZARD

COST_FLOOR = 0.03
"""The loss is log(1 + cost / this), so that one lost episode does not drown its batch."""
_FADING = 0.95  # Each step back multiplies the derivatives in positions and velocities by this.
_LONGEST = 3.0  # An episode's derivative in positions is shortened to this norm.


class Backpropagation:
    """Under `sampled` coupling, each step is the `weighted` twin's, and then survival is drawn.

    The twin alone would teach that no defender is ever lost outright.
    """

    def __init__(
        self, actor: nn.Module, scenario: Scenario, random: np.random.Generator, recipe: Recipe
    ) -> None:
        self._actor = actor
        self._random = random
        self._recipe = recipe
        self._sampled = scenario.coupling == "sampled"
        self._sampler = ImportanceSampler(scenario.priors, random)
        self._physics = physics = TorchSimulator(
            scenario,
            precision="float32",
            hvu="hazard",
            allow_overflow=True,
            backward_softening=recipe.backward_softening,
        )
        places = physics.view(torch.arange(physics.size, dtype=physics.dtype))
        self._survivals = torch.cat([places.attacker_survival, places.defender_survival]).long()
        self._positions = torch.cat([places.attacker_position, places.defender_position]).long()
        self._fading = torch.full((physics.size,), _FADING).index_fill(0, self._survivals, 1)
        # It needs far fewer episodes here than Adam.
        self.optimizer = SOAP(
            actor.parameters(),
            betas=(0.9, 0.99),
            shampoo_beta=0.98,
            weight_decay=0,
            precondition_frequency=5,
            precondition_1d=True,
        )

    def _tamed(self, state_grad: Tensor) -> Tensor:
        """Close passes are chaotic, so an episode's derivative is kept from growing on its way."""
        tamed = state_grad.nan_to_num(0, 0, 0) * self._fading
        length = tamed[:, self._positions].norm(dim=(1, 2))
        tamed *= (_LONGEST / length).clip(max=1)[:, None]
        tamed[:, HAZARD] = state_grad[:, HAZARD]  # The hazard only adds up.
        return tamed

    def _sample_survival(self, state: Tensor) -> Tensor:
        """Each survival becomes 0 or 1, and keeps the derivative that it had on average."""
        chance = state[:, self._survivals]
        spared = torch.from_numpy(self._random.random(chance.shape)) < chance
        survival = spared * chance / chance.detach().clip(min=1e-9)
        return state.index_copy(1, self._survivals, survival)

    def _told(self, thetas: Tensor) -> Tensor | None:
        if not self._recipe.tell_theta:
            return None
        return torch.from_numpy(scaled_hidden(self._physics.scenario.priors, thetas.numpy()))

    def _play(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """Each episode's final hazard, and its effort."""
        physics = self._physics
        horizon = self._physics.scenario.horizon
        state = physics.start(thetas)
        rows = torch.arange(len(thetas))
        hazard, effort = torch.zeros(2, len(thetas))
        for _ in range(horizon):
            seen = physics.view(state)
            told = self._told(thetas)
            controls = fly(torch, self._actor, seen, horizon, self._recipe.action, told)
            state = physics.step(state, controls, thetas)
            state = self._sample_survival(state) if self._sampled else state
            state.register_hook(self._tamed)
            seen = physics.view(state)
            hazard = hazard.index_copy(0, rows, seen.hazard)
            if physics.scenario.effort:
                effort = effort + physics.effort(controls)
            elif not (going := seen.attacker_survival.any(1)).all():  # The others are decided.
                state, thetas, rows = state[going], thetas[going], rows[going]
                if not len(rows):
                    break
        return hazard, effort

    def step(self, batch: int, rate: float) -> None:
        # Costly θ come more often and are not weighted down, which offsets the logarithm.
        hazard, effort = self._play(self._physics.thetas(self._sampler.draw(batch)[0]))
        costs = loss_of(hazard.detach().numpy()) + effort.detach().numpy()
        self._sampler.observe(costs + COST_FLOOR / 10)
        self.optimizer.zero_grad()
        torch.log1p((hazard + effort) / COST_FLOOR).sum().backward()
        torch.nn.utils.clip_grad_norm_(self._actor.parameters(), 1.0, error_if_nonfinite=True)
        self.optimizer.param_groups[0]["lr"] = rate
        self.optimizer.step()
