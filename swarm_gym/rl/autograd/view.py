"""The state's names, for tensors."""

from dataclasses import dataclass

from torch import Tensor

from swarm_gym.sim.state import HAZARD, HVU_SURVIVAL, Layout


@dataclass(frozen=True, eq=False)
class TorchView(Layout[Tensor]):
    """The parts of a `TorchSimulator`'s states, as tensors that keep their gradients."""

    vector: Tensor
    """(..., size): the states themselves."""
    holds_hazard: bool
    """Whether the simulator was made with `hvu="hazard"`."""

    @property
    def hazard(self) -> Tensor:
        """-log `hvu_survival`."""
        return self.vector[..., HAZARD] if self.holds_hazard else -self.hvu_survival.log()

    @property
    def hvu_survival(self) -> Tensor:
        """The probability that the HVU is still whole."""
        return (-self.hazard).exp() if self.holds_hazard else self.vector[..., HVU_SURVIVAL]

    @property
    def hvu_loss(self) -> Tensor:
        """1 - `hvu_survival`, which keeps its digits when tiny if the state holds the hazard."""
        return -(-self.hazard).expm1() if self.holds_hazard else 1 - self.hvu_survival
