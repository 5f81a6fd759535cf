"""The few models whose kernels the tests compile."""

import casadi as ca

from evaluate.speed import custom_potential
from swarm_gym import SwarmModel

POTENTIAL = custom_potential.model


def morse(herding=6, name="morse"):
    """The docs' example."""
    return SwarmModel(
        name,
        prior={"push": (0.5, 1.5), "reach": (0.5, 1.0)},
        between_attackers=lambda d, dv, r, theta: (
            theta["push"] * ca.exp(-r / theta["reach"]) * d / r
        ),
        from_defender=lambda d, dv, r, theta: herding * ca.exp(-r) * d / r,
        alone=lambda x, v, theta: -0.1 * v,
    )


def lopsided(d, dv, r, theta):
    """Not equal and opposite, and NaN for an attacker against itself."""
    sight = 1 + 0.5 * ca.tanh(d[0] + ca.dot(d, dv))
    align = ca.if_else(ca.logic_and(r > 0.7, r < theta["sight"]), -theta["align"] * sight * dv, 0)
    return align + (r <= 2) * 0.3 * ca.norm_2(dv) * d / ca.norm_2(d) / (1 + r ** theta["decay"])


def swerve(d, dv, r, theta):
    push = ca.sqrt(theta["room"] - ca.fmin(r, 3)) * d / r + 0.3 * ca.cross(d, dv)
    return ca.if_else(r < 4, push + ca.vertcat(0, 0, 0.1), 0)


def drift(x, v, theta):
    wind = ca.vertcat(ca.sin(x[1]), 0, ca.sqrt(theta["lift"]))
    return wind - 0.2 * ca.norm_2(v) * v + theta["boost"] * ca.fmax(ca.dot(v, v) - 2, 0) * v


# Outside the prior, `room` makes a NaN, `lift` an infinite derivative, and `boost` a runaway.
LOPSIDED = SwarmModel(
    "lopsided",
    prior={
        "align": (0.1, 0.3),
        "sight": (2, 3),
        "decay": (1.2, 2.2),
        "room": (4, 5),
        "lift": (0.1, 0.2),
        "boost": 0.01,
    },
    between_attackers=lopsided,
    from_defender=swerve,
    alone=drift,
)
