"""A loop over time that becomes one Scan node in ONNX, so that an exported model takes any length."""

from collections.abc import Callable

import torch
from torch import Tensor

from kla.ops.runtime.modes import is_onnx

Tensors = tuple[Tensor, ...]
Step = Callable[[Tensors, dict[str, Tensor]], tuple[Tensors, Tensors]]


def over_time(step: Step, state: Tensors, tokens: dict[str, Tensor | None], **fixed: Tensor) -> tuple[Tensors, Tensors]:
    """Repeat `state, outputs = step(state, token)` along axis 1 of the tensors in `tokens`, and stack the outputs.

    Every token also holds the tensors in `fixed`. `step` may use no other.
    """
    given = {name: t for name, t in tokens.items() if t is not None}
    if is_onnx():
        return _as_scan_node(step, state, given, fixed)
    outputs = []
    for token in zip(*(t.unbind(1) for t in given.values()), strict=True):
        state, output = step(state, dict(zip(given, token, strict=True)) | fixed)
        outputs.append(output)
    return state, tuple(torch.stack(parts, 1) for parts in zip(*outputs, strict=True))


def _as_scan_node(
    step: Step, state: Tensors, tokens: dict[str, Tensor], fixed: dict[str, Tensor]
) -> tuple[Tensors, Tensors]:
    if torch.jit.is_tracing():
        raise ValueError("the TorchScript exporter would fix the length; call torch.onnx.export with dynamo=True")
    count = len(state)

    def copies(*tensors: Tensor) -> list[Tensor]:
        """The op takes no aliases, and no gradients at a dynamic size."""
        return [t.detach().clone(memory_format=torch.contiguous_format) for t in tensors]

    def body(*flat: Tensor) -> list[Tensor]:
        after, outputs = step(flat[:count], dict(zip([*tokens, *fixed], flat[count:], strict=True)))
        return copies(*after, *outputs)

    steps = copies(*(t.transpose(0, 1) for t in tokens.values()))
    flat = torch.ops.higher_order.scan(body, copies(*state), steps, copies(*fixed.values()))
    return tuple(flat[:count]), tuple(t.transpose(0, 1) for t in flat[count:])
