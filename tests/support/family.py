"""Scenarios with the settings that no registered environment uses."""

import casadi as ca

from support.common import SMALL
from swarm_gym.scenario import Constants, DamageLaw

BELL = DamageLaw(lambda r, sigma: ca.exp(-(r**2) / sigma) / 2)
HIDDEN_CONSTANTS = {"K1": (4, 6), "K2": (4, 6), "lambda_D": (1, 3), "sigma_D": (1, 3)}
SEVERAL_HITS = {"attacker_hits": 2, "defender_hits": 3, "hvu_hits": 2}
# The attackers' fire is strong, so that every side takes several hits.
EVERYTHING = SMALL.replace(
    constants=Constants(**SEVERAL_HITS, defender_drag=0.3, defender_thrust=0.8),
    hvu_velocity=(0.2, -0.1, 0.05),
    prior={**HIDDEN_CONSTANTS, "lambda_A": (0.3, 0.6)},
    damage=BELL,
    coupling="weighted",
)
