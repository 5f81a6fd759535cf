"""Uncertain-parameter optimal control: the paper's framework, and swarm defence within it."""

from swarm_gym.ocp.checking import check
from swarm_gym.ocp.framework.definition import Problem
from swarm_gym.ocp.framework.solver import Solution, solve
from swarm_gym.ocp.framework.verdict import ProblemReport, Report, Tolerances
from swarm_gym.ocp.planning.node_count import Trial, choose_nodes
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.ocp.planning.plan_check import PlanReport
from swarm_gym.ocp.planning.sensitivities import sensitivity
from swarm_gym.ocp.planning.solve.checkpoints import solve_many, solve_swarm
from swarm_gym.ocp.planning.solve.solver import Interrupted, SolverSettings
from swarm_gym.ocp.planning.sweep import Sweep, sweep
from swarm_gym.ocp.planning.symbolic.engagement import swarm_problem

__all__ = [
    "Interrupted",
    "Plan",
    "PlanReport",
    "Problem",
    "ProblemReport",
    "Report",
    "Solution",
    "SolverSettings",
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
