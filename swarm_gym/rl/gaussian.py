"""SB3's Gaussian over actions, in a few tensor operations.

A policy that was pickled whole names this file, so it cannot move.
"""

import math
from functools import cached_property
from typing import Self

import torch
from stable_baselines3.common.distributions import DiagGaussianDistribution
from torch.distributions import Normal

LOG_ROOT_TAU = math.log(math.tau) / 2


class LeanGaussian(DiagGaussianDistribution):
    """The same values and draws, with one deviation for the batch. A `Normal` is on demand."""

    def proba_distribution(self, mean_actions: torch.Tensor, log_std: torch.Tensor) -> Self:
        self._mean = mean_actions.contiguous()
        self._log_std = log_std
        self._std = log_std.exp()
        vars(self).pop("distribution", None)
        return self

    @cached_property
    def distribution(self) -> Normal:  # type: ignore[override]
        return Normal(self._mean, self._std)

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        scores = (actions - self._mean) / self._std
        return -0.5 * (scores * scores).sum(-1) - (self._log_std + LOG_ROOT_TAU).sum(-1)

    def entropy(self) -> torch.Tensor:
        return (self._log_std + (LOG_ROOT_TAU + 0.5)).sum(-1).expand(len(self._mean))

    def sample(self) -> torch.Tensor:
        return torch.addcmul(self._mean, torch.randn_like(self._mean), self._std)

    def mode(self) -> torch.Tensor:
        return self._mean
