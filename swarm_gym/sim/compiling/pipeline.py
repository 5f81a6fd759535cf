"""A short compiler pipeline, which leaves all optimising to one light pass over the whole kernel.

Numba optimises each function that a kernel calls and makes machine code of it, and does so again in
each caller. That is most of its time. Here a helper stays as it was written until it is linked.
This uses Numba's internals, so pyproject.toml admits only the releases that it was tested with.
"""

from functools import cache
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase
from numba.core.compiler_machinery import PassManager

# Enough for loops and arithmetic. Kernels have no array expressions, comprehensions or nested
# functions, and no references to count.
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.DeadBranchPrune,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _HelperLibrary(_Library):
    """It has no machine code, and so no addresses."""

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _EntryLibrary(_Library):
    def finalize(self) -> None:
        module = self._final_module
        exported = {function.name for function in _definitions(module)}
        self._link_callees(module)
        for function in _definitions(module):
            if function.name not in exported:
                function.linkage = llvm.Linkage.internal
        # Tiles are unrolled already, and the higher levels take twice as long for no faster code.
        options = llvm.create_pipeline_tuning_options(speed_level=1)
        options.loop_unrolling = options.loop_interleaving = options.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(module, builder)
        self._finalize_final_module()

    def _link_callees(self, module: Any) -> None:
        """Link each function that this one reaches, once."""
        reached = list(dict.fromkeys(self._linking_libraries))
        for library in reached:
            self._reload_init.update(library._reload_init)
            if isinstance(library, _HelperLibrary):
                module.link_in(library._final_module, preserve=True)
                callees = dict.fromkeys(library._linking_libraries)
                reached += [callee for callee in callees if callee not in reached]
            else:
                module.link_in(library._get_module_for_linking(), preserve=True)


def _definitions(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]


@cache
class _Remembering:
    """A typing context that looks up a call only once. Numba tries each overload of `+` in turn."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._signatures: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, operands: Any, keywords: Any) -> Any:
        key = function, tuple(operands), tuple(dict(keywords).items())
        if self._signatures.get(key) is None:
            signature = self._context.resolve_function_type(function, operands, keywords)
            self._signatures[key] = signature
        return self._signatures[key]


class HelperCompiler(CompilerBase):
    library_class: type[_Library] = _HelperLibrary

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.typingctx = _Remembering(state.typingctx)
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        passes = PassManager("kernel")
        for each in _PASSES:
            passes.add_pass(each)
        passes.finalize()
        return [passes]


class EntryCompiler(HelperCompiler):
    library_class = _EntryLibrary
