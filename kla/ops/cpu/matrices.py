"""Small matrix products for kernels. Every matrix here is padded with zeros to multiples of 16 both ways."""

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from kla.ops.cpu.compiler import helper, inline, subroutine
from kla.ops.cpu.simd import LANES, Typed, Vec, Vector, field, full, load, store, vectors, widen

_I32 = ir.IntType(32)
_ROUNDS = (  # of an 8 × 8 transposition: how far apart two rows are, and the shuffles that mix them
    (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
    (2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)),
    (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
)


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
    """Transpose the 8 × 8 block of `a` that starts there."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> None:
        kind = ir.VectorType(context.get_value_type(a.dtype), 8)

        def address(which: int, first: ir.Value, second: ir.Value, offset: int) -> ir.Value:
            row = builder.add(first, first.type(offset))
            return _address(context, builder, signature.args[which], (args[which], row, second), 8)

        rows = [builder.load(address(1, args[2], args[3], i), align=4, typ=kind) for i in range(8)]
        for gap, *picks in _ROUNDS:
            for i in (i for i in range(8) if not i & gap):
                pair = rows[i], rows[i + gap]
                rows[i], rows[i + gap] = (builder.shuffle_vector(*pair, ir.VectorType(_I32, 8)(list(p))) for p in picks)
        for i, source in enumerate((0, 2, 1, 3, 4, 6, 5, 7)):
            builder.store(rows[source], address(0, args[3], args[2], i), align=4)

    return types.none(out, a, types.intp, types.intp), emit


@subroutine
def transposed(out: np.ndarray, a: np.ndarray) -> None:
    for i in range(0, a.shape[0], 8):
        for j in range(0, a.shape[1], 8):
            _turn(out, a, i, j)


@inline
def _four_rows(a: np.ndarray, b: np.ndarray, i: int, j: int) -> tuple[Vec, Vec, Vec, Vec]:
    """A block of a·b that stays in registers."""
    c0 = c1 = c2 = c3 = full(b, 0)
    for r in range(b.shape[0]):
        row = get(b, r, j)
        c0, c1 = c0 + row * entry(a, i, r), c1 + row * entry(a, i + 1, r)
        c2, c3 = c2 + row * entry(a, i + 2, r), c3 + row * entry(a, i + 3, r)
    return c0, c1, c2, c3


@subroutine
def product(out: np.ndarray, a: np.ndarray, b: np.ndarray, scale: Vec) -> None:
    """out = scale·(a·b). `a` may be a transposed view."""
    for i in range(0, out.shape[0], 4):
        for j in range(0, out.shape[1], LANES):
            c0, c1, c2, c3 = _four_rows(a, b, i, j)
            put(out, i, j, scale * c0), put(out, i + 1, j, scale * c1)
            put(out, i + 2, j, scale * c2), put(out, i + 3, j, scale * c3)


@subroutine
def add_product(out: np.ndarray, keep: Vec, base: np.ndarray, scale: Vec, a: np.ndarray, b: np.ndarray) -> None:
    """out = keep·base + scale·(a·b). `base` may be `out`."""
    for i in range(0, out.shape[0], 4):
        for j in range(0, out.shape[1], LANES):
            c0, c1, c2, c3 = _four_rows(a, b, i, j)
            put(out, i, j, keep * get(base, i, j) + scale * c0)
            put(out, i + 1, j, keep * get(base, i + 1, j) + scale * c1)
            put(out, i + 2, j, keep * get(base, i + 2, j) + scale * c2)
            put(out, i + 3, j, keep * get(base, i + 3, j) + scale * c3)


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
