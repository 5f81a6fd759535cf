"""The state's names, for tensors."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from swarm_gym.sim.hits import ONE_HIT, Hits, hazard_of, survival_of
from swarm_gym.sim.state import HVU_DAMAGE, HVU_SURVIVAL, Layout


@dataclass(frozen=True, eq=False)
class TorchView(Layout[Tensor]):
    """The parts of a `TorchSimulator`'s states, as tensors that keep their gradients."""

    vector: Tensor
    """(..., size): the states themselves."""
    holds_hazard: bool
    """Whether the simulator was made with `hvu="hazard"`."""
    _hits: Hits = field(default=ONE_HIT, repr=False)

    @property
    def attacker_survival(self) -> Tensor:
        """(..., N): the probability that each attacker is still whole."""
        return survival_of(
            super().attacker_survival, self._hits.attacker, torch, self._hits.sampled
        )

    @property
    def defender_survival(self) -> Tensor:
        """(..., K): the probability that each defender is still whole."""
        return survival_of(
            super().defender_survival, self._hits.defender, torch, self._hits.sampled
        )

    @property
    def hazard(self) -> Tensor:
        """-log `hvu_survival`."""
        if self.holds_hazard:
            return hazard_of(self.vector[..., HVU_DAMAGE], self._hits.hvu, torch)
        return -self.hvu_survival.log()

    @property
    def hvu_survival(self) -> Tensor:
        """The probability that the HVU is still whole."""
        if self.holds_hazard:
            return (-self.hazard).exp()
        return survival_of(self.vector[..., HVU_SURVIVAL], self._hits.hvu, torch)

    @property
    def hvu_loss(self) -> Tensor:
        """1 - `hvu_survival`, which keeps its digits when tiny if the state holds the hazard."""
        return -(-self.hazard).expm1() if self.holds_hazard else 1 - self.hvu_survival
