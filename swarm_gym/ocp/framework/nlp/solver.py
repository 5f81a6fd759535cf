"""Moved to `framework.solver`."""

from swarm_gym.ocp.framework.solver import SUBSTEPS, Solution, solve

__all__ = ["SUBSTEPS", "Solution", "solve"]
