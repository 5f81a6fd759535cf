"""1 / sqrt, from the processor's estimate where it has one: the divider is several times slower."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from swarm_gym.sim.compiling import inline
from swarm_gym.sim.simd.arithmetic import horner
from swarm_gym.sim.simd.pack import FUSE, HAS_AVX, HAS_AVX512, Pack, PackType, call, constant


def _estimate(builder: Any, pack: PackType, x: Any) -> Any:
    """Good to 14 bits with AVX-512, and to 11 with AVX."""
    double = pack.dtype == types.float64
    if HAS_AVX512:
        name = f"llvm.x86.avx512.rsqrt14.{'pd' if double else 'ps'}.512"
        return call(builder, name, x.type, x, x, ir.IntType(pack.lanes)(-1))
    if not double:
        return call(builder, "llvm.x86.avx.rsqrt.ps.256", x.type, x)
    # AVX has no estimate for doubles. Shifting a double's bits makes a float of its upper half, far
    # sooner than converting it does. What the lower half then holds is below the estimate's error.
    words = ir.VectorType(ir.IntType(64), 4)
    singles = ir.VectorType(ir.FloatType(), 8)
    shift = words([3] * 4)
    bias = words([1023 - 127 << 52] * 4)
    upper = builder.shl(builder.sub(builder.bitcast(x, words), bias), shift)
    roots = call(builder, "llvm.x86.avx.rsqrt.ps.256", singles, builder.bitcast(upper, singles))
    widened = builder.add(builder.lshr(builder.bitcast(roots, words), shift), bias)
    return builder.bitcast(widened, x.type)


def _emit_rsqrt(builder: Any, pack: PackType, x: Any) -> tuple[Any, float]:
    if not HAS_AVX:
        root = call(builder, f"llvm.sqrt.{pack.suffix}", x.type, x)
        return builder.fdiv(constant(pack, 1), root), 1.0
    # The estimate y, times as much as it needs of the series of w^(-1/2) around w = x y² = 1.
    y = _estimate(builder, pack, x)
    w = builder.fmul(builder.fmul(x, y), y, flags=FUSE)
    if pack.dtype == types.float32:
        return builder.fmul(y, builder.fsub(constant(pack, 3), w, flags=FUSE)), 1 / 2
    if not HAS_AVX512:
        return builder.fmul(y, horner(builder, pack, w, (7, -7, 21 / 5, -1))), 5 / 16
    shifted = builder.fsub(w, constant(pack, 5 / 3), flags=FUSE)
    square = builder.fmul(shifted, shifted, flags=FUSE)
    return builder.fmul(y, builder.fadd(square, constant(pack, 20 / 9), flags=FUSE)), 3 / 8


def _emit_rough_rsqrt(builder: Any, pack: PackType, x: Any) -> tuple[Any, float]:
    if HAS_AVX512 and pack.dtype == types.float32:
        return _estimate(builder, pack, x), 1.0
    return _emit_rsqrt(builder, pack, x)


def _factors(emit: Callable[[Any, PackType, Any], tuple[Any, float]]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, values[0])
        roots, units = zip(*(emit(builder, signature.args[0], row) for row in rows), strict=True)
        factors = cgutils.pack_array(builder, roots), ir.DoubleType()(units[0])
        return context.make_tuple(builder, signature.return_type, factors)

    return intrinsic(lambda _, value: (types.Tuple((value, types.float64))(value), generate))


# A pack and a constant whose product is 1 / sqrt(value), within 6e-13 in float64. A caller with
# constants of its own to multiply by saves an operation.
rsqrt_factors = _factors(_emit_rsqrt)
# The same, but float32 may be off by 6e-5.
rough_rsqrt_factors = _factors(_emit_rough_rsqrt)


@inline
def rsqrt(value: Pack) -> Pack:
    root, unit = rsqrt_factors(value)
    return unit * root
