"""Scenarios: plain frozen data that says what is simulated."""

from swarm_gym.scenario.constants import Constants, Sensor
from swarm_gym.scenario.custom.damage_law import DamageLaw
from swarm_gym.scenario.custom.model import SwarmModel
from swarm_gym.scenario.prior import Prior, Thetas
from swarm_gym.scenario.reader import ScenarioLike, load_scenario
from swarm_gym.scenario.scenario import Scenario
from swarm_gym.scenario.starts import Group, Leader, Start

__all__ = [
    "Constants",
    "DamageLaw",
    "Group",
    "Leader",
    "Prior",
    "Scenario",
    "ScenarioLike",
    "Sensor",
    "Start",
    "SwarmModel",
    "Thetas",
    "load_scenario",
]
