"""Moved to `framework.definition`."""

from swarm_gym.ocp.framework.definition import Problem

__all__ = ["Problem"]
