"""Calling a user's function on CasADi symbols, with errors that name the way out."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

NUMBER_FROM_SYMBOL = (
    "turns a symbol into a plain number, as math.cos, math.exp and float do, or holds a NaN. "
    "Use CasADi's functions, such as casadi.cos and casadi.exp."
)
_BRANCH_ON_SYMBOL = (
    "asks whether a symbol is true, as Python's if, and, or, min, max and a <= x <= b do. "
    "Use casadi.if_else, casadi.logic_and, casadi.fmin or casadi.fmax, and list comparisons one by "
    "one."
)
_PATCHING = threading.RLock()


class UnknownParameter(ValueError):
    """A function asks θ for a name that it lacks. The message follows the function's name."""


@contextmanager
def _refusing_floats() -> Iterator[None]:
    """CasADi turns a symbol into NaN, which a comparison or `max` then swallows without a trace."""
    import casadi as ca  # It is slow to import.

    tracer = threading.get_ident()
    with _PATCHING:
        lenient = ca.SX.__float__

        def strict(value: Any) -> float:
            if threading.get_ident() == tracer and not value.is_constant():
                raise TypeError("__float__ of a symbol")
            return float(lenient(value))

        ca.SX.__float__ = strict
        try:
            yield
        finally:
            ca.SX.__float__ = lenient


@contextmanager
def on_symbols(name: str, arguments: str) -> Iterator[None]:
    """Around a call of the function `name`. Whatever goes wrong becomes a ValueError."""
    try:
        with _refusing_floats():
            yield
    except UnknownParameter as error:
        raise ValueError(f"{name}{error}") from None
    except Exception as error:
        text = f"{error} {error.__cause__}"
        if "truth value" in text:
            raise ValueError(f"{name} {_BRANCH_ON_SYMBOL}") from error
        if "float NaN" in text or "__float__" in text:
            raise ValueError(f"{name} {NUMBER_FROM_SYMBOL}") from error
        raise ValueError(
            f"{name}({arguments}) failed on CasADi symbols. "
            f"{type(error).__name__}: {str(error).strip()}"
        ) from error
