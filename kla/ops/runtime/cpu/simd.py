"""A vector of 16 floats for Numba, so that kernels read like their equations and are certain to be vectorised.

A vector has + - * / and <, also with scalars; the result has the first vector's dtype.
LLVM maps it to one AVX-512 register, two of AVX2 or four of NEON.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, overload, register_model, type_callable

from kla.ops.runtime.cpu.compiler import helper, inline

LANES = 16
Vec = Any  # for annotations: a vector exists only in compiled code
Typed = tuple[Signature, Callable[..., ir.Value | None]] | None  # what an intrinsic returns: its types, and its code
_I32 = ir.IntType(32)
AVX512 = "+avx512f" in (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES)


class Vector(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        lane = ir.IntType(1) if vector.dtype == types.boolean else manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, LANES))


def splat(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    first = builder.insert_element(ir.VectorType(scalar.type, LANES)(None), scalar, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, LANES)(None))


def widen(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, dtype: types.Type
) -> ir.Value:
    """A vector or a scalar, as a vector of `dtype`."""
    if not isinstance(kind, Vector):
        return splat(builder, context.cast(builder, value, kind, dtype))
    if kind.dtype == dtype:
        return value
    convert = builder.fpext if dtype == types.float64 else builder.fptrunc
    return convert(value, context.get_value_type(Vector(dtype)))


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, *args: ir.Value) -> ir.Value:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _suffix(vector: ir.VectorType) -> str:
    return f"v{LANES}{vector.element.intrinsic_name}"


def _define(operators: list[Callable], emit: Callable[..., ir.Value], result: types.Type | None = None) -> None:
    """Give vectors a binary operator."""

    def lane_type(*kinds: types.Type) -> types.Type | None:
        return next((kind.dtype for kind in kinds if isinstance(kind, Vector)), None)

    def typer(left: types.Type, right: types.Type) -> Vector | None:
        return None if (dtype := lane_type(left, right)) is None else Vector(result or dtype)

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> ir.Value:
        dtype = lane_type(*signature.args)
        return emit(
            builder, *(widen(context, builder, *pair, dtype) for pair in zip(args, signature.args, strict=True))
        )

    for op in operators:
        type_callable(op)(lambda context: typer)
        for kinds in [(Vector, Vector), (Vector, types.Number), (types.Number, Vector)]:
            lower_builtin(op, *kinds)(lower)


FUSE = ("contract",)  # multiply-add, and no other liberty: NaN and infinity keep their meaning
# AVX-512's reciprocal estimate, refined once, is exact at 1. The older estimate is not, and a filter would drift.
_DIVIDE = ("contract", "arcp", "ninf", "afn") if AVX512 else ()
_define([operator.add, operator.iadd], lambda builder, x, y: builder.fadd(x, y, flags=FUSE))
_define([operator.sub, operator.isub], lambda builder, x, y: builder.fsub(x, y, flags=FUSE))
_define([operator.mul, operator.imul], lambda builder, x, y: builder.fmul(x, y, flags=FUSE))
_define([operator.truediv], lambda builder, x, y: builder.fdiv(x, y, flags=_DIVIDE))
_define([operator.lt], lambda builder, x, y: builder.fcmp_ordered("<", x, y), types.boolean)
_define([operator.eq], lambda builder, x, y: builder.fcmp_ordered("==", x, y), types.boolean)


def field(context: BaseContext, builder: ir.IRBuilder, kind: types.Type, array: types.Type, name: str) -> ir.Value:
    """An array's "data", "shape" or "strides", with less code to compile than Numba's own way makes."""
    return context.data_model_manager[kind].get(builder, array, name)


def _locate(
    context: BaseContext,
    builder: ir.IRBuilder,
    array_type: types.Type,
    index_type: types.Type,
    array: ir.Value,
    index: ir.Value,
) -> tuple[ir.Value, ir.Value | None]:
    """The address of a vector, and how many numbers are left in its row; None in an array of `vectors`."""
    pairs = zip(cgutils.unpack_tuple(builder, index), index_type, strict=True)
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
    shape, left = cgutils.unpack_tuple(builder, field(context, builder, array_type, array, "shape")), None
    if len(indices) < array_type.ndim:
        indices, shape[-1] = [*indices, cgutils.intp_t(0)], cgutils.intp_t(LANES)
    else:
        left = builder.sub(shape[-1], indices[-1])
    offset = indices[0]
    for length, position in zip(shape[1:], indices[1:], strict=True):
        offset = builder.add(builder.mul(offset, length), position)
    first = builder.gep(field(context, builder, array_type, array, "data"), [offset])
    return builder.bitcast(first, context.get_value_type(Vector(array_type.dtype)).as_pointer()), left


def _access(builder: ir.IRBuilder, left: ir.Value | None, whole: Callable, part: Callable) -> None:
    """Use a mask only at the end of a row: masked moves are slow without AVX-512."""
    if left is None:
        whole()
        return
    with builder.if_else(builder.icmp_signed(">=", left, left.type(LANES)), likely=True) as (inside, at_end):
        with inside:
            whole()
        with at_end:
            limit = splat(builder, builder.trunc(left, _I32))
            part(builder.icmp_signed("<", limit.type(list(range(LANES))), limit))


@intrinsic
def load(typing: Context, array: types.Type, index: types.Type) -> Typed:
    """`array[index]` of an array of `vectors`; or, given every index, 16 numbers from there, zero past the row."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> ir.Value:
        address, left = _locate(context, builder, array, index, *args)
        vector = context.get_value_type(signature.return_type)
        result, name = cgutils.alloca_once(builder, vector), f"llvm.masked.load.{_suffix(vector)}.p0"
        _access(
            builder,
            left,
            lambda: builder.store(builder.load(address, align=4, typ=vector), result),
            lambda mask: builder.store(_call(builder, name, vector, address, _I32(4), mask, vector(None)), result),
        )
        return builder.load(result)

    return (Vector(array.dtype)(array, index), emit) if array.layout == "C" else None


@intrinsic
def store(typing: Context, array: types.Type, index: types.Type, value: types.Type) -> Typed:
    """The reverse of `load`."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> None:
        address, left = _locate(context, builder, array, index, *args[:2])
        vector = widen(context, builder, args[2], value, array.dtype)
        name = f"llvm.masked.store.{_suffix(vector.type)}.p0"
        _access(
            builder,
            left,
            lambda: builder.store(vector, address, align=4),
            lambda mask: _call(builder, name, ir.VoidType(), vector, address, _I32(4), mask),
        )

    return (types.none(array, index, value), emit) if array.layout == "C" else None


@intrinsic
def prefetch(typing: Context, array: types.Type, index: types.Type) -> Typed:
    """Ask for a vector to be brought into the second-level cache. An index out of range is harmless."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> None:
        address = builder.bitcast(_locate(context, builder, array, index, *args)[0], cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))

    return types.none(array, index), emit


@intrinsic
def full(typing: Context, like: types.Type, value: types.Type) -> Typed:
    """A vector of `value`, with the dtype of an array or a vector."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> ir.Value:
        return widen(context, builder, args[1], value, like.dtype)

    return Vector(like.dtype)(like, value), emit


@intrinsic
def lane_numbers(typing: Context, like: types.Type) -> Typed:
    """0 to 15."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> ir.Value:
        return context.get_value_type(signature.return_type)([float(lane) for lane in range(LANES)])

    return Vector(like.dtype)(like), emit


@intrinsic
def where(typing: Context, condition: types.Type, yes: types.Type, no: types.Type) -> Typed:
    """Choose lane by lane. `no` is a vector; `yes` may be a scalar."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> ir.Value:
        return builder.select(args[0], widen(context, builder, args[1], yes, no.dtype), args[2])

    return no(condition, yes, no), emit


@intrinsic
def total(typing: Context, x: types.Type) -> Typed:
    """The sum of the lanes, in a fixed order."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> ir.Value:
        vector, width = args[0], LANES
        while width := width // 2:
            halves = (ir.VectorType(_I32, width)(list(range(first, first + width))) for first in (0, width))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, half) for half in halves))
        return builder.extract_element(vector, _I32(0))

    return x.dtype(x), emit


@intrinsic
def _unzip(typing: Context, x: types.Type, y: types.Type) -> Typed:
    """The even lanes of `x` and `y`, and their odd lanes."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> ir.Value:
        picks = (ir.VectorType(_I32, LANES)(list(range(first, 2 * LANES, 2))) for first in (0, 1))
        halves = [builder.shuffle_vector(*args, pick) for pick in picks]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(x, 2)(x, y), emit


@inline
def transpose(square: np.ndarray) -> None:
    """Transpose the 16 vectors of `square[0]`, with `square[1]` as scratch space."""
    for turn in range(4):
        old, new = turn & 1, 1 - (turn & 1)
        for i in range(LANES // 2):
            even, odd = _unzip(load(square, (old, 2 * i)), load(square, (old, 2 * i + 1)))
            store(square, (new, i), even)
            store(square, (new, LANES // 2 + i), odd)


@inline
def take_totals(array: np.ndarray, row: int, first: int) -> Vec:
    """The `total` of each of 16 vectors from `array[row, first]`, at half the cost. They are left zero."""
    for width in (8, 4, 2, 1):
        for i in range(width):
            even, odd = _unzip(load(array, (row, first + 2 * i)), load(array, (row, first + 2 * i + 1)))
            store(array, (row, first + i), even + odd)
    totals = load(array, (row, first))
    for i in range(LANES):
        store(array, (row, first + i), 0)
    return totals


def _unary(name: str) -> Callable[[Vec], Vec]:
    """One of LLVM's functions on vectors."""

    def typer(typing: Context, x: types.Type) -> Typed:
        def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> ir.Value:
            return _call(builder, f"llvm.{name}.{_suffix(args[0].type)}", args[0].type, args[0])

        return x(x), emit

    return intrinsic(typer)


sqrt, log, _round, _exp_by_lane = _unary("sqrt"), _unary("log"), _unary("rint"), _unary("exp")


@intrinsic
def _power_of_two(typing: Context, n: types.Type) -> Typed:
    """2ⁿ for a whole float32 n from -126 to 127, and zero at -127."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: tuple) -> ir.Value:
        biased = builder.add(builder.fptosi(args[0], ir.VectorType(_I32, LANES)), splat(builder, _I32(127)))
        return builder.bitcast(builder.shl(biased, splat(builder, _I32(23))), args[0].type)

    return n(n), emit


def exp(x: Vec) -> Vec:
    """eˣ. In float32 it is zero below e⁻⁸⁷ and stops growing at e⁸⁸."""
    raise TypeError("vectors exist only in compiled code")


@overload(exp, jit_options={"forceinline": True})
def _exp(x):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (Numba wants the same signature as the lambda's)
    return (lambda x: _exp_by_lane(x)) if x.dtype == types.float64 else (lambda x: _exp_float32(x))


@inline
def _exp_float32(x: Vec) -> Vec:
    x = where(x < -88, -88, where(88 < x, 88, x))  # noqa: SIM300
    n = _round(x * (1 / math.log(2)))
    r = x - n * (355 / 512) - n * (math.log(2) - 355 / 512)  # log 2 in two parts, the first exact in float32
    series = 1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040)))))
    return (1 + (r + r * r * series)) * _power_of_two(n)


@inline
def add_to(array: np.ndarray, index: tuple[int, ...], value: Vec) -> None:
    store(array, index, load(array, index) + value)


@helper
def _aligned_zeros(dtype: np.dtype, size: int) -> np.ndarray:
    memory = np.empty(size + LANES, dtype)
    skip = (-np.int64(memory.ctypes.data) & 63) // memory.itemsize
    for i in range(skip, skip + size, LANES):
        store(memory, (i,), 0)
    return memory[skip : skip + size]


@helper
def vectors(like: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Zeros of shape [*shape, LANES] that start on a cache line."""
    size = LANES
    for length in shape:
        size *= length
    return _aligned_zeros(like.dtype, size).reshape(shape + (LANES,))  # noqa: RUF005 (Numba cannot unpack here)
