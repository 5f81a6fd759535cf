"""Scenarios: plain frozen data that says what is simulated."""

from swarm_gym.scenario.constants import Constants
from swarm_gym.scenario.custom.model import SwarmModel
from swarm_gym.scenario.prior import Prior
from swarm_gym.scenario.reader import ScenarioLike, load_scenario
from swarm_gym.scenario.scenario import Scenario
from swarm_gym.scenario.starts import Group, Leader, Start

__all__ = [
    "Constants",
    "Group",
    "Leader",
    "Prior",
    "Scenario",
    "ScenarioLike",
    "Start",
    "SwarmModel",
    "load_scenario",
]
