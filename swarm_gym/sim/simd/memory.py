"""Packs from arrays, and back."""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from swarm_gym.sim.simd.pack import FUSE, HALF_TILE, I32, RUN, TILE, PackType, array_pack, sum_of


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """The number of agents in a block."""
    count = array_pack(array).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def lane_numbers(_: Any, array: Any) -> Any:
    pack = PackType(array.dtype, 1)
    numbers = pack.vector([float(lane) for lane in range(pack.lanes)])
    return pack(array), lambda _, builder, *__: cgutils.pack_array(builder, [numbers])


def _zeros(depth: int) -> Any:
    def typer(_: Any, array: Any) -> Any:
        pack = array_pack(array, depth)
        return pack(array), lambda context, *_: context.get_constant_null(pack)

    return intrinsic(typer)


def _pointers(
    context: Any, builder: Any, signature: Any, values: Any, depth: int, in_slots: bool = False
) -> list[Any]:
    """Addresses in the array `values[0]`: each row, of `depth` places from `values[1]` on.

    A place is an agent's column, or else a slot, which is as wide as a block.
    """
    pack = array_pack(signature.args[0])
    array = context.make_array(signature.args[0])(context, builder, values[0])
    first = context.cast(builder, values[1], signature.args[1], types.intp)
    width = builder.extract_value(array.shape, signature.args[0].ndim - 1)
    rows = [builder.gep(array.data, [builder.mul(width, width.type(n))]) for n in range(pack.rows)]
    if in_slots:
        rows = [builder.bitcast(row, pack.vector.as_pointer()) for row in rows]
    rows = [builder.gep(row, [first]) for row in rows]
    return [builder.gep(row, [width.type(layer)]) for layer in range(depth) for row in rows]


def _reader(read: Callable[..., Any], depth: int = 1, in_slots: bool = False) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _pointers(context, builder, signature, values, depth, in_slots)
        rows = [read(builder, signature.return_type, pointer) for pointer in pointers]
        return cgutils.pack_array(builder, rows)

    def typer(_: Any, array: Any, index: Any) -> Any:
        return (array_pack(array, depth)(array, index), generate) if array.layout == "C" else None

    return intrinsic(typer)


def _writer(write: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pack = array_pack(signature.args[0], getattr(signature.args[2], "depth", 1))
        rows = pack.vectors_of(context, builder, signature.args[2], values[2])
        pointers = _pointers(context, builder, signature, values, 1)
        for first, pointer in enumerate(pointers):
            write(builder, pack, pointer, rows[first :: len(pointers)])

    def typer(_: Any, array: Any, index: Any, value: Any) -> Any:
        return (types.none(array, index, value), generate) if array.layout == "C" else None

    return intrinsic(typer)


def _load(builder: Any, pack: PackType, pointer: Any) -> Any:
    return builder.load(builder.bitcast(pointer, pack.vector.as_pointer()), align=4)


def _splat(builder: Any, pack: PackType, pointer: Any) -> Any:
    return pack.broadcast(builder, builder.load(pointer))


def _store(builder: Any, pack: PackType, pointer: Any, layers: list[Any]) -> None:
    target = builder.bitcast(pointer, pack.vector.as_pointer())
    builder.store(sum_of(builder, layers), target, align=4)


def _add(builder: Any, pack: PackType, pointer: Any, layers: list[Any]) -> None:
    _store(builder, pack, pointer, [_load(builder, pack, pointer), *layers])


def _subtract(builder: Any, pack: PackType, pointer: Any, layers: list[Any]) -> None:
    difference = _load(builder, pack, pointer)
    for layer in layers:
        difference = builder.fsub(difference, layer, flags=FUSE)
    _store(builder, pack, pointer, [difference])


def _shuffled(builder: Any, order: Iterable[int], first: Any, second: Any = None) -> Any:
    order = list(order)
    return builder.shuffle_vector(first, second or first, ir.VectorType(I32, len(order))(order))


def _add_total(builder: Any, pack: PackType, pointer: Any, layers: list[Any]) -> None:
    """Halve every layer's width at each stage: by merging pairs of vectors, and then in place."""
    width = pack.lanes
    every = range(2 * pack.lanes)
    while len(layers) > 1:
        width //= 2
        halves = [[i for i in every if i // width % 2 == half] for half in (0, 1)]
        pairs = zip(layers[::2], layers[1::2], strict=True)
        layers = [builder.fadd(*(_shuffled(builder, h, *two) for h in halves)) for two in pairs]
    (sums,) = layers
    firsts = range(0, pack.lanes, width)
    while width > 1:
        width //= 2
        sums = builder.fadd(sums, _shuffled(builder, (i ^ width for i in range(pack.lanes)), sums))
    sums = _shuffled(builder, firsts, sums)
    target = builder.bitcast(pointer, sums.type.as_pointer())
    builder.store(builder.fadd(builder.load(target, align=4), sums), target, align=4)


@intrinsic
def put(_: Any, array: Any, slot: Any, value: Any) -> Any:
    """Keep a pack of numbers in a flat array, one layer in each slot from `slot` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        slots = _pointers(context, builder, signature, values, value.depth, in_slots=True)
        for layer, address in enumerate(slots):
            builder.store(builder.extract_value(values[2], layer), address, align=4)

    return types.none(array, slot, value), generate


# get(array, slot): what `put` kept in one slot. The others read that many slots.
get, get_half_tile, get_tile, get_run = (_reader(_load, n, True) for n in (1, HALF_TILE, TILE, RUN))
# zeros(array): shaped like a block of the array. The other is shaped like a tile.
zeros, tile_zeros = _zeros(1), _zeros(TILE)
# load(array, i): the block that starts at agent i.
load = _reader(_load)
# splat(array, i): agent i in every lane. The others do that for as many agents, from i on.
splat, half_tile, tile = (_reader(_splat, depth) for depth in (1, HALF_TILE, TILE))
# store(array, i, pack), add, subtract: change the block that starts at i. Layers are summed.
store, add, subtract = _writer(_store), _writer(_add), _writer(_subtract)
# add_total(array, i, pack): add each layer's sum over lanes to its agent, from i on.
add_total = _writer(_add_total)
