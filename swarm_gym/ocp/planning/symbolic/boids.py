"""The symbolic model of `sim.physics.models.boids`."""

from typing import Any

import casadi as ca

from swarm_gym.ocp.planning.symbolic.geometry import Agents, offsets, softened, summed, within
from swarm_gym.scenario import Constants


def _mean(near: Any, terms: list[Any], weights: Any) -> Any:
    count = near @ weights
    return summed(near, terms, weights) / ca.repmat(ca.if_else(count > 1, count, 1), 1, 3)


def forces(swarm: Agents, team: Agents, theta: dict[str, Any], constants: Constants) -> Any:
    """Here `survival` is the weight of the forces that an agent exerts."""
    d, e = offsets(swarm.position, swarm.position), offsets(swarm.position, team.position)
    r, s = softened(d, constants.softening), softened(e, constants.softening)
    other = 1 - ca.DM.eye(r.size1())

    def flock(rule: str, terms: list[Any]) -> Any:
        near = within(r, theta[f"r_{rule}"], constants.ramp) * other
        return theta[f"w_{rule}"] * _mean(near, terms, swarm.survival)

    herded = within(s, theta["r_I"], constants.ramp)
    herding = theta["w_I"] * _mean(herded, [axis / s for axis in e], team.survival)
    slip = offsets(swarm.velocity, swarm.velocity)
    return herding + flock("sep", [axis / r for axis in d]) - flock("al", slip) - flock("coh", d)
