from typing import Any

import torch

from swarm_gym.rl.autograd.simulator import TorchSimulator


class SampledTorchSimulator(TorchSimulator):
    def __init__(self, scenario: Any, random: Any, **keywords: Any) -> None:
        super().__init__(scenario, moves_destroyed=False, **keywords)
        self._generator = torch.Generator().manual_seed(int(random.integers(2**62)))

    def step(self, state: Any, controls: Any, thetas: Any, generator: Any = None) -> Any:
        return super().step(state, controls, thetas, self._generator)
