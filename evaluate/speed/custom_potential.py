"""The built-in `potential` model, written as a user would write it."""

from typing import Any

import casadi as ca

from swarm_gym import SwarmModel, load_scenario


def cohesion(d: Any, dv: Any, r: Any, theta: Any) -> Any:
    return ca.if_else(r < theta["d1"], theta["alpha"] * (theta["d0"] / r - 1) * d / r**2, 0)


def herding(d: Any, dv: Any, r: Any, theta: Any) -> Any:
    # It fades to zero by itself, so it has no range test for a ramp to spread.
    return theta["alpha_h"] * ca.fmax(theta["h0"] / r - 1, 0) * d / r**2


model = SwarmModel(
    "potential, by formula",
    prior={name: load_scenario().prior[name] for name in ("alpha", "d0", "d1", "alpha_h", "h0")},
    between_attackers=cohesion,
    from_defender=herding,
)
