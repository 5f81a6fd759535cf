"""The pack as a Numba type, and what its code generators share."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, register_model

Pack: TypeAlias = Any

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
HAS_AVX, HAS_AVX512 = (name in _FEATURES.split(",") for name in ("+avx", "+avx512f"))
PACK_BYTES = 64 if HAS_AVX512 else 32
TILE = 4 if HAS_AVX512 else 2
HALF_TILE = TILE // 2
RUN = 4

# Of the fast-math flags, only fused multiply-adds and the order of sums over lanes are allowed.
FUSE = ("contract",)
I32 = ir.IntType(32)


def padded(count: int, dtype: Any) -> int:
    """The length of an agent axis that holds `count` agents in whole blocks."""
    return count + -count % (PACK_BYTES // np.dtype(dtype).itemsize)


class PackType(types.Type):
    def __init__(self, dtype: Any, rows: int, depth: int = 1) -> None:
        self.dtype = dtype
        self.rows = rows
        self.depth = depth
        self.lanes = PACK_BYTES * 8 // dtype.bitwidth
        super().__init__(f"Pack({dtype}, {depth}x{rows}x{self.lanes})")

    @property
    def vector(self) -> Any:
        number = ir.DoubleType() if self.dtype == types.float64 else ir.FloatType()
        return ir.VectorType(number, self.lanes)

    @property
    def suffix(self) -> str:
        return f"v{self.lanes}f{self.dtype.bitwidth}"

    def constant(self, value: float) -> Any:
        return self.vector([float(value)] * self.lanes)

    def broadcast(self, builder: Any, scalar: Any) -> Any:
        first = builder.insert_element(self.vector(ir.Undefined), scalar, I32(0))
        return builder.shuffle_vector(first, first, ir.VectorType(I32, self.lanes)(None))

    def vectors_of(self, context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
        """Any operand, as one LLVM vector for each row of each layer of this pack."""
        if not isinstance(kind, PackType):
            scalar = context.cast(builder, value, kind, self.dtype)
            return [self.broadcast(builder, scalar)] * (self.depth * self.rows)
        return [
            builder.extract_value(value, layer % kind.depth * kind.rows + row % kind.rows)
            for layer in range(self.depth)
            for row in range(self.rows)
        ]


@register_model(PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: PackType) -> None:
        super().__init__(manager, pack, ir.ArrayType(pack.vector, pack.depth * pack.rows))


def result_type(*operands: Any) -> PackType | None:
    packs = [operand for operand in operands if isinstance(operand, PackType)]
    if not packs:
        return None
    return PackType(packs[0].dtype, max(p.rows for p in packs), max(p.depth for p in packs))


def array_pack(array: Any, depth: int = 1) -> PackType:
    return PackType(array.dtype, 3 if array.ndim == 2 else 1, depth)


def call(builder: Any, name: str, returns: Any, *arguments: Any, **options: Any) -> Any:
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, arguments, **options)


def lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code generator that applies `emit(builder, pack, *vectors)` to each row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pack = signature.return_type
        operands = zip(signature.args, values, strict=True)
        columns = [pack.vectors_of(context, builder, kind, value) for kind, value in operands]
        rows = [emit(builder, pack, *vectors) for vectors in zip(*columns, strict=True)]
        return cgutils.pack_array(builder, rows)

    return generate


def sum_of(builder: Any, vectors: Sequence[Any]) -> Any:
    return functools.reduce(lambda so_far, term: builder.fadd(term, so_far, flags=FUSE), vectors)
