"""The symbolic model of `sim.physics.models.potential`."""

from typing import Any

from swarm_gym.ocp.planning.symbolic.geometry import Agents, offsets, pair_force
from swarm_gym.scenario import Constants


def forces(swarm: Agents, team: Agents, theta: dict[str, Any], constants: Constants) -> Any:
    """Here `survival` is the weight of the forces that an agent exerts."""
    cohesion = theta["alpha"], theta["d0"], theta["d1"], constants.ramp
    herding = theta["alpha_h"], theta["h0"], theta["h0"], 0
    softening = constants.softening
    return sum(
        pair_force(offsets(swarm.position, others.position), others.survival, law, softening)
        for others, law in ((swarm, cohesion), (team, herding))
    )
