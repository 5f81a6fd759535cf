"""Chooses the number of nodes M from the Hamiltonian, as the paper does by eye."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from swarm_gym.ocp.framework.quadrature import make_quadrature
from swarm_gym.ocp.framework.verdict import Report
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.ocp.planning.plan_check import check_plan, check_swarm

CANDIDATES = (5, 8, 11, 16, 23)
FINE_NODES = 96


@dataclass(frozen=True, eq=False)
class Trial:
    """A plan, checked on its own nodes and on a much finer rule."""

    plan: Plan
    own: Report
    fine: Report

    @classmethod
    def of(cls, plan: Plan) -> "Trial":
        if len(plan.scenario.priors.uncertain) != 1:
            raise ValueError("Choosing the number of nodes needs exactly one uncertain parameter.")
        nodes = make_quadrature(plan.scenario.priors, FINE_NODES)
        fine = check_swarm(plan.scenario, plan.controls, nodes, plan.solver["share"])
        return cls(plan, check_plan(plan), fine)

    @property
    def discrepancy(self) -> float:
        return float(np.abs(self.own.hamiltonian - self.fine.hamiltonian).max())

    @property
    def settled(self) -> bool:
        """H is constant on the plan's own nodes, and the finer rule hardly changes it."""
        return max(self.own.variation, self.discrepancy) <= 1e-3


def choose_nodes(
    solve: Callable[[int], Plan], candidates: Sequence[int] = CANDIDATES
) -> list[Trial]:
    """Solve with more and more nodes, until a trial has settled or the candidates run out."""
    trials = []
    for nodes in candidates:
        trials.append(Trial.of(solve(nodes)))
        if trials[-1].settled or not trials[-1].plan.finished:
            break
    return trials
