"""An open-loop plan as a policy."""

from typing import Any

import numpy as np

from swarm_gym._checks import Array
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.policies.base import Policy
from swarm_gym.scenario import Scenario
from swarm_gym.sim.state import Observation


def step_numbers(seen: Observation, horizon: int) -> Array:
    return np.rint(seen.time).astype(int).clip(0, horizon - 1)


class PlanReplay(Policy):
    """Reads only the time. Its actions are float64, so a replay gives the plan's exact cost."""

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        super().__init__(scenario)
        self.plan = plan

    def controls(self, seen: Observation) -> Array:
        return self.plan.controls[step_numbers(seen, self.scenario.horizon)]

    def provenance(self) -> dict[str, Any]:
        solver = self.plan.solver
        return {"status": self.plan.status, "core_seconds": solver["seconds"] * solver["threads"]}
