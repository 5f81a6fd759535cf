"""Packs: SIMD values for Numba, so that kernels read like the equations and always vectorise.

A pack holds one number, or one 3-vector, for each agent of a block of consecutive agents.
`+ - * /` work lane by lane; scalars broadcast over lanes and numbers over vector components.
Arrays are laid out (agents,) or (3, agents), with the agent axis padded to whole blocks.

A tile is a pack that is TILE layers deep, each layer with one agent in every lane. Against a block
it forms TILE × lanes pairs at once, which hides the latency of the arithmetic.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from swarm_gym.sim.compiling import inline

Pack: TypeAlias = Any

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
HAS_AVX512 = "+avx512f" in _FEATURES.split(",")
PACK_BYTES = 64 if HAS_AVX512 else 32
TILE = 4 if HAS_AVX512 else 2

# Fused multiply-adds and the order of sums over lanes are the only liberties with IEEE.
_FUSE = ("contract",)
_I32 = ir.IntType(32)


class PackType(types.Type):
    def __init__(self, dtype: Any, rows: int, depth: int = 1) -> None:
        self.dtype, self.rows, self.depth = dtype, rows, depth
        self.lanes = PACK_BYTES * 8 // dtype.bitwidth
        super().__init__(f"Pack({dtype}, {depth}x{rows}x{self.lanes})")

    @property
    def vector(self) -> Any:
        number = ir.DoubleType() if self.dtype == types.float64 else ir.FloatType()
        return ir.VectorType(number, self.lanes)

    @property
    def suffix(self) -> str:
        return f"v{self.lanes}f{self.dtype.bitwidth}"


@register_model(PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: PackType) -> None:
        super().__init__(manager, pack, ir.ArrayType(pack.vector, pack.depth * pack.rows))


def _result_type(*operands: Any) -> PackType | None:
    packs = [operand for operand in operands if isinstance(operand, PackType)]
    if not packs:
        return None
    return PackType(packs[0].dtype, max(p.rows for p in packs), max(p.depth for p in packs))


def _array_pack(array: Any, depth: int = 1) -> PackType:
    return PackType(array.dtype, 3 if array.ndim == 2 else 1, depth)


def _call(builder: Any, name: str, returns: Any, *arguments: Any, **options: Any) -> Any:
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, arguments, **options)


def _broadcast(builder: Any, pack: PackType, scalar: Any) -> Any:
    first = builder.insert_element(pack.vector(ir.Undefined), scalar, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, pack.lanes)(None))


def _constant(pack: PackType, value: float) -> Any:
    return pack.vector([float(value)] * pack.lanes)


def _rows(context: Any, builder: Any, pack: PackType, kind: Any, value: Any) -> list[Any]:
    """Any operand, as one LLVM vector for each row of each layer of `pack`."""
    if not isinstance(kind, PackType):
        scalar = context.cast(builder, value, kind, pack.dtype)
        return [_broadcast(builder, pack, scalar)] * (pack.depth * pack.rows)
    return [
        builder.extract_value(value, layer % kind.depth * kind.rows + row % kind.rows)
        for layer in range(pack.depth)
        for row in range(pack.rows)
    ]


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code generator that applies `emit(builder, pack, *vectors)` to each row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pack = signature.return_type
        operands = zip(signature.args, values, strict=True)
        columns = [_rows(context, builder, pack, kind, value) for kind, value in operands]
        rows = [emit(builder, pack, *vectors) for vectors in zip(*columns, strict=True)]
        return cgutils.pack_array(builder, rows)

    return generate


def _define_operator(instruction: str, *functions: Any) -> None:
    generate = _lanewise(lambda b, _, x, y: getattr(b, instruction)(x, y, flags=_FUSE))
    for function in functions:
        type_callable(function)(lambda _: lambda left, right: _result_type(left, right))
        for operands in [(PackType, PackType), (PackType, types.Number), (types.Number, PackType)]:
            lower_builtin(function, *operands)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def _typed(emit: Callable[..., Any], *operands: Any) -> Any:
    pack = _result_type(*operands)
    return pack and (pack(*operands), _lanewise(emit))


def _select_less(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


@intrinsic
def if_less(_: Any, left: Any, right: Any, value: Any) -> Any:
    """`value` where left < right, and zero elsewhere."""
    return _typed(
        lambda b, p, x, y, v: _select_less(b, x, y, v, p.vector(None)), left, right, value
    )


@intrinsic
def minimum(_: Any, left: Any, right: Any) -> Any:
    return _typed(lambda b, _, x, y: _select_less(b, x, y, x, y), left, right)


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    return _typed(lambda b, _, x, y: _select_less(b, y, x, x, y), left, right)


def _emit_rsqrt(builder: Any, pack: PackType, x: Any) -> tuple[Any, float]:
    if not HAS_AVX512:
        root = _call(builder, f"llvm.sqrt.{pack.suffix}", x.type, x)
        return builder.fdiv(_constant(pack, 1), root), 1.0
    # A 14-bit estimate y, times the series of w^(-1/2) around w = x y² = 1.
    double = pack.dtype == types.float64
    name = f"llvm.x86.avx512.rsqrt14.{'pd' if double else 'ps'}.512"
    y = _call(builder, name, x.type, x, x, ir.IntType(pack.lanes)(-1))
    w = builder.fmul(builder.fmul(x, y), y, flags=_FUSE)
    if not double:
        return builder.fmul(y, builder.fsub(_constant(pack, 3), w, flags=_FUSE)), 1 / 2
    shifted = builder.fsub(w, _constant(pack, 5 / 3), flags=_FUSE)
    square = builder.fmul(shifted, shifted, flags=_FUSE)
    return builder.fmul(y, builder.fadd(square, _constant(pack, 20 / 9), flags=_FUSE)), 3 / 8


@intrinsic
def rsqrt_factors(_: Any, value: Any) -> Any:
    """A pack and a constant whose product is 1 / sqrt(value), within 6e-13 in float64."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, values[0])
        roots, units = zip(*(_emit_rsqrt(builder, value, row) for row in rows), strict=True)
        factors = cgutils.pack_array(builder, roots), ir.DoubleType()(units[0])
        return context.make_tuple(builder, signature.return_type, factors)

    return types.Tuple((value, types.float64))(value), generate


@inline
def rsqrt(value: Pack) -> Pack:
    root, unit = rsqrt_factors(value)
    return unit * root


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, term: Any) -> Any:
    """left * right + term, kept fused even where another sum needs the same product."""
    return _typed(
        lambda b, p, *vectors: _call(b, f"llvm.fmuladd.{p.suffix}", p.vector, *vectors),
        left,
        right,
        term,
    )


def _horner(builder: Any, pack: PackType, x: Any, coefficients: Sequence[float]) -> Any:
    value = _constant(pack, coefficients[-1])
    for term in coefficients[-2::-1]:
        product = builder.fmul(value, x, flags=_FUSE)
        value = builder.fadd(product, _constant(pack, term), flags=_FUSE)
    return value


def polynomial(double: Sequence[float], single: Sequence[float] = ()) -> Any:
    """A function of packs, from rising coefficients for float64 and, if fewer do, for float32."""

    def emit(builder: Any, pack: PackType, x: Any) -> Any:
        return _horner(
            builder, pack, x, double if pack.dtype == types.float64 else single or double
        )

    return intrinsic(lambda _, x: _typed(emit, x))


def _sum(builder: Any, vectors: Sequence[Any]) -> Any:
    return functools.reduce(lambda so_far, term: builder.fadd(term, so_far, flags=_FUSE), vectors)


@intrinsic
def dot_plus(_: Any, left: Any, right: Any, term: Any) -> Any:
    """dot(left, right) + term, for the price of the dot product."""
    pack = PackType(left.dtype, 3, max(left.depth, right.depth))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(signature.args, values, strict=True)
        a, b, terms = (_rows(context, builder, pack, kind, value) for kind, value in operands)
        products = [builder.fmul(*pair, flags=_FUSE) for pair in zip(a, b, strict=True)]
        layers = [_sum(builder, [terms[n], *products[n : n + 3]]) for n in range(0, len(a), 3)]
        return cgutils.pack_array(builder, layers)

    return PackType(pack.dtype, 1, pack.depth)(left, right, term), generate


@inline
def dot(left: Pack, right: Pack) -> Pack:
    return dot_plus(left, right, -0.0)  # adding -0.0 compiles to nothing


def _reduction(how: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pack = signature.args[0]
        start = [pack.vector.element(-0.0)] if how == "fadd" else []
        operands = *start, _sum(builder, cgutils.unpack_tuple(builder, values[0]))
        name = f"llvm.vector.reduce.{how}.{pack.suffix}"
        result = _call(builder, name, pack.vector.element, *operands, fastmath=("reassoc", "nnan"))
        return context.cast(builder, result, pack.dtype, types.float64)

    return intrinsic(lambda _, value: (types.float64(value), generate) if value.rows == 1 else None)


total, smallest, largest = _reduction("fadd"), _reduction("fmin"), _reduction("fmax")


@intrinsic
def less_bits(_: Any, left: Any, right: Any) -> Any:
    """An integer whose bit n says whether left < right in lane n."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (x,), (y,) = (
            _rows(context, builder, left, kind, value)
            for kind, value in zip(signature.args, values, strict=True)
        )
        bits = builder.bitcast(builder.fcmp_ordered("<", x, y), ir.IntType(left.lanes))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(left, right), generate


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """The number of agents in a block."""
    count = _array_pack(array).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def lane_numbers(_: Any, array: Any) -> Any:
    pack = PackType(array.dtype, 1)
    numbers = pack.vector([float(lane) for lane in range(pack.lanes)])
    return pack(array), lambda _, builder, *__: cgutils.pack_array(builder, [numbers])


def _zeros(depth: int) -> Any:
    def typer(_: Any, array: Any) -> Any:
        pack = _array_pack(array, depth)
        return pack(array), lambda context, *_: context.get_constant_null(pack)

    return intrinsic(typer)


def _pointers(context: Any, builder: Any, signature: Any, values: Any, depth: int) -> list[Any]:
    """Addresses in the array `values[0]`: each row, of `depth` columns from `values[1]` on."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    column = context.cast(builder, values[1], signature.args[1], types.intp)
    width = builder.extract_value(array.shape, signature.args[0].ndim - 1)
    rows = [
        builder.gep(builder.gep(array.data, [builder.mul(width, width.type(row))]), [column])
        for row in range(_array_pack(signature.args[0]).rows)
    ]
    return [builder.gep(row, [width.type(layer)]) for layer in range(depth) for row in rows]


def _reader(read: Callable[..., Any], depth: int = 1) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _pointers(context, builder, signature, values, depth)
        rows = [read(builder, signature.return_type, pointer) for pointer in pointers]
        return cgutils.pack_array(builder, rows)

    def typer(_: Any, array: Any, index: Any) -> Any:
        return (_array_pack(array, depth)(array, index), generate) if array.layout == "C" else None

    return intrinsic(typer)


def _writer(write: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pack = _array_pack(signature.args[0], getattr(signature.args[2], "depth", 1))
        rows = _rows(context, builder, pack, signature.args[2], values[2])
        pointers = _pointers(context, builder, signature, values, 1)
        for first, pointer in enumerate(pointers):
            write(builder, pack, pointer, rows[first :: len(pointers)])

    def typer(_: Any, array: Any, index: Any, value: Any) -> Any:
        return (types.none(array, index, value), generate) if array.layout == "C" else None

    return intrinsic(typer)


def _load(builder: Any, pack: PackType, pointer: Any) -> Any:
    return builder.load(builder.bitcast(pointer, pack.vector.as_pointer()), align=4)


def _splat(builder: Any, pack: PackType, pointer: Any) -> Any:
    return _broadcast(builder, pack, builder.load(pointer))


def _store(builder: Any, pack: PackType, pointer: Any, layers: list[Any]) -> None:
    target = builder.bitcast(pointer, pack.vector.as_pointer())
    builder.store(_sum(builder, layers), target, align=4)


def _add(builder: Any, pack: PackType, pointer: Any, layers: list[Any]) -> None:
    _store(builder, pack, pointer, [_load(builder, pack, pointer), *layers])


def _subtract(builder: Any, pack: PackType, pointer: Any, layers: list[Any]) -> None:
    _store(
        builder, pack, pointer, [builder.fsub(_load(builder, pack, pointer), _sum(builder, layers))]
    )


def _add_total(builder: Any, pack: PackType, pointer: Any, layers: list[Any]) -> None:
    """Halve every layer's width at each stage, while merging the layers into one vector."""
    width = pack.lanes
    while width > 1:
        count, width = layers[0].type.count * min(len(layers), 2), width // 2
        halves = [[i for i in range(count) if i // width % 2 == half] for half in (0, 1)]
        masks = [ir.VectorType(_I32, count // 2)(half) for half in halves]
        pairs = zip(layers[::2], layers[1::2] or layers, strict=True)
        layers = [builder.fadd(*(builder.shuffle_vector(*two, m) for m in masks)) for two in pairs]
    target = builder.bitcast(pointer, layers[0].type.as_pointer())
    builder.store(builder.fadd(builder.load(target, align=4), layers[0]), target, align=4)


def _slots(context: Any, builder: Any, signature: Any, values: Any, pack: PackType) -> list[Any]:
    """Addresses in the flat array `values[0]`: a vector for each layer, from `values[1]` on."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    first = builder.gep(builder.bitcast(data, pack.vector.as_pointer()), [values[1]])
    return [builder.gep(first, [_I32(layer)]) for layer in range(pack.depth)]


def _getter(depth: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slots = _slots(context, builder, signature, values, signature.return_type)
        return cgutils.pack_array(builder, [builder.load(slot, align=4) for slot in slots])

    return intrinsic(lambda _, array, slot: (_array_pack(array, depth)(array, slot), generate))


@intrinsic
def put(_: Any, array: Any, slot: Any, value: Any) -> Any:
    """Keep a pack of numbers in a flat array, one layer in each slot from `slot` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for layer, address in enumerate(_slots(context, builder, signature, values, value)):
            builder.store(builder.extract_value(values[2], layer), address, align=4)

    return types.none(array, slot, value), generate


# get(array, slot), get_tile(array, slot): what `put` kept in one slot, or in TILE slots.
get, get_tile = _getter(1), _getter(TILE)
# zeros(array), tile_zeros(array): shaped like a block, or a tile, of the array.
zeros, tile_zeros = _zeros(1), _zeros(TILE)
# load(array, i): the block that starts at agent i.
load = _reader(_load)
# splat(array, i): agent i in every lane. tile(array, i): the same for TILE agents from i on.
splat, tile = _reader(_splat), _reader(_splat, TILE)
# store(array, i, pack), add, subtract: change the block that starts at i. Layers are summed.
store, add, subtract = _writer(_store), _writer(_add), _writer(_subtract)
# add_total(array, i, pack): add each layer's sum over lanes to its agent, from i on.
add_total = _writer(_add_total)
