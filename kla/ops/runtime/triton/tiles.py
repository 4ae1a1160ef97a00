"""Read and write strided tensors."""

from typing import Any, TypeAlias

import triton
import triton.language as tl
from triton.language.extra import libdevice

Tile: TypeAlias = tl.tensor  # a block of numbers, or a scalar
View: TypeAlias = tl.tuple  # (pointer, *strides), or a tuple of views
INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)

if INTERPRETED and triton.__version__.startswith("3.6"):  # under NumPy 2.4, it cannot read a loop's bounds
    from triton.runtime import interpreter

    def _patch(tensor: type, scope: Any, theirs: Any = interpreter._patch_lang_tensor) -> None:
        theirs(tensor, scope)
        scope.set_attr(tensor, "__index__", lambda self: self.handle.data.item())

    interpreter._patch_lang_tensor = _patch


@triton.jit
def reciprocal(x: Tile) -> Tile:
    """1/x, for |x| far from float32's limits. Rescaling near them, as `/` does, would be a third of a scan's work."""
    return 1 / x if INTERPRETED else libdevice.fast_dividef(1.0, x)


@triton.jit
def _stride(given: View) -> Tile:
    if hasattr(given, "__len__"):  # `launch` has hidden it from the compiler
        return (given[0] >> 1) - 1
    else:
        return given


@triton.jit
def address(view: View, index: tl.tuple) -> Tile:
    found = view[0]
    for axis in tl.static_range(len(index)):  # axis by axis, so that the threads share the leading terms
        found = found + tl.cast(index[axis], tl.int64) * _stride(view[axis + 1])
    return found


@triton.jit
def load(view: View, index: tl.tuple, mask: Tile) -> Tile:
    """`tensor[index]` in float32, and zero where `mask` is false."""
    return tl.load(address(view, index), mask, 0).to(tl.float32)


@triton.jit
def store(view: View, index: tl.tuple, value: Tile, mask: Tile) -> None:
    tl.store(address(view, index), value.to(tl.float32), mask)  # not every target narrows float64 to half at once


@triton.jit
def is_set(given: View, b: Tile, t: Tile, inside: Tile, DEFAULT: tl.constexpr) -> Tile:
    """The flags of the tokens `t`, of which there may be none."""
    return inside & DEFAULT if given is None else tl.load(address(given, (b, t)), inside, 0) != 0


@triton.jit
def flags(x: View, b: Tile, t: Tile, inside: Tile) -> tl.tuple:
    """Which of the tokens `t` are real, and at which the belief restarts."""
    real = is_set(x.mask, b, t, inside, True)
    return real, real & is_set(x.reset, b, t, inside, False)
