"""Chooses the short compiler pipeline if this Numba can run it, and Numba's own if not."""

from functools import cache
from typing import Any

import numba
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from swarm_gym.common.notes import log

# Kernels never allocate, so they can do without Numba's atomic reference counts.
OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def _try_out(helper_compiler: type, entry_compiler: type) -> None:
    @register_jitable(pipeline_class=helper_compiler, **OPTIONS)
    def doubled(x: int) -> int:
        return x + x

    @numba.njit(pipeline_class=entry_compiler, **OPTIONS)
    def entry(x: int) -> int:
        return doubled(x) + x

    if entry(2) != 6:
        raise ArithmeticError("a trial kernel gave a wrong result")


@cache
def _compilers() -> tuple[type, type]:
    """For helpers, and for entry points. A start that finds its kernels on disk never asks."""
    try:
        from swarm_gym.sim.compiling.pipeline import EntryCompiler, HelperCompiler

        _try_out(HelperCompiler, EntryCompiler)
    except Exception as error:  # noqa: BLE001 (changed internals can fail in any way)
        log.warning(
            "swarm-gym's short compiler pipeline does not work with Numba %s (%s), "
            "so compiling takes longer.",
            numba.__version__,
            type(error).__name__,
        )
        return Compiler, Compiler
    return HelperCompiler, EntryCompiler


class HelperPipeline:
    """A `pipeline_class` that stands for the chosen compiler."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        return _compilers()[0](*arguments, **keywords)


class EntryPipeline:
    """The same, for a kernel that Python calls."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        return _compilers()[1](*arguments, **keywords)
