"""Gathers the parts that a scenario's kernels are compiled from, so that it pays for no other."""

import importlib
from functools import cache
from types import ModuleType

from swarm_gym.scenario import DamageLaw, Scenario, SwarmModel
from swarm_gym.sim.compiling.modules import made_module
from swarm_gym.sim.hits import ONE_HIT, Hits
from swarm_gym.sim.kernels import observation
from swarm_gym.sim.physics.attrition import custom_law, normal_law, one_hit, several_hits
from swarm_gym.sim.physics.models import custom

_OF_THE_MODEL = "add_forces", "add_forces_adjoint", "defender_reach"
_OF_THE_LAW = "damage_reach", "find_law", "find_law_and_derivative", "law_in_sigma"
_OF_THE_HITS = "find_survival", "take_doses", "fatal_share"


def physics_of(scenario: Scenario) -> ModuleType:
    """One module with the functions of its swarm model, its law of damage and its rule of hits."""
    return _physics(scenario.model, scenario.damage, Hits.of(scenario) != ONE_HIT)


@cache
def _physics(model: str | SwarmModel, damage: DamageLaw | None, counts_hits: bool) -> ModuleType:
    forces = (
        importlib.import_module(f"swarm_gym.sim.physics.models.{model}")
        if isinstance(model, str)
        else custom.module_for(model)
    )
    law = custom_law.module_for(damage) if damage else normal_law
    hits = several_hits if counts_hits else one_hit
    parts = {forces: _OF_THE_MODEL, law: _OF_THE_LAW, hits: _OF_THE_HITS}
    members = {name: getattr(part, name) for part, names in parts.items() for name in names}
    members["acts_from_afar"] = not isinstance(model, str)  # Its defenders are not the contacts.
    members["observe"] = observation.observe_several_hits if counts_hits else observation.observe
    labels = [
        part.__name__.rpartition(".")[2] for part in parts if part not in (normal_law, one_hit)
    ]
    return made_module(f"{__name__}.{'_'.join(labels)}", members)
