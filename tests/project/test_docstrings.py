"""Everything in the API reference says what it takes and what it gives."""

import dataclasses
import runpy
import typing

import griffe
import pytest
from support.common import ROOT

from swarm_gym import EnvKeywords, ocp, rl
from swarm_gym.envs.settings import Settings
from swarm_gym.ocp.framework.check.verdict import TolerancesRecord
from swarm_gym.ocp.planning.check.finite_steps import Step, StepRecord
from swarm_gym.ocp.planning.check.plan_check import FreshCheck, FreshCheckRecord
from swarm_gym.policies.provenance import RecipeRecord

API = runpy.run_path(str(ROOT / "docs" / "site" / "public_api.py"))
sections, arguments_described = API["sections"], API["arguments_described"]
PATHS = [path for paths in API["reference"]().values() for path in paths]
# Dicts whose keys are described where they are attributes.
MIRRORS = {
    "FiniteStepsRecord": "FiniteSteps",
    "FreshCheckRecord": "FreshCheck",
    "PlanReportSummary": "PlanReport",
    "PlanSummary": "Plan",
    "RecipeRecord": "Recipe",
    "ReportSummary": "Report",
    "SmoothedHamiltonianRecord": "SmoothedHamiltonian",
    "StepRecord": "Step",
    "TolerancesRecord": "Tolerances",
}
# The package makes these, from objects that users do not have.
NOT_CONSTRUCTED = {"Policy", "NetworkPolicy", "SwarmDefenseVecEnv"}
BY_NAME = {path.rpartition(".")[2]: API["find"](path) for path in PATHS}


def arguments_taken(function):
    names = {parameter.name for parameter in function.parameters} - {"self", "cls"}
    return {name for name in names if not name.startswith("_")}


def fields_described(owner):
    fields = {name for name, member in owner.all_members.items() if member.docstring}
    mirrored = fields_described(BY_NAME[MIRRORS[owner.name]]) if owner.name in MIRRORS else set()
    return fields | arguments_described(owner) | mirrored


def gaps(thing):
    """What the docstrings of a function, a class or a value leave out, or have too many."""
    if not thing.docstring:
        return {thing.name}
    found = set()
    if thing.is_function:
        found = arguments_taken(thing) ^ arguments_described(thing)
        if str(thing.returns) != "None" and not sections(thing).keys() & {"returns", "yields"}:
            found.add("result")
    elif thing.is_class:
        described = fields_described(thing)
        if "__init__" in thing.members and thing.name not in NOT_CONSTRUCTED:
            taken = arguments_taken(thing["__init__"])
            found = (taken - described) | (arguments_described(thing) - taken)
        for member in API["members"](thing):
            if member.is_function or member.name not in described:
                found |= gaps(member)
    return {f"{thing.name}.{gap}" for gap in found}


@pytest.mark.parametrize("path", PATHS)
def test_arguments_and_results_are_documented(path):
    assert gaps(API["find"](path)) == set()


SAMPLE = '''
class Shape:
    """A shape.

    Args:
        sides: How many.
    """

    colour: str

    def __init__(self, sides, size): ...

    def area(self, unit, *, exact) -> float:
        """Measure it.

        Args:
            unit: Of length.
            rounded: No longer taken.
        """

    def draw(self) -> None: ...
'''


def test_each_kind_of_gap_is_found():
    with griffe.temporary_visited_module(SAMPLE) as module:
        found = {gap.removeprefix("Shape.") for gap in gaps(module["Shape"])}
    assert found == {"colour", "size", "area.exact", "area.rounded", "area.result", "draw"}


def test_the_reference_reaches_what_is_only_returned():
    assert {"Runs", "State", "Snapshot", "Policy", "TorchView", "FreshCheck"} <= BY_NAME.keys()


@pytest.mark.parametrize(
    ("record", "original"),
    [
        (FreshCheckRecord, FreshCheck),
        (RecipeRecord, rl.Recipe),
        (StepRecord, Step),
        (TolerancesRecord, ocp.Tolerances),
    ],
)
def test_a_record_has_the_fields_of_its_dataclass(record, original):
    assert typing.get_type_hints(record) == typing.get_type_hints(original)


def test_the_typed_keywords_are_the_envs_settings():
    settings = [field.name for field in dataclasses.fields(Settings)]
    assert list(EnvKeywords.__annotations__) == ["uncertain", *settings]
