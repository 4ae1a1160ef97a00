"""Make Triton's interpreter fast enough for the tests, and as coarse as a GPU. The kernels are not touched."""

from importlib.util import find_spec

import numpy as np
import pytest
import torch


def in_tf32(dot):
    """The interpreter multiplies in float32, where tensor cores drop the last 13 bits of each factor."""

    def create_dot(self, a, b, total, precision, *rest):
        if precision.name == "TF32":
            a, b = (type(x)((x.data.view(np.int32) & -0x2000).view(np.float32), x.dtype) for x in (a, b))
        return dot(self, a, b, total, precision, *rest)

    return create_dot


def to_nearest(convert):
    """The interpreter cuts float32 off to get bfloat16, where a GPU rounds."""

    def convert_float(data, source, target, rounding):
        if (source.name, target.name) == ("fp32", "bf16"):
            return torch.from_numpy(np.array(data).view(np.float32)).bfloat16().view(torch.int16).numpy()
        if (source.name, target.name) == ("bf16", "fp32"):
            return data.astype(np.uint32) << 16
        return convert(data, source, target, rounding)

    return convert_float


def cached(function):
    """Of a function of Triton's types, not all of which can be hashed."""
    known = {}
    return lambda kind: known[kind.name] if kind.name in known else known.setdefault(kind.name, function(kind))


@pytest.fixture(autouse=True)
def quick_interpreter(request, monkeypatch):
    if "triton" not in request.node.nodeid or "stock_interpreter" in request.node.name or not find_spec("triton"):
        return
    from triton.runtime import interpreter

    call, seen = interpreter.InterpretedFunction.__call__, set()
    builder = interpreter.InterpreterBuilder

    def call_quickly(function, *args, **kwargs):
        # The interpreter patches `triton.language` anew at every call of a helper, which is most of its time.
        if function in seen:
            return function.rewrite()(*args, **kwargs)
        seen.add(function)
        return call(function, *args, **kwargs)

    monkeypatch.setattr(interpreter, "_get_np_dtype", cached(interpreter._get_np_dtype))
    monkeypatch.setattr(interpreter, "_convert_float", to_nearest(interpreter._convert_float))
    monkeypatch.setattr(builder, "create_dot", in_tf32(builder.create_dot))
    monkeypatch.setattr(interpreter.InterpretedFunction, "__call__", call_quickly)
