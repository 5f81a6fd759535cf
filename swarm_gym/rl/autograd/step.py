"""An episode's start, and one step of it or several, as nodes of torch's autograd graph."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from swarm_gym.common.checks import Array
from swarm_gym.rl.autograd.inputs import numbers_of
from swarm_gym.sim.simulator import Simulator
from swarm_gym.sim.state import HVU_DAMAGE, HVU_SURVIVAL, TIME


@dataclass(frozen=True)
class StepSettings:
    simulator: Simulator
    holds_hazard: bool  # If not, the HVU's entry is its survival.
    allow_overflow: bool
    luck: Array | None = None  # A simulator with `sampled` coupling needs it.

    def kernel_inputs(self, state: Tensor, controls: Tensor, thetas: Tensor) -> tuple[Array, ...]:
        """The states are a copy. In place of a survival they count the hazard from 0."""
        states = numbers_of(state).copy()
        states[:, TIME] = np.rint(states[:, TIME])
        if not self.holds_hazard:
            states[:, HVU_DAMAGE] = 0
        return states, numbers_of(thetas), numbers_of(controls).clip(-1, 1)


def _refuse_second_derivatives() -> None:
    # torch's `once_differentiable` would let some second derivatives pass as zero.
    if torch.is_grad_enabled():
        raise RuntimeError(
            "TorchSimulator has first derivatives only, so create_graph=True (a double "
            "backward) cannot pass through it. Take finite differences of the gradient."
        )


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
        _refuse_second_derivatives()
        position_grad = ctx.simulator.view(numbers_of(state_grad)).attacker_position
        gradients = ctx.simulator.placement.pull_back(numbers_of(*ctx.saved_tensors), position_grad)
        return None, torch.from_numpy(gradients)


class Step(torch.autograd.Function):
    """Controls are (M, steps, K, 3). Only the inputs are kept: the adjoint runs them again."""

    @staticmethod
    def forward(
        ctx: Any, settings: StepSettings, state: Tensor, controls: Tensor, thetas: Tensor
    ) -> Tensor:
        states, rows, clipped = settings.kernel_inputs(state, controls, thetas)
        settings.simulator.advance(states, rows, clipped, copy.copy(settings.luck))
        if not np.isfinite(states).all():
            raise ValueError("The step overflows: the state or θ is far outside the usual range.")
        if not settings.holds_hazard:
            ctx.spared = np.exp(-states[:, HVU_DAMAGE])
            states[:, HVU_SURVIVAL] = numbers_of(state)[:, HVU_SURVIVAL] * ctx.spared
        ctx.settings = settings
        ctx.save_for_backward(state, controls, thetas)
        return torch.from_numpy(states)

    @staticmethod
    def backward(ctx: Any, next_state_grad: Tensor) -> tuple[Tensor | None, ...]:
        _refuse_second_derivatives()
        settings, (state, controls, thetas) = ctx.settings, ctx.saved_tensors
        costates = numbers_of(next_state_grad).astype(float)
        if not (settings.allow_overflow or np.isfinite(costates).all()):
            raise ValueError(
                "The gradient that reaches the simulator holds NaN or infinity. "
                "Look in the loss and the policy for a log, a root or a division at 0."
            )
        in_theta = ctx.needs_input_grad[3]
        with np.errstate(invalid="ignore", over="ignore"):
            if not settings.holds_hazard:
                survival_grad = costates[:, HVU_SURVIVAL] * ctx.spared
                costates[:, HVU_DAMAGE] = -survival_grad * numbers_of(state)[:, HVU_SURVIVAL]
            inputs = settings.kernel_inputs(state, controls, thetas)
            gradients = settings.simulator.pull_back(*inputs, costates, in_theta, settings.luck)
            if not settings.holds_hazard:
                gradients.states[:, HVU_SURVIVAL] = survival_grad
            state_grad = gradients.states.astype(settings.simulator.precision, copy=False)
        control_grad = np.where(np.abs(numbers_of(controls)) <= 1, gradients.controls, 0)
        results = state_grad, control_grad, gradients.theta
        if not (settings.allow_overflow or all(np.isfinite(each).all() for each in results)):
            raise ValueError(
                "The gradient overflows: this scenario is chaotic over so many steps. Use shorter "
                "windows, float64 or more softening, or pass allow_overflow=True."
            )
        wanted = zip(results, ctx.needs_input_grad[1:], strict=True)
        return None, *(torch.from_numpy(each) if needed else None for each, needed in wanted)
