"""Open-loop controls as a policy."""

from typing import Any

from swarm_gym.common.checks import Array
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.policies.interface import step_numbers
from swarm_gym.policies.policy import PLAN, Policy, digest_of
from swarm_gym.scenario import Scenario
from swarm_gym.sim.state import Observation


class Replay(Policy):
    """Reads only the time. Its actions are float64, so a replay gives the controls' exact cost."""

    bound_to = ("defenders", "horizon")
    kind = PLAN
    open_loop = True
    reads_destroyed = False

    def __init__(self, scenario: Scenario, controls: Array) -> None:
        super().__init__(scenario)
        self._controls = controls

    def act(self, seen: Observation) -> Array:
        return self._controls[step_numbers(seen, self.scenario.horizon)]

    def digest(self) -> str | None:
        return digest_of({"controls": self._controls})


class PlanReplay(Replay):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.scenario, plan.controls)
        self.plan = plan
        self.made_for = plan.scenario

    def provenance(self) -> dict[str, Any]:
        return {"status": self.plan.status, "core_seconds": self.plan.core_seconds}
