"""Trains the attention network by backpropagation through whole episodes, feedback and all."""

import numpy as np
import torch
from pytorch_optimizer import SOAP
from torch import Tensor

from swarm_gym.common.checks import Array
from swarm_gym.envs.telling import Ranges, scaled
from swarm_gym.gradients.sampler import ImportanceSampler
from swarm_gym.policies.learned.attention import Known, blank_memory, fly, group_starts
from swarm_gym.rl.attention_policy import AttentionPolicy
from swarm_gym.rl.autograd.observations import TorchView
from swarm_gym.rl.autograd.simulator import TorchSimulator
from swarm_gym.rl.recipe import BackpropagationRecipe
from swarm_gym.rl.training.learner import SOAP_SETTINGS
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.scenario import weighted_twin
from swarm_gym.sim.hits import Hits
from swarm_gym.sim.simulate import loss_of
from swarm_gym.sim.state import HVU_DAMAGE, Layout, survival_entries

_FADING = 0.95  # Each step back multiplies the derivatives in positions and velocities by this.
_FOCUS_FLOOR = 0.003  # The sampler meets a θ that costs nothing as if it cost this.
_LONGEST = 3.0  # An episode's derivative in positions is shortened to this norm.


class Backpropagation:
    def __init__(
        self,
        policy: AttentionPolicy,
        scenario: Scenario,
        random: np.random.Generator,
        recipe: BackpropagationRecipe,
        told: Ranges,
    ) -> None:
        self._actor = actor = policy.mlp_extractor.actor
        self._cues = policy.cues
        self._random = random
        self._recipe = recipe
        self._sampler = ImportanceSampler(scenario.priors, random)
        self._told_ranges = told
        is_sampled = scenario.coupling == "sampled"
        # Luck within a step only makes the gradient noisier, so a step is taken at its mean, and
        # lots are drawn after it. That cannot go on from survivors that have been hit.
        self._draws_lots = is_sampled and not Hits.of(scenario).sampled
        self._luck = self._generator() if Hits.of(scenario).sampled else None
        self._physics = physics = TorchSimulator(
            weighted_twin(scenario) if self._draws_lots else scenario,
            precision="float32",
            hvu="hazard",
            allow_overflow=True,
            backward_softening=recipe.backward_softening,
            moves_destroyed=not is_sampled,
        )
        counts = scenario.attackers, scenario.defenders
        places = Layout(torch.arange(physics.size), *counts)
        self._positions = torch.cat([places.attacker_position, places.defender_position])
        self._survivals = torch.from_numpy(survival_entries(*counts))
        self._fading = torch.full((physics.size,), _FADING)
        self._fading[self._survivals] = 1
        # It needs far fewer episodes here than Adam.
        self.optimizer = SOAP(
            actor.parameters(), precondition_frequency=5, precondition_1d=True, **SOAP_SETTINGS
        )

    def _generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(int(self._random.integers(2**62)))

    def _after_lots(self, state: Tensor) -> Tensor:
        """Each survival becomes 0 or 1, and keeps the derivative that it had on average."""
        chance = state[:, self._survivals]
        spared = torch.from_numpy(self._random.random(chance.shape)) < chance
        survival = spared * chance / chance.detach().clip(min=1e-9)
        return state.index_copy(1, self._survivals, survival)

    def _tamed(self, state_grad: Tensor) -> Tensor:
        """Close passes are chaotic, so an episode's derivative is kept from growing on its way."""
        tamed = state_grad.nan_to_num(0, 0, 0) * self._fading
        length = tamed[:, self._positions].norm(dim=(1, 2))
        tamed *= (_LONGEST / length).clip(max=1)[:, None]
        tamed[:, HVU_DAMAGE] = state_grad[:, HVU_DAMAGE]  # The damage only adds up.
        return tamed

    def _seen(self, states: list[Tensor]) -> TorchView:
        """What the policy has of the last of an episode's states."""
        physics = self._physics
        sensor = physics.scenario.sensor
        if not sensor:
            return physics.view(states[-1])
        earlier = states[max(0, len(states) - 1 - sensor.delay)]
        sensed = physics.observe(states[-1], earlier=earlier, generator=self._generator())
        return TorchView(sensed, physics.scenario.attackers, physics.scenario.defenders, False)

    def _known(self, thetas: Array) -> Known:
        scenario = self._physics.scenario
        told = scaled(self._told_ranges, scenario.priors, thetas)
        return Known(
            torch.from_numpy(told) if self._recipe.tell_theta else None,
            torch.from_numpy(group_starts(scenario, thetas)) if self._cues.get("groups") else None,
            torch.from_numpy(blank_memory(len(thetas))) if self._recipe.memory else None,
        )

    def _play(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """Each episode's final hazard, and its effort."""
        physics = self._physics
        scenario = physics.scenario
        delay = scenario.sensor.delay if scenario.sensor else 0
        states = [physics.start(thetas)]
        rows = torch.arange(len(thetas))
        hazard, effort = torch.zeros(2, len(thetas))
        known = self._known(thetas.numpy())
        for _ in range(scenario.horizon):
            seen = self._seen(states)
            controls, memory = fly(torch, self._actor, seen, scenario, self._recipe.action, known)
            known = known._replace(memory=memory)
            state = physics.step(states[-1], controls, thetas, self._luck)
            state = self._after_lots(state) if self._draws_lots else state
            state.register_hook(self._tamed)
            states = [*states, state][-1 - delay :]
            after = physics.view(state)
            hazard = hazard.index_copy(0, rows, after.hazard)
            if scenario.effort:
                effort = effort + physics.effort(controls)
            elif not (going := after.attacker_survival.any(1)).all():  # The others are decided.
                states = [each[going] for each in states]
                known = Known(*(each if each is None else each[going] for each in known))
                thetas = thetas[going]
                rows = rows[going]
                if not len(rows):
                    break
        return hazard, effort

    def step(self, batch: int, rate: float) -> None:
        # Costly θ come more often and are not weighted down, which offsets the logarithm.
        hazard, effort = self._play(self._physics.thetas(self._sampler.draw(batch)[0]))
        costs = loss_of(hazard.detach().numpy()) + effort.detach().numpy()
        self._sampler.observe(costs + _FOCUS_FLOOR)
        self.optimizer.zero_grad()
        # The logarithm keeps one lost episode from drowning its batch.
        torch.log1p((hazard + effort) / self._recipe.cost_floor).sum().backward()
        torch.nn.utils.clip_grad_norm_(self._actor.parameters(), 1.0, error_if_nonfinite=True)
        self.optimizer.param_groups[0]["lr"] = rate
        self.optimizer.step()
