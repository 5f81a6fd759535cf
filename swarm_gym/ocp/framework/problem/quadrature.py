"""Moved to `framework.quadrature`."""

from swarm_gym.ocp.framework.quadrature import GIVEN, MAX_NODES, Quadrature, make_quadrature

__all__ = ["GIVEN", "MAX_NODES", "Quadrature", "make_quadrature"]
