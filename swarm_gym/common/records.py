"""Holding the JSON of a saved file to the types that describe it."""

import reprlib
from collections.abc import Collection
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints, is_typeddict

from swarm_gym.common.checks import number, whole

_LARGEST = 1e300
_WORDS = {bool: "true or false", str: "text", list: "a list", dict: "a table"}


def check_record(what: str, value: Any, kind: Any, optional: Collection[str] = ()) -> Any:
    """Return `value` if it is of the type `kind`. Older files may lack the `optional` keys."""
    outer = dict if is_typeddict(kind) else get_origin(kind) or kind
    if outer is UnionType:
        (inner,) = set(get_args(kind)) - {NoneType}
        return value if value is None else check_record(what, value, inner, optional)
    if outer is float:
        number(what, value, -_LARGEST, _LARGEST)
    elif outer is int:
        whole(what, check_record(what, value, float), 0)
        if not isinstance(value, int):
            raise ValueError(f"{what} must be a whole number, got {value!r}.")
    elif outer is not Any and not isinstance(value, outer):
        raise ValueError(f"{what} must be {_WORDS[outer]}, got {reprlib.repr(value)}.")
    if is_typeddict(kind):
        for key, inner in get_type_hints(kind).items():
            if key in value:
                check_record(f"{what}.{key}", value[key], inner, optional)
            elif key in kind.__required_keys__ and key not in optional:
                raise ValueError(f"{what} lacks {key!r}.")
    elif outer in (list, dict):
        for place, each in value.items() if outer is dict else enumerate(value):
            check_record(f"{what}[{place!r}]", each, get_args(kind)[-1], optional)
    return value
