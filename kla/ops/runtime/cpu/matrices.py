"""Small matrix products for kernels. Every matrix here is padded with zeros to multiples of 16 both ways."""

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from kla.ops.runtime.cpu.compiler import helper, inline, subroutine
from kla.ops.runtime.cpu.simd import (
    AVX512,
    FUSE,
    LANES,
    Typed,
    Vec,
    Vector,
    field,
    full,
    load,
    splat,
    store,
    vectors,
    widen,
)

_I32 = ir.IntType(32)
_HEIGHT = 8 if AVX512 else 4  # it takes eight registers of sums to keep the multipliers busy
_SIDE = 16 if AVX512 else 8  # of a square that is transposed in registers


def padded(size: int) -> int:
    return (size + LANES - 1) // LANES * LANES


@helper
def matrix(like: np.ndarray, rows: int, columns: int) -> np.ndarray:
    rows, blocks = (rows + LANES - 1) // LANES * LANES, (columns + LANES - 1) // LANES
    return vectors(like, (rows, blocks)).reshape(rows, blocks * LANES)


def _address(context: BaseContext, builder: ir.IRBuilder, kind: types.Type, args: tuple, lanes: int) -> ir.Value:
    array, row, column = args[:3]
    rows, columns = cgutils.unpack_tuple(builder, field(context, builder, kind, array, "shape"))
    major, length, minor = {"C": (row, columns, column), "F": (column, rows, row)}[kind.layout]
    first = builder.gep(field(context, builder, kind, array, "data"), [builder.add(builder.mul(major, length), minor)])
    number = context.get_value_type(kind.dtype)
    return builder.bitcast(first, (ir.VectorType(number, lanes) if lanes > 1 else number).as_pointer())


@intrinsic
def entry(typing: Context, array: types.Type, row: types.Type, column: types.Type) -> Typed:
    """`array[row, column]`, with no test for a negative index."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> ir.Value:
        return builder.load(_address(context, builder, array, args, 1), typ=context.get_value_type(array.dtype))

    return array.dtype(array, types.intp, types.intp), emit


@intrinsic
def get(typing: Context, array: types.Type, row: types.Type, column: types.Type) -> Typed:
    """16 numbers of a row, with no test for its end."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> ir.Value:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, array, args, LANES), align=4, typ=vector)

    return Vector(array.dtype)(array, types.intp, types.intp), emit


@intrinsic
def put(typing: Context, array: types.Type, row: types.Type, column: types.Type, value: types.Type) -> Typed:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> None:
        vector = widen(context, builder, args[3], value, array.dtype)
        builder.store(vector, _address(context, builder, array, args, LANES), align=4)

    return types.none(array, types.intp, types.intp, value), emit


@intrinsic
def _turn(typing: Context, out: types.Type, a: types.Type, row: types.Type, column: types.Type) -> Typed:
    """Transpose the square of `a` that starts there."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> None:
        kind, lanes = ir.VectorType(context.get_value_type(a.dtype), _SIDE), range(_SIDE)

        def address(which: int, first: ir.Value, second: ir.Value, offset: int) -> ir.Value:
            row = builder.add(first, first.type(offset))
            return _address(context, builder, signature.args[which], (args[which], row, second), _SIDE)

        rows = [builder.load(address(1, args[2], args[3], i), align=4, typ=kind) for i in lanes]
        for gap in (1 << n for n in range(_SIDE.bit_length() - 1)):
            # Rows that are `gap` apart swap blocks of that size. Neighbours interleave, which AVX2 does in one step.
            low = [(n & ~gap if gap > 1 else n - (n % 4 + 1) // 2) + _SIDE * bool(n & gap) for n in lanes]
            picks = [ir.VectorType(_I32, _SIDE)([n + shift for n in low]) for shift in (0, max(gap, 2))]
            for i in (i for i in lanes if not i & gap):
                rows[i], rows[i + gap] = [builder.shuffle_vector(rows[i], rows[i + gap], pick) for pick in picks]
        for i in lanes:
            builder.store(rows[i + (0, 1, -1, 0)[i % 4]], address(0, args[3], args[2], i), align=4)

    return types.none(out, a, types.intp, types.intp), emit


@subroutine
def transposed(out: np.ndarray, a: np.ndarray) -> None:
    for i in range(0, a.shape[0], _SIDE):
        for j in range(0, a.shape[1], _SIDE):
            _turn(out, a, i, j)


@intrinsic
def _multiply(typing: Context, out: types.Type, kept: types.Type, factors: types.Type, at: types.Type) -> Typed:
    """`add_product` for the `_HEIGHT` rows and 16 columns from `at`, summed in registers. `kept` may be None.

    Rows come in whole blocks, also from a slice of a matrix.
    """

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> None:
        (scale, a, b), (i, j) = (cgutils.unpack_tuple(builder, arg) for arg in args[2:])
        vector, rows = scale.type, [builder.add(i, i.type(n)) for n in range(_HEIGHT)]

        def read(kind: types.Type, *at: ir.Value, typ: ir.Type = vector) -> ir.Value:
            return builder.load(_address(context, builder, kind, at, getattr(typ, "count", 1)), align=4, typ=typ)

        def add(base: ir.Value, x: ir.Value, y: ir.Value) -> ir.Value:
            return builder.fadd(base, builder.fmul(x, y, flags=FUSE), flags=FUSE)

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in rows]
        length = builder.extract_value(field(context, builder, factors[2], b, "shape"), 0)
        with cgutils.for_range(builder, length) as loop:
            along = read(factors[2], b, loop.index, j)
            for row, cell in zip(rows, sums, strict=True):
                weight = splat(builder, read(factors[1], a, row, loop.index, typ=vector.element))
                builder.store(add(builder.load(cell), along, weight), cell)
        for row, cell in zip(rows, sums, strict=True):
            result = builder.fmul(scale, builder.load(cell), flags=FUSE)
            if kept != types.none:
                keep, base = cgutils.unpack_tuple(builder, args[1])
                result = add(result, keep, read(kept[1], base, row, j))
            builder.store(result, _address(context, builder, out, (args[0], row, j), LANES), align=4)

    return types.none(out, kept, factors, at), emit


@subroutine
def product(out: np.ndarray, a: np.ndarray, b: np.ndarray, scale: Vec) -> None:
    """out = scale·(a·b). `a` may be a transposed view."""
    for i in range(0, out.shape[0], _HEIGHT):
        for j in range(0, out.shape[1], LANES):
            _multiply(out, None, (scale, a, b), (i, j))


@subroutine
def add_product(out: np.ndarray, keep: Vec, base: np.ndarray, scale: Vec, a: np.ndarray, b: np.ndarray) -> None:
    """out = keep·base + scale·(a·b). `base` may be `out`."""
    for i in range(0, out.shape[0], _HEIGHT):
        for j in range(0, out.shape[1], LANES):
            _multiply(out, (keep, base), (scale, a, b), (i, j))


@subroutine
def scaled(out: np.ndarray, scale: Vec, a: np.ndarray) -> None:
    """out = scale·a, in the dtype of `out`."""
    for i in range(out.shape[0]):
        for j in range(0, out.shape[1], LANES):
            put(out, i, j, full(out, get(a, i, j)) * scale)


@subroutine
def combine(out: np.ndarray, first: Vec, a: np.ndarray, second: Vec, b: np.ndarray) -> None:
    """out = first·a + second·b."""
    for i in range(out.shape[0]):
        for j in range(0, out.shape[1], LANES):
            put(out, i, j, first * get(a, i, j) + second * get(b, i, j))


@subroutine
def dots(a: np.ndarray, b: np.ndarray) -> Vec:
    """The sum of a∘b in each lane: with 16 columns, each column's dot product."""
    even = odd = full(a, 0)
    for i in range(0, a.shape[0], 2):
        for j in range(0, a.shape[1], LANES):
            even, odd = even + get(a, i, j) * get(b, i, j), odd + get(a, i + 1, j) * get(b, i + 1, j)
    return even + odd


@inline
def symmetrise(a: np.ndarray, scratch: np.ndarray) -> None:
    transposed(scratch, a)
    combine(a, full(a, 0.5), a, full(a, 0.5), scratch)


@subroutine
def read_matrix(out: np.ndarray, source: np.ndarray) -> None:
    """Pad a matrix of any size and dtype."""
    for i in range(out.shape[0]):
        for j in range(0, out.shape[1], LANES):
            put(out, i, j, load(source, (i, j)) if i < len(source) else full(source, 0))


@subroutine
def write_matrix(target: np.ndarray, a: np.ndarray) -> None:
    for i in range(len(target)):
        for j in range(0, a.shape[1], LANES):
            store(target, (i, j), get(a, i, j))


@subroutine
def largest_diagonal(a: np.ndarray, size: int) -> float:
    largest = 0.0
    for i in range(size):
        largest = max(largest, entry(a, i, i))
    return largest
