"""Moved to `framework.ipopt`."""

from swarm_gym.ocp.framework.ipopt import Driver, Outcome, _PythonFunction

__all__ = ["Driver", "Outcome", "_PythonFunction"]
