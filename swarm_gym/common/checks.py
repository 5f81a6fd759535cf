"""Input checks whose errors name the cause."""

import difflib
import importlib.util
import math
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# Keeps every product of inputs finite, in float32 too.
LARGEST = 1e6
SMALLEST = 1e-6


class KeywordError(TypeError, ValueError):
    """A keyword that cannot be used: other libraries catch Python's TypeError for that."""


def one_of(what: str, name: Any, known: Collection[str]) -> str:
    """Return `name` if it is known; otherwise suggest the nearest one."""
    if isinstance(name, str) and name in known:
        return name
    raise ValueError(f"Unknown {what} {name!r}.{_choices(name, known)}")


def known_keywords(names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:  # TorchRL looks for Python's own words
            raise KeywordError(
                f"Got an unexpected keyword argument {name!r}.{_choices(name, known)}"
            )


def _choices(name: Any, known: Collection[str]) -> str:
    by_lower_case = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return f"{hint} Choose from: {', '.join(known)}."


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
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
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
