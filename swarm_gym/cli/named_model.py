"""Finds the model that --model names."""

import importlib
import operator
from typing import Any

from swarm_gym.policies.external.importing import Imported
from swarm_gym.scenario import SwarmModel
from swarm_gym.scenario.models import MODELS


class _ImportedModel(Imported):
    """Its module is looked for as a controller's is."""

    def _import(self) -> Any:
        module, _, attribute = self._reachable_name().partition(":")
        try:
            imported = importlib.import_module(module)
        except ModuleNotFoundError as error:
            raise ValueError(f"Cannot import {self._name}: {error}.") from error
        try:
            return operator.attrgetter(attribute)(imported)
        except AttributeError as error:
            cause = str(error).replace(module, self._module)
            raise ValueError(f"Cannot import {self._name}: {cause}.") from error


def named_model(name: str) -> str | SwarmModel:
    if name in MODELS:
        return name
    module, _, attribute = name.partition(":")
    if not all(part.isidentifier() for part in f"{module}.{attribute}".split(".")):
        raise ValueError(
            f"--model takes MODULE:NAME, as in my_swarm:model for my_swarm.py, or "
            f"{' or '.join(MODELS)}; got {name!r}."
        )
    found = _ImportedModel(name).content
    if not isinstance(found, SwarmModel):
        raise ValueError(f"{name} must be a swarm_gym.SwarmModel, but is a {type(found).__name__}.")
    return found
