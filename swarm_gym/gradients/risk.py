"""Moved."""

from swarm_gym.gradients.batch import DEFAULT_SHARE, risk

__all__ = ["DEFAULT_SHARE", "risk"]
