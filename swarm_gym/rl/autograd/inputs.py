"""What a `TorchSimulator` is given, checked and made into tensors that keep their gradients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from swarm_gym.common.checks import Array, finite_array
from swarm_gym.scenario import Scenario
from swarm_gym.sim.hits import Hits
from swarm_gym.sim.state import HVU_DAMAGE, HVU_SURVIVAL, Layout

# How far a time or a survival may stray, so that finite differences can nudge it.
_SLACK = 1e-3


def numbers_of(tensor: Tensor) -> Array:
    """An array that shares the tensor's memory."""
    return tensor.detach().numpy()


def finite_tensor(what: str, value: Any, *shapes: tuple[int, ...]) -> Tensor:
    """A float64 tensor of one of `shapes`, from a tensor, an array or lists."""
    if not isinstance(value, Tensor):
        return torch.from_numpy(finite_array(what, value, *shapes).copy())
    _check_on_cpu(what, value)
    value = value.double() if value.is_floating_point() else value
    finite_array(what, numbers_of(value), *shapes)
    return value.double()


def _check_on_cpu(what: str, tensor: Tensor) -> None:
    if not tensor.is_cpu:
        raise ValueError(f"{what} must be on the CPU, not {tensor.device}. Call .cpu() on it.")


def check_state_type(state: Any, dtype: torch.dtype, size: int, any_axes: bool = False) -> None:
    if not isinstance(state, Tensor):
        raise ValueError(f"state must be a tensor, as from start(), not {type(state).__name__}.")
    _check_on_cpu("state", state)
    if state.dtype != dtype:
        raise ValueError(
            f"state must have this simulator's dtype, {dtype}, not {state.dtype}. "
            f"Call .to({dtype}) on it."
        )
    if state.shape[-1:] != (size,) or not state.numel() or not (any_axes or state.ndim == 2):
        raise ValueError(f"state must have shape (episodes, {size}), got {tuple(state.shape)}.")


def check_can_step(state: Layout, steps: int, scenario: Scenario, holds_hazard: bool) -> None:
    """The kernels trust what they get, and index their memory by the time."""
    if not np.isfinite(state.vector).all():
        raise ValueError("state must be finite, but holds NaN or infinity.")
    time = np.rint(state.time)
    if time.min() < 0 or np.abs(state.time - time).max() > _SLACK:
        raise ValueError("The state's time, its last entry, must be a whole number from 0 up.")
    if time.max() + steps > scenario.horizon:
        raise ValueError(
            f"This would take an episode from time {time.max():g} to {time.max() + steps:g}, past "
            f"the horizon of {scenario.horizon}. Begin a new one with start()."
        )
    entries = [
        ("attacker_survival", state.attacker_survival, 1),
        ("defender_survival", state.defender_survival, 1),
        ("hazard", state.vector[:, HVU_DAMAGE], np.inf)
        if holds_hazard
        else ("hvu_survival", state.vector[:, HVU_SURVIVAL], 1),
    ]
    for name, values, most in entries:
        if values.min() < -_SLACK or values.max() > most + _SLACK:
            raise ValueError(
                f"The state's {name} must lie in [0, {most}], "
                f"but runs from {values.min():g} to {values.max():g}."
            )
    if scenario.coupling == "sampled" and not Hits.of(scenario).sampled:
        survival = np.hstack([state.attacker_survival, state.defender_survival])
        if np.abs(survival - survival.round()).max() > _SLACK:
            raise ValueError("Under `sampled` coupling, every agent's survival must be 0 or 1.")


def theta_tensor(scenario: Scenario, thetas: Any) -> Tensor:
    """`scenario.theta_rows`, with the tensors in `thetas` put back so that they keep gradients."""
    priors = scenario.priors
    if isinstance(thetas, Tensor) or (isinstance(thetas, np.ndarray) and not thetas.dtype.names):
        rows = finite_tensor("thetas", thetas)
        values = numbers_of(rows)
        if values.shape[1:] == (len(priors),) and len(values):
            # Every step comes here, and rows within the prior need no check.
            low, high = np.array([(prior.low, prior.high) for prior in priors.values()]).T
            values = values[((values < low) | (values > high)).any(1)]
            if not len(values):
                return rows
        scenario.theta_rows(values)
        return torch.atleast_2d(rows)
    rows = torch.from_numpy(scenario.theta_rows(_detached(thetas)))
    listed = enumerate(thetas) if isinstance(thetas, list | tuple) else [(slice(None), thetas)]
    for row, theta in listed:
        for name, value in theta.items() if isinstance(theta, Mapping) else ():
            if isinstance(value, Tensor):
                rows[row, list(priors).index(name)] = value
    return rows


def _detached(given: Any) -> Any:
    if isinstance(given, Mapping):
        return {name: _detached(value) for name, value in given.items()}
    if isinstance(given, list | tuple):
        return [_detached(each) for each in given]
    return numbers_of(finite_tensor("thetas", given)) if isinstance(given, Tensor) else given
