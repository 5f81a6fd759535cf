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
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import NumbaError
from numba.core.registry import cpu_target
from numba.extending import register_jitable

from swarm_gym.common.notes import log
from swarm_gym.sim.compiling.pipeline_choice import OPTIONS, EntryPipeline, HelperPipeline

Function = TypeVar("Function", bound=Callable[..., Any])

_HELPER = OPTIONS | {"pipeline_class": HelperPipeline}
_ENTRY = OPTIONS | {"pipeline_class": EntryPipeline, "nogil": True}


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


class _Announcer(event.Listener):
    def __init__(self, message: str) -> None:
        self.message = message

    def on_start(self, _: Any) -> None:
        if self.message:
            log.warning(self.message)
        self.message = ""

    def on_end(self, _: Any) -> None:
        pass


class EntryPoint:
    """A kernel that Python calls. It releases the GIL, and is compiled or loaded on first use.

    Every call must pass the same types and array layouts as the first. They are not checked, since
    Numba's dispatch would add a tenth to the time of a step.
    """

    def __init__(self, function: Callable[..., None], label: str, announced: bool = True) -> None:
        if numba.config.DISABLE_JIT:
            raise ValueError(
                "swarm-gym's kernels are SIMD code that cannot run as plain Python. "
                "Unset NUMBA_DISABLE_JIT."
            )
        # Numba names its cache files after the function, so the name carries a digest. Numba alone
        # would miss an edit to another file, and would let unlike processors that compile at the
        # same time write their code to the same file.
        function.__qualname__ = f"{label.replace(' ', '_')}_{_build_digest()}"
        notice = f"swarm-gym is compiling its {label} kernel"
        try:
            self.dispatcher = numba.njit(cache=True, **_ENTRY)(function)
            notice += " (once; later starts load it from disk)."
        except RuntimeError:  # Numba found no writable folder
            self.dispatcher = numba.njit(**_ENTRY)(function)
            notice += ". Set NUMBA_CACHE_DIR to a writable folder to keep the result."
        self._announcer = _Announcer(notice if announced else "")
        self._compiled: Callable[..., None] | None = None

    def __call__(self, *arguments: Any) -> None:
        if self._compiled is None:
            announcing = event.install_listener("numba:compile", self._announcer)
            with global_compiler_lock, announcing, _no_garbage_collection():
                self._compiled = self._compile(tuple(map(_type_of, arguments)))
        self._compiled(*arguments)

    def _compile(self, signature: tuple[Any, ...]) -> Any:
        """The cache only saves time, so nothing that is wrong with it may stop a run."""
        try:
            return self.dispatcher.compile(signature)
        except NumbaError:
            raise
        except Exception as error:  # noqa: BLE001 (a damaged pickle may raise anything)
            log.warning(
                "Cannot use the kernel cache in %s: %s", self.dispatcher.stats.cache_path, error
            )
        with suppress(OSError):
            if not self.dispatcher.signatures:  # It failed in loading, and not in saving.
                self.dispatcher.recompile()  # This empties the cache's index.
                self.dispatcher.compile(signature)
        if not self.dispatcher.signatures:
            self.dispatcher = numba.njit(**_ENTRY)(self.dispatcher.py_func)
        return self.dispatcher.compile(signature)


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
