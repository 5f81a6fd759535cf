"""A user's function as it is stored: a list of steps, from a fixed table of operations."""

import reprlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from swarm_gym.common.checks import number, one_of

MAX_STEPS = 1_000
LARGEST_NUMBER = 1e30  # Even float32 holds this.

# The terms, and what each is a function of besides θ.
TERMS = {
    "between_attackers": ("d", "dv", "r"),
    "from_defender": ("d", "dv", "r"),
    "alone": ("x", "v"),
}
DAMAGE = "damage"
INPUTS = TERMS | {DAMAGE: ("r",)}
# A file's key for the outputs, by their number. A term gives a vector, and a damage law a number.
_OUTPUT_KEYS = {3: "force", 1: "value"}

# Under CasADi's names, with the number of arguments.
ARITIES = {
    **dict.fromkeys(["add", "sub", "mul", "div", "pow", "fmin", "fmax", "hypot", "atan2"], 2),
    **dict.fromkeys(["lt", "le", "eq", "ne", "and", "or", "if_else_zero"], 2),
    **dict.fromkeys(["neg", "inv", "sq", "twice", "sqrt", "fabs", "sign", "not"], 1),
    **dict.fromkeys(["exp", "expm1", "log", "log1p", "erf", "sinh", "cosh", "tanh"], 1),
    **dict.fromkeys(["sin", "cos", "tan", "asin", "acos", "atan"], 1),
}


@dataclass(frozen=True, repr=False)
class Formula:
    """A step is an operation and the indices of earlier steps, or else a value.

    The values are ("number", 2.0), ("theta", name), ("r",), and an axis of a vector, as ("d", 0).
    `outputs` has the indices of the steps that are the result.
    """

    steps: tuple[tuple[Any, ...], ...]
    outputs: tuple[int, ...]

    def __repr__(self) -> str:
        return f"<formula of {len(self.steps)} steps>"

    def to_table(self) -> dict[str, Any]:
        steps = [list(step) for step in self.steps]
        return {"steps": steps, _OUTPUT_KEYS[len(self.outputs)]: list(self.outputs)}


def signature(term: str) -> str:
    return "r, sigma" if term == DAMAGE else ", ".join([*TERMS[term], "theta"])


def output_count(term: str) -> int:
    return 1 if term == DAMAGE else 3


def read_formula(term: str, content: Any, parameters: Collection[str]) -> Formula:
    """Check a `Formula`, or a table such as its `to_table` gives, which may come from anywhere."""
    content = content.to_table() if isinstance(content, Formula) else content
    count = output_count(term)
    key = _OUTPUT_KEYS[count]
    if not isinstance(content, Mapping) or content.keys() != {"steps", key}:
        raise ValueError(
            f"{term} must be a function of ({signature(term)}), or a stored formula "
            f"with steps and {key}, got {reprlib.repr(content)}."
        )
    steps, outputs = content["steps"], content[key]
    if not isinstance(steps, list | tuple):
        raise ValueError(f"The steps of {term} must be a list, got {reprlib.repr(steps)}.")
    check_length(term, len(steps))
    checked = []
    for index, step in enumerate(steps):
        try:
            checked.append(_step(term, step, index, parameters))
        except ValueError as error:
            raise ValueError(f"Step {index} of {term}, {reprlib.repr(step)}: {error}") from None
    if not _are_indices(outputs, count, len(steps)):
        raise ValueError(
            f"The {key} of {term} must list {count} of its steps: {reprlib.repr(outputs)}."
        )
    return Formula(tuple(checked), tuple(outputs))


def check_length(term: str, steps: int) -> None:
    if steps > MAX_STEPS:
        raise ValueError(f"{term} has {steps:,} operations, past the limit of {MAX_STEPS:,}.")


def _step(term: str, step: Any, index: int, parameters: Collection[str]) -> tuple[Any, ...]:
    plain = isinstance(step, list | tuple) and 1 <= len(step) <= 3
    if not (plain and all(isinstance(part, str | int | float) for part in step)):
        raise ValueError("a step is a list of an operation and its arguments.")
    name, *rest = (part[:100] if isinstance(part, str) else part for part in step)
    one_of("operation", name, ["number", "theta", *INPUTS[term], *ARITIES])
    if name in ARITIES:
        if not _are_indices(rest, ARITIES[str(name)], index):
            raise ValueError(f"it takes the indices of {ARITIES[str(name)]} of the earlier steps.")
    elif len(rest) != (name != "r"):
        raise ValueError("it has the wrong number of arguments.")
    elif name == "number":
        return name, number("a number in a formula", rest[0], -LARGEST_NUMBER, LARGEST_NUMBER)
    elif name == "theta":
        one_of("parameter", rest[0], parameters)
    elif name != "r" and not _are_indices(rest, 1, 3):
        raise ValueError("an axis is 0, 1 or 2.")
    return name, *rest


def _are_indices(values: Any, count: int, end: int) -> bool:
    listed = isinstance(values, list | tuple) and len(values) == count
    return listed and all(type(value) is int and 0 <= value < end for value in values)
