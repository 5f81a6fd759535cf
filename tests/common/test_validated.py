import dataclasses
import inspect
import pickle
from typing import Annotated

import numpy as np
import pytest
from typing_extensions import TypedDict

from swarm_gym.common.checks import (
    Count,
    Finite,
    Flag,
    Positive,
    among,
    parse,
    validated,
    whole_within,
)


@validated
@dataclasses.dataclass(frozen=True)
class Part:
    size: Positive
    count: Annotated[int, whole_within(1, 9)] = 1

    def __post_init__(self):
        if self.size == self.count == 7:
            raise ValueError("Two sevens are too many.")


@validated
@dataclasses.dataclass(frozen=True)
class Whole:
    parts: tuple[Part, ...] = ()
    spare: Part | None = None
    colour: Annotated[str, among(["red", "green"])] = "red"
    name: str = ""
    lit: Flag = False
    totals: dict[str, Finite] = dataclasses.field(default_factory=dict, hash=False)


class Row(TypedDict):
    episodes: Count


def test_validated_data_is_a_frozen_dataclass():
    whole = Whole([Part(np.float32(2), np.int64(3))], name="caf\udce9")
    assert whole.parts == (Part(2.0, 3),)
    assert (type(whole.parts[0].size), type(whole.parts[0].count)) == (float, int)
    assert {whole} == {pickle.loads(pickle.dumps(whole))}
    assert dataclasses.replace(whole, lit=True) == Whole(whole.parts, name=whole.name, lit=True)
    assert parse(Whole, dataclasses.asdict(whole), "whole") == whole
    assert list(inspect.signature(Part).parameters) == ["size", "count"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        whole.lit = True
    with pytest.raises(ValueError, match="count must be at most 9"):
        dataclasses.replace(whole.parts[0], count=10)
    with pytest.raises(TypeError, match="Did you mean 'size'"):
        Part(sise=1)
    with pytest.raises(TypeError, match="one value for each of size, count"):
        Part(1, size=1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"parts": [{"size": "1"}]}, "parts[0].size must be a number, got '1'."),
        ({"parts": [{"size": True}]}, "parts[0].size must be a number, got True."),
        ({"parts": [{}]}, "parts[0] needs 'size'."),
        ({"parts": [3]}, "parts[0] must be a Part, got 3."),
        ({"parts": "ab"}, "parts must be a list, got 'ab'."),
        ({"spare": {"size": 7, "count": 7}}, "spare: Two sevens are too many."),
        (
            {"spare": {"sise": 1}},
            "Unknown spare key 'sise'. Did you mean 'size'? Choose from: size, count.",
        ),
        (
            {"colour": "gren"},
            "Unknown colour 'gren'. Did you mean 'green'? Choose from: red, green.",
        ),
        ({"name": 1}, "name must be text, got 1."),
        ({"lit": 1}, "lit must be true or false, got 1."),
        ({"totals": {"a": float("nan")}}, "totals.a must be finite, got nan."),
    ],
)
def test_an_error_names_the_key(content, message):
    for make in (lambda: parse(Whole, content, "whole"), lambda: Whole(**content)):
        with pytest.raises(ValueError, match=r"\.$") as caught:
            make()
        assert (caught.type, str(caught.value)) == (ValueError, message)


def test_parse_takes_any_type_and_names_the_whole():
    assert parse(list[Row], [{"episodes": 2}], "rows") == [{"episodes": 2}]
    with pytest.raises(ValueError, match=r"^rows\[0\].episodes must be at least 0"):
        parse(list[Row], [{"episodes": -1}], "rows")
    with pytest.raises(ValueError, match=r"^Unknown part key 'sise'"):
        parse(Part, {"sise": 1}, "part")
    with pytest.raises(ValueError, match=r"^Two sevens"):
        parse(Part, {"size": 7, "count": 7}, "part")
