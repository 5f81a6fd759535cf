"""Uncertain-parameter optimal control: the paper's framework, and swarm defence within it."""

from swarm_gym.ocp.checking import check
from swarm_gym.ocp.framework.check.verdict import Report, Tolerances
from swarm_gym.ocp.framework.nlp.solver import Solution, solve
from swarm_gym.ocp.framework.problem.definition import Problem
from swarm_gym.ocp.planning.analysis.sensitivities import sensitivity
from swarm_gym.ocp.planning.analysis.sweep import Sweep, sweep
from swarm_gym.ocp.planning.check.node_count import Trial, choose_nodes
from swarm_gym.ocp.planning.check.plan_check import PlanReport
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.ocp.planning.solve.many import solve_many
from swarm_gym.ocp.planning.solve.solver import Interrupted, solve_swarm
from swarm_gym.ocp.planning.symbolic.engagement import swarm_problem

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
