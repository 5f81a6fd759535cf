"""Chooses the number of nodes M from the Hamiltonian, as the paper does by eye."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from swarm_gym.ocp.framework.verdict import NEGLIGIBLE_COST
from swarm_gym.ocp.planning.objective import require_gradient
from swarm_gym.ocp.planning.plan import Plan, objective_of
from swarm_gym.ocp.planning.plan_check import PlanReport, check_plan, check_swarm
from swarm_gym.scenario import Scenario

CANDIDATES = (3, 5, 8, 11, 16, 23)
# H has the unit of J / horizon. It has settled once the fine rule moves it by this share of that.
SETTLED = 0.01


@dataclass(frozen=True, eq=False)
class Trial:
    """A plan, checked on its own nodes and on a much finer rule."""

    plan: Plan
    """The plan for one number of nodes."""
    own: PlanReport
    """Its check on those nodes."""
    fine: PlanReport
    """Its check on 96 Gauss nodes."""

    @classmethod
    def of(cls, plan: Plan) -> "Trial":
        """Check a plan with exactly one uncertain parameter on both rules."""
        check_choosable(plan.scenario)
        fine = objective_of(plan).on_fresh_nodes()
        return cls(plan, check_plan(plan), check_swarm(fine, plan.controls))

    @property
    def discrepancy(self) -> float:
        """The most that the fine rule changes H by."""
        return float(np.abs(self.own.hamiltonian - self.fine.hamiltonian).max())

    @property
    def relative_discrepancy(self) -> float:
        """`discrepancy` as a share of J / horizon, which is the unit of H."""
        return self.discrepancy * self.plan.scenario.horizon / max(self.fine.cost, 1e-300)

    @property
    def settled(self) -> bool:
        """The plan passes on the fine rule, and unless J is negligible that hardly changes H."""
        close = self.relative_discrepancy <= SETTLED or self.fine.cost <= NEGLIGIBLE_COST
        return self.fine.passed and close


def check_choosable(scenario: Scenario) -> None:
    if len(scenario.priors.uncertain) != 1:
        raise ValueError("Choosing the number of nodes needs exactly one uncertain parameter.")
    require_gradient(scenario, "Choosing the number of nodes")


def choose_nodes(
    solve: Callable[[int], Plan], candidates: Sequence[int] = CANDIDATES
) -> list[Trial]:
    """Find how many nodes one uncertain parameter needs, by solving with more and more.

    Args:
        solve: Gives the plan for a number of nodes, as `lambda M: solve_swarm(id, ["d0"], M)` does.
        candidates: The numbers to try, in order.

    Returns:
        The trials, up to the first that has `settled`. If the last has not, none was enough.
    """
    trials = []
    for nodes in candidates:
        trials.append(Trial.of(solve(nodes)))
        if trials[-1].settled or not trials[-1].plan.finished:
            break
    return trials
