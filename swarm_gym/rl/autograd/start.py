"""The start of an episode, as a node of torch's autograd graph."""

from typing import Any

import torch
from torch import Tensor

from swarm_gym.rl.autograd.inputs import numbers_of
from swarm_gym.rl.autograd.step import StepSettings
from swarm_gym.sim.state import HVU_SURVIVAL


class Begin(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, settings: StepSettings, thetas: Tensor) -> Tensor:
        state = torch.from_numpy(settings.simulator.start(numbers_of(thetas)))
        if not settings.holds_hazard:
            state[:, HVU_SURVIVAL] = 1
        if not settings.simulator.placement.varies:
            ctx.mark_non_differentiable(state)
        ctx.simulator = settings.simulator
        ctx.save_for_backward(thetas)
        return state

    @staticmethod
    def backward(ctx: Any, state_grad: Tensor) -> tuple[None, Tensor]:
        if torch.is_grad_enabled():
            raise RuntimeError("TorchSimulator has first derivatives only: drop create_graph.")
        position_grad = ctx.simulator.view(numbers_of(state_grad)).attacker_position
        gradients = ctx.simulator.placement.pull_back(numbers_of(*ctx.saved_tensors), position_grad)
        return None, torch.from_numpy(gradients)
