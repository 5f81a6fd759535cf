"""Moved."""

from swarm_gym.ocp.planning.plan_check import PlanReport, check_plan

__all__ = ["PlanReport", "check_plan"]
