"""Moved to `framework.quadrature`."""

from swarm_gym.ocp.framework.quadrature import NodeChoice

__all__ = ["NodeChoice"]
