"""Softened costates: the true model runs forward, and the adjoint of a softer one runs back.

After a close pass, an episode's exact derivatives are huge and hold only over tiny distances. Such
episodes carry most of J, so they can be neither followed nor left out. The softened costates keep
the part of their derivatives that holds over a finite step.
"""

from dataclasses import replace

from swarm_gym.scenario import Scenario
from swarm_gym.sim.physics.workspace import BackwardModel
from swarm_gym.sim.simulator import Simulator, simulator_for

SOFTENING = 0.35
FINAL_SOFTENING = 0.2
RAMP = 0.3  # A derivative cannot see the jump at a force's cut-off range.
COSTATE_CAP = 50.0
# Losing an agent outright makes the rest of an episode less predictable still.
SAMPLED_COSTATE_CAP = 10.0
SKIPPED_SHARE = 0.002


def falling_softening(progress: float) -> float:
    """Soft costates find a good region, but point to the soft model's optimum within it."""
    softening = SOFTENING + progress * (FINAL_SOFTENING - SOFTENING)
    return round(softening, 2)  # Rounding lets many steps share a simulator.


def softened_adjoint(softening: float) -> BackwardModel:
    """For any cost. The cap and the skipped steps need the hazard to come, so it has neither."""
    return BackwardModel(softening, RAMP)


def softened_simulator(
    scenario: Scenario,
    precision: str = "float32",
    *,
    softening: float = SOFTENING,
    every_step: bool = False,
) -> Simulator:
    """Its episodes are the scenario's own, and its `differentiate` gives the softened costates."""
    backward = replace(
        softened_adjoint(softening),
        costate_cap=SAMPLED_COSTATE_CAP if scenario.coupling == "sampled" else COSTATE_CAP,
        skipped_share=0.0 if every_step else SKIPPED_SHARE,
    )
    return simulator_for(scenario, precision, backward=backward)
