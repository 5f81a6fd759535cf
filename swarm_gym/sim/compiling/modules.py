"""Modules that are made at run time. A kernel takes one as a constant, and calls its functions."""

import sys
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import Any

from swarm_gym.sim.compiling import kernel


def made_module(
    name: str, members: Mapping[str, Any], methods: Iterable[Callable[..., Any]] = ()
) -> ModuleType:
    """Numba's symbols and cache keys take the `name`, so it must stand for all that is in it.

    Each of `methods` gets the module as its first argument, and loses the underscore of its name.
    """
    module = ModuleType(name)

    def bound(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            return function(module, *arguments)

        call.__qualname__ = f"{function.__name__}_{name.rpartition('.')[2]}"
        return kernel(call)

    vars(module).update(members)
    vars(module).update({function.__name__.lstrip("_"): bound(function) for function in methods})
    return sys.modules.setdefault(name, module)  # Numba pickles it by name.
