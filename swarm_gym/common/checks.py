"""Input checks whose errors name the cause."""

import dataclasses
import difflib
import functools
import importlib.util
import math
import reprlib
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Real
from typing import Annotated, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Data = TypeVar("Data")

# Keeps every product of inputs finite, in float32 too.
LARGEST = 1e6
SMALLEST = 1e-6


class KeywordError(TypeError, ValueError):
    """A keyword that cannot be used: other libraries catch Python's TypeError for that."""


def one_of(what: str, name: Any, known: Collection[str]) -> str:
    """Return `name` if it is known; otherwise suggest the nearest one."""
    if isinstance(name, str) and name in known:
        return name
    raise ValueError(f"Unknown {what} {name!r}.{choices(name, known)}")


def known_keywords(names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:  # TorchRL looks for Python's own words
            raise KeywordError(
                f"Got an unexpected keyword argument {name!r}.{choices(name, known)}"
            )


def choices(name: Any, known: Collection[str]) -> str:
    """What follows the refusal of an unknown name."""
    by_lower_case = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return f"{hint} Choose from: {', '.join(known)}." if known else " There are none."


def number(what: str, value: Any, low: float = -LARGEST, high: float = LARGEST) -> float:
    if type(value) is float and -math.inf < low <= value <= high < math.inf:  # A short cut.
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"{what} must be a number, got {value!r}.")
    if value != value or abs(value) == math.inf:
        raise ValueError(f"{what} must be finite, got {value}.")
    if value < low:
        limit = f"positive (at least {low:g})" if low == SMALLEST else f"at least {low:g}"
        raise ValueError(f"{what} must be {limit}, got {value}.")
    if not value <= high:
        raise ValueError(f"{what} must be at most {high:,.10g}, got {value}.")
    return float(value)


def positive(what: str, value: Any) -> float:
    return number(what, value, SMALLEST)


def whole(what: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    if not number(what, value, low, high).is_integer():
        raise ValueError(f"{what} must be a whole number, got {value}.")
    return int(value)


def sequence(what: str, value: Any) -> tuple[Any, ...]:
    if isinstance(value, str | Mapping) or not np.iterable(value):
        raise ValueError(f"{what} must be a list, got {value!r}.")
    return tuple(value)


def table(what: str, value: Any, known: Collection[str] | None = None) -> dict[str, Any]:
    """Copy a mapping, all of whose keys must be `known`."""
    if not isinstance(value, Mapping):
        raise ValueError(f"{what} must be a table of names and values, got {value!r}.")
    if known is not None:
        for key in value:
            one_of(f"{what} key", key, known)
    return dict(value)


def real_array(what: str, value: Any, *shapes: tuple[int, ...]) -> Array:
    """Insist on numbers, in one of `shapes` if any are given."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{what} must be a rectangular array of numbers.") from error
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{what} must hold real numbers, got dtype {array.dtype}.")
    if shapes and array.shape not in shapes:
        expected = " or ".join(map(str, dict.fromkeys(shapes)))
        raise ValueError(f"{what} must have shape {expected}, got {array.shape}.")
    return array


def finite_array(what: str, value: Any, *shapes: tuple[int, ...]) -> Array:
    """The same, as finite float64."""
    array = real_array(what, value, *shapes)
    if np.count_nonzero(np.isfinite(array)) < array.size:  # This is quicker than all().
        raise ValueError(f"{what} must be finite, but holds NaN or infinity.")
    return array.astype(np.float64, copy=False)


def controls_of(given: Any) -> Any:
    """Those of a plan or a recorded episode. Anything else stands for itself."""
    return getattr(given, "controls", given)


def require_extra(module: str, extra: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise ModuleNotFoundError(
            f"This needs {module}, which comes with swarm-gym's {extra!r} extra. "
            f"In a checkout: pip install '.[{extra}]'",
            name=module,
        )


KEY = "\0"
"""In the message of a `Check`, this stands for the field's whole key."""


@dataclasses.dataclass(frozen=True)
class Check:
    """For `Annotated`: a function that returns a field's value, or raises a ValueError."""

    function: Callable[[Any], Any]

    def __get_pydantic_core_schema__(self, *_: Any) -> Any:
        from pydantic_core import core_schema

        return core_schema.no_info_plain_validator_function(self.function)


def within(low: float = -LARGEST, high: float = LARGEST) -> Check:
    return Check(lambda value: number(KEY, value, low, high))


def whole_within(low: int = 1, high: float = math.inf) -> Check:
    return Check(lambda value: whole(KEY, value, low, high))


def among(known: Collection[str]) -> Check:
    return Check(lambda name: one_of(KEY, name, known))


def _flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{KEY} must be true or false, got {value!r}.")
    return bool(value)


# Under a bare `float`, `int` or `bool`, pydantic would take "1" and True for 1.
Finite = Annotated[float, within(-math.inf, math.inf)]
Number = Annotated[float, within()]
NonNegative = Annotated[float, within(0)]
Positive = Annotated[float, within(SMALLEST)]
Fraction = Annotated[float, within(0, 1)]
Count = Annotated[int, whole_within(0)]
Flag = Annotated[bool, Check(_flag)]


def validated(cls: type[Data]) -> type[Data]:
    """Have pydantic hold the fields of a dataclass to their annotations.

    A `__post_init__` runs after that, for the rules that tie fields together.
    """
    kind: Any = cls
    fields = [field for field in dataclasses.fields(kind) if field.init]
    names = [field.name for field in fields]
    positional = [field.name for field in fields if not field.kw_only]

    def known_keys(given: Any) -> Any:
        return table(KEY, given, names) if isinstance(given, Mapping) else given

    def schema(source: Any, handler: Any) -> Any:
        from pydantic_core import core_schema

        shared = handler.resolve_ref_schema(reference := handler(source))
        shared["schema"] = core_schema.no_info_before_validator_function(
            known_keys, shared["schema"]
        )
        return reference

    @functools.wraps(kind.__init__)
    def initialise(self: Data, *values: Any, **named: Any) -> None:
        known_keywords(named, names)
        if len(values) > len(positional) or named.keys() & positional[: len(values)]:
            raise TypeError(f"{cls.__name__} takes one value for each of {', '.join(positional)}.")
        named.update(zip(positional, values, strict=False))
        _validate(type(self), named, cls.__name__, self_instance=self)

    kind.__init__ = initialise
    kind.__get_pydantic_core_schema__ = staticmethod(schema)
    kind.__pydantic_config__ = {"arbitrary_types_allowed": True}
    return cls


def parse(kind: type[Data], content: Any, what: str) -> Data:
    """Make a `kind` from plain data, as read from JSON or TOML. Errors call the whole `what`."""
    return _validate(kind, content, what)


@functools.cache
def _validator(kind: Any) -> Any:
    from pydantic import TypeAdapter  # It is slow to import.

    return TypeAdapter(kind).validator


def _validate(kind: Any, content: Any, what: str, **options: Any) -> Any:
    from pydantic_core import ValidationError

    try:
        return _validator(kind).validate_python(content, **options)
    except ValidationError as error:
        raise _in_our_words(error.errors()[0], what) from None


def _in_our_words(fault: Mapping[str, Any], what: str) -> ValueError:
    def key(path: tuple[str | int, ...]) -> str:
        steps = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)
        return steps[1:] if steps.startswith(".") else what + steps

    path, context = fault["loc"], fault.get("ctx", {})
    if isinstance(cause := context.get("error"), ValueError):
        if KEY in str(cause):
            return ValueError(str(cause).replace(KEY, key(path), 1))
        return ValueError(f"{key(path)}: {cause}") if path else cause
    if fault["type"] == "missing":
        return ValueError(f"{key(path[:-1])} needs {path[-1]!r}.")
    kinds = {"string": "text", "list": "a list", "tuple": "a list", "dict": "a table"}
    rule = f"is not valid ({fault['msg']})"
    if expected := kinds.get(fault["type"].removesuffix("_type")):
        rule = f"must be {expected}"
    elif name := context.get("class_name", context.get("class")):
        rule = f"must be a {name}"
    return ValueError(f"{key(path)} {rule}, got {reprlib.repr(fault['input'])}.")
