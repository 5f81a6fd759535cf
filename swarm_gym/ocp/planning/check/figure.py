"""Moved."""

from swarm_gym.ocp.planning.plan_check import SMOOTHED_CAPTION, hamiltonian_figure

__all__ = ["SMOOTHED_CAPTION", "hamiltonian_figure"]
