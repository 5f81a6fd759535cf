"""Open-loop controls as a policy."""

from swarm_gym.common.checks import Array
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.policies.interface import step_numbers
from swarm_gym.policies.policy import PLAN, Policy
from swarm_gym.policies.provenance import Provenance
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.weighted_twin import weighted_twin
from swarm_gym.sim.state import Observation


class Replay(Policy):
    """Reads only the time. Its actions are float64, so a replay gives the controls' exact cost."""

    bound_to = ("defenders", "horizon")
    kind = PLAN
    open_loop = True
    reads_destroyed = False

    def __init__(self, scenario: Scenario, controls: Array, provenance: Provenance) -> None:
        super().__init__(scenario)
        if controls.shape != scenario.control_shape:
            raise ValueError(
                f"these controls are for shape {controls.shape}, not {scenario.control_shape}."
            )
        self._controls = controls
        self._provenance = provenance

    def controls(self, seen: Observation) -> Array:
        return self._controls[step_numbers(seen, self.scenario.horizon)]

    def provenance(self) -> Provenance:
        return self._provenance

    def _arrays(self) -> dict[str, Array]:
        return {"controls": self._controls}


class PlanReplay(Replay):
    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        super().__init__(scenario, plan.controls, {"status": plan.status})
        self.plan = plan
        self.made_for = plan.scenario

    def provenance(self) -> Provenance:
        return super().provenance() | {"core_seconds": self.plan.core_seconds}

    def notes(self) -> list[str]:
        was_on_twin = self.plan.solver.get("weighted_twin", False)
        at_home = was_on_twin and self.scenario == weighted_twin(self.plan.scenario)
        return [] if at_home else super().notes()
