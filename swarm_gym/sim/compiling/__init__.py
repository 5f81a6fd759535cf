"""How kernels are compiled and cached."""

import gc
import hashlib
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import NumbaError
from numba.core.registry import cpu_target
from numba.extending import register_jitable

from swarm_gym.common.notes import log
from swarm_gym.sim.compiling.pipeline import EntryCompiler, HelperCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_COMPILING = "swarm-gym is compiling its %s kernel (once; later starts load it from disk)."
_NO_CACHE = "swarm-gym is compiling without its kernel cache (%s). NUMBA_CACHE_DIR sets its folder."


class _AnnouncingCompiler(EntryCompiler):
    """Numba calls on a compiler only for a kernel that is not on disk."""

    def compile_extra(self, function: Any) -> Any:
        if function.announced_as:
            log.warning(_COMPILING, function.announced_as)
        return super().compile_extra(function)


# Kernels never allocate, so they can do without Numba's atomic reference counts.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER = _OPTIONS | {"pipeline_class": HelperCompiler}
_ENTRY = _OPTIONS | {"pipeline_class": _AnnouncingCompiler, "nogil": True}


def kernel(function: Function) -> Function:
    """Make a function callable from compiled code."""
    return cast(Function, register_jitable(**_HELPER)(function))


def inline(function: Function) -> Function:
    """The same, for a small function in an inner loop."""
    return cast(Function, register_jitable(forceinline=True, **_HELPER)(function))


@cache
def _build_digest() -> str:
    """What the machine code depends on: every kernel's source, the processor, and Numba."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(repr((processor, numba.__version__)).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def _type_of(value: Any) -> Any:
    """A read-only input must not cost a compilation of its own."""
    kind = numba.typeof(value)
    return kind.copy(readonly=False) if isinstance(kind, numba.types.Array) else kind


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Compiling makes a million objects, and Python would search them all again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class EntryPoint:
    """A kernel that Python calls. It releases the GIL, and is compiled or loaded on first use.

    Every call must pass the same types and array layouts as the first. They are not checked, since
    Numba's dispatch would add a tenth to the time of a step.
    """

    def __init__(self, function: Any, label: str, announced: bool = True) -> None:
        function.announced_as = label if announced else None
        self._function = function
        self._label = label
        self._compiled: Callable[..., None] | None = None

    def __call__(self, *arguments: Any) -> None:
        if self._compiled is None:
            with global_compiler_lock, _no_garbage_collection():
                self._compiled = self._compiled or self._compile(tuple(map(_type_of, arguments)))
        self._compiled(*arguments)

    def _compile(self, signature: tuple[Any, ...]) -> Any:
        if numba.config.DISABLE_JIT:
            raise ValueError(
                "swarm-gym's kernels are SIMD code that cannot run as plain Python. "
                "Unset NUMBA_DISABLE_JIT."
            )
        # Numba names its cache files after the function, so the name carries a digest. Numba alone
        # would miss an edit to another file, and would let unlike processors that compile at the
        # same time write their code to the same file.
        self._function.__qualname__ = f"{self._label.replace(' ', '_')}_{_build_digest()}"
        self._dispatcher = numba.njit(**_ENTRY)(self._function)
        try:
            self._dispatcher.enable_caching()
            return self._dispatcher.compile(signature)
        except NumbaError:
            raise
        except Exception as error:  # noqa: BLE001 (a damaged pickle may raise anything)
            log.warning(_NO_CACHE, error)
        # The cache only saves time, so nothing that is wrong with it may stop a run.
        if not self._dispatcher.signatures:  # It failed in loading, and not in saving.
            with suppress(OSError):
                self._dispatcher.recompile()  # This empties the cache, for the next start to fill.
            self._function.announced_as = None
            self._dispatcher = numba.njit(**_ENTRY)(self._function)
        return self._dispatcher.compile(signature)


def made_module(
    name: str, members: Mapping[str, Any], methods: Iterable[Callable[..., Any]] = ()
) -> ModuleType:
    """A module that a kernel takes as a constant, and whose functions it calls.

    Numba's symbols and cache keys take the `name`, so it must stand for all that is in it.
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
