"""Uncertain-parameter optimal control: the paper's framework, and swarm defence within it."""

from swarm_gym.ocp.checking import check
from swarm_gym.ocp.framework.problem import Problem
from swarm_gym.ocp.framework.shooting import Solution, solve
from swarm_gym.ocp.framework.verdict import Report, Tolerances
from swarm_gym.ocp.planning.node_count import Trial, choose_nodes
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.ocp.planning.plan_check import PlanReport
from swarm_gym.ocp.planning.sensitivities import sensitivity
from swarm_gym.ocp.planning.solve_jobs import solve_many
from swarm_gym.ocp.planning.solver import Interrupted, solve_swarm
from swarm_gym.ocp.planning.sweep import Sweep, sweep
from swarm_gym.ocp.planning.twin.engagement import swarm_problem

__all__ = [
    "Interrupted",
    "Plan",
    "PlanReport",
    "Problem",
    "Report",
    "Solution",
    "Sweep",
    "Tolerances",
    "Trial",
    "check",
    "choose_nodes",
    "sensitivity",
    "solve",
    "solve_many",
    "solve_swarm",
    "swarm_problem",
    "sweep",
]
