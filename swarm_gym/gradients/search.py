"""Moved."""

from swarm_gym.gradients.descent import Search

__all__ = ["Search"]
