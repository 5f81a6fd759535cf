"""The team kernel on a torch policy's weights: on arrays, and under autograd."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch

from swarm_gym._checks import Array
from swarm_gym.rl.team_kernel import (
    CHUNK,
    COLUMN_STEP,
    OWN_SHEETS,
    ROLE,
    TEAM_SHEETS,
    Net,
    adjoint_kernel,
    forward_kernel,
)
from swarm_gym.sim.threads import Tickets, share_out

MAX_WIDTH = 128
"""Beyond this the arithmetic is most of the time, and torch does that as well."""
_CHUNKS_PER_THREAD, _MOST_PARTS = 6, 4


@lru_cache(maxsize=8)
def _layout(shapes: tuple[tuple[int, ...], ...]) -> tuple[Array, tuple[int, ...], Array]:
    """The layers' sizes, the shape of their padded matrices, and each weight's place in those."""
    *layers, (roles, knots) = shapes
    width = layers[0][0]
    sizes = np.array([shape[::-1] for shape in layers] + [(knots, width)] * (roles // width))
    side = sizes.max() + -sizes.max() % COLUMN_STEP
    slots, places = np.arange(len(sizes) * (side + 1) * side).reshape(-1, side + 1, side), []
    for layer, (inputs, outputs) in enumerate(sizes[: ROLE + 1]):
        own = slots[layer : None if layer == ROLE else layer + 1, :, :outputs]
        places += [own[:, :inputs].mT, own[:, -1]]
    return sizes, slots.shape, np.concatenate(places, axis=None)


class CompiledTeam:
    """The network at some weights. `parameters` are each weight and bias, in the kernel's order."""

    def __init__(self, parameters: Sequence[Array]) -> None:
        sizes, self._shape, self._places = _layout(tuple(each.shape for each in parameters[::2]))
        self._net, self._defenders = self._blank(sizes), len(sizes) - ROLE
        self._net.weights.ravel()[self._places] = np.concatenate(parameters, axis=None)

    def _blank(self, sizes: Array, *counts: int) -> Net:
        return Net(sizes, np.zeros((*counts, *self._shape), np.float32))

    def _sheets(self, *counts: int) -> Array:
        return np.empty((*counts, CHUNK, self._shape[-1]), np.float32)

    def outputs(self, inputs: Array, keep: bool = True) -> tuple[Array, tuple[Array, Array]]:
        """Rows of the mean actions and then the value; and, if kept, what `gradient` needs."""
        chunks = math.ceil(len(inputs) / CHUNK)
        room = chunks if keep else 1
        kept = self._sheets(room, TEAM_SHEETS), self._sheets(room, self._defenders, OWN_SHEETS)
        outputs = np.empty((len(inputs), 3 * self._defenders + 1), np.float32)
        run = partial(forward_kernel(), self._net, *kept, np.ascontiguousarray(inputs), outputs)
        share_out(run, chunks, room // _CHUNKS_PER_THREAD)
        return outputs, kept

    def gradient(self, kept: Sequence[Array], by_outputs: Array) -> Array:
        """For all the parameters, flat."""
        sizes, weights = self._net
        parts = min(max(len(kept[0]) // _CHUNKS_PER_THREAD, 1), _MOST_PARTS)
        back, slopes = self._blank(sizes[:, ::-1].copy()), self._blank(sizes, parts)
        back.weights[:, :-1] = weights[:, :-1].mT
        given = np.ascontiguousarray(by_outputs, np.float32)

        def run(tickets: Tickets) -> None:
            adjoint_kernel()(back, slopes, *kept, self._sheets(self._defenders), given, tickets)

        share_out(run, parts, parts)
        return slopes.weights.reshape(parts, -1).take(self._places, 1).sum(0)


def shaped_like(parameters: Sequence[torch.Tensor], flat: Array) -> list[torch.Tensor]:
    """Views of `flat`, one for each."""
    parts = []
    for parameter in parameters:
        parts.append(torch.from_numpy(flat[: parameter.numel()].reshape(parameter.shape)))
        flat = flat[parameter.numel() :]
    return parts


class _Outputs(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, in_torch: Any, inputs: Any, *parameters: Any) -> Any:
        ctx.in_torch, ctx.network = in_torch, CompiledTeam([part.numpy() for part in parameters])
        outputs, kept = ctx.network.outputs(inputs.numpy())
        # As tensors, so that torch frees them after the backward pass.
        ctx.save_for_backward(*map(torch.from_numpy, kept), inputs, *parameters)
        return torch.from_numpy(outputs)

    @staticmethod
    def backward(ctx: Any, by_outputs: torch.Tensor) -> Any:
        team, each, inputs, *parameters = ctx.saved_tensors
        if not torch.is_grad_enabled():
            flat = ctx.network.gradient((team.numpy(), each.numpy()), by_outputs.numpy())
            return None, None, *shaped_like(parameters, flat)
        # The caller means to differentiate twice, which only torch can.
        free = [part for part in parameters if part.requires_grad]
        found = iter(torch.autograd.grad(ctx.in_torch(inputs), free, by_outputs, create_graph=True))
        return None, None, *(next(found) if part.requires_grad else None for part in parameters)


def kernel_can_read(inputs: torch.Tensor) -> bool:
    """Not while torch traces, exports or transforms the caller: it cannot see into a kernel."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or type(inputs) is not torch.Tensor:
        return False
    plain = inputs.is_cpu and inputs.dtype == torch.float32 and not inputs.requires_grad
    return plain and not torch._C._are_functorch_transforms_active()


def compiled_outputs(
    inputs: torch.Tensor,
    parameters: Sequence[torch.Tensor],
    in_torch: Callable[[torch.Tensor], torch.Tensor],
) -> torch.Tensor:
    """What `in_torch(inputs)` gives, sooner."""
    if torch.is_grad_enabled():
        return _Outputs.apply(in_torch, inputs, *parameters)
    network = CompiledTeam([part.numpy() for part in parameters])
    return torch.from_numpy(network.outputs(inputs.numpy(), keep=False)[0])
