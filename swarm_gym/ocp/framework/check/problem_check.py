"""Moved to `framework.problem_check`."""

from swarm_gym.ocp.framework.problem_check import check_problem

__all__ = ["check_problem"]
