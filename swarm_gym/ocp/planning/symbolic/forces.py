"""The forces of the built-in swarm models, as in `sim.physics.models`.

Points are (count, 3) matrices, and pair values (attackers, sources). In a model's forces,
`survival` is the weight of the forces that an agent exerts.
"""

from typing import Any, NamedTuple

import casadi as ca

from swarm_gym.scenario import Constants


class Agents(NamedTuple):
    position: Any
    velocity: Any
    survival: Any


def offsets(targets: Any, sources: Any) -> list[Any]:
    """own_i - sources_j, one matrix for each axis."""
    return [
        ca.repmat(targets[:, axis], 1, sources.size1())
        - ca.repmat(sources[:, axis].T, targets.size1(), 1)
        for axis in range(3)
    ]


def squared(offset: list[Any]) -> Any:
    return sum(component**2 for component in offset)


def softened(offset: list[Any], softening: float) -> Any:
    return ca.sqrt(squared(offset) + softening**2)


def summed(scale: Any, offset: list[Any], weights: Any) -> Any:
    """Σ_j weight_j scale_ij offset_ij."""
    return ca.horzcat(*((scale * component) @ weights for component in offset))


def within(distance: Any, cutoff: Any, ramp: float) -> Any:
    """The test distance < cutoff, spread over the width `ramp`."""
    if not ramp:
        return distance < cutoff
    t = ca.fmin(ca.fmax((cutoff - distance) / ramp + 0.5, 0), 1)
    return t**2 * (3 - 2 * t)


def pair_force(offset: list[Any], weights: Any, law: tuple[Any, ...], softening: float) -> Any:
    gain, rest, cutoff, ramp = law
    r = softened(offset, softening)
    return summed(within(r, cutoff, ramp) * gain * (rest / r - 1) / r**2, offset, weights)


def _potential(swarm: Agents, team: Agents, theta: dict[str, Any], constants: Constants) -> Any:
    cohesion = theta["alpha"], theta["d0"], theta["d1"], constants.ramp
    herding = theta["alpha_h"], theta["h0"], theta["h0"], 0
    softening = constants.softening
    return sum(
        pair_force(offsets(swarm.position, others.position), others.survival, law, softening)
        for others, law in ((swarm, cohesion), (team, herding))
    )


def _mean(near: Any, terms: list[Any], weights: Any) -> Any:
    count = near @ weights
    return summed(near, terms, weights) / ca.repmat(ca.if_else(count > 1, count, 1), 1, 3)


def _boids(swarm: Agents, team: Agents, theta: dict[str, Any], constants: Constants) -> Any:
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


FORCES = {"potential": _potential, "boids": _boids}
