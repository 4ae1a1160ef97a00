"""The modes of torch that a fused kernel cannot serve, and what to do in them."""

from collections.abc import Callable, Container, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn.modules import module as hooks
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

_PLAIN = Tensor, nn.Parameter


class AutogradContext(Protocol):
    """What autograd hands from a forward pass to its backward pass. It takes any further attribute."""

    saved_tensors: tuple[Tensor, ...]
    needs_input_grad: tuple[bool, ...]

    def __getattr__(self, name: str) -> Any: ...
    def __setattr__(self, name: str, value: object) -> None: ...


def is_traced(*tensors: Tensor | None) -> bool:
    """Whether a compiler, a dispatch mode or a tensor subclass needs to see every op."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or is_in_torch_dispatch_mode():
        return True
    return bool(tensors) and not all(t is None or type(t) in _PLAIN for t in tensors)


def is_transformed() -> bool:
    """Whether a `torch.func` transform or forward-mode autograd is at work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def can_fuse(
    backend: str,
    *tensors: Tensor,
    dtypes: Container[torch.dtype] = (torch.float32,),
    bypassing: Sequence[nn.Module] = (),
) -> bool:
    """Whether a Numba kernel may stand in for plain PyTorch on these tensors. Every fused path asks here.

    A decoding step also stands in for calls of the modules `bypassing`, and has no gradient.
    """
    if backend not in ("auto", "cpu") or is_traced() or is_transformed():
        return False
    for tensor in tensors:
        if type(tensor) not in _PLAIN or not tensor.is_cpu or tensor.dtype not in dtypes:
            return False
    if not bypassing:
        return True
    if torch.is_grad_enabled() or torch.is_autocast_enabled("cpu"):
        return False
    for module in bypassing:
        if module._forward_hooks or module._forward_pre_hooks or "forward" in module.__dict__:
            return False
    return not (hooks._global_forward_hooks or hooks._global_forward_pre_hooks)


def is_onnx() -> bool:
    return (torch.compiler.is_exporting() or torch.jit.is_tracing()) and torch.onnx.is_in_onnx_export()


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being recorded, in which nothing may wait for the device."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    return nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)


def can_read(tensor: Tensor) -> bool:
    """Whether Python may branch on the values: no graph would freeze the branch, and no device would have to wait."""
    return tensor.is_cpu and not is_traced(tensor) and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def require(condition: Tensor, reason: str) -> None:
    """Refuse an input by its values. A GPU or a compiled graph makes the check itself, and fails a little later."""
    if is_transformed() and not torch.compiler.is_compiling():
        condition = torch.func.debug_unwrap(condition)  # under vmap, every sample must pass
    if not can_read(condition):
        torch._assert_async(condition.all(), reason)
    elif not condition.all():
        raise ValueError(reason)


def is_plain_backward(grads: Sequence[Tensor | None]) -> bool:
    """Whether this backward pass is itself differentiated or batched."""
    if torch.is_grad_enabled() or is_transformed():
        return True
    return any(g is not None and torch._C._functorch.is_legacy_batchedtensor(g) for g in grads)


def plain_backward(
    function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor | None], grads: Sequence[Tensor | None]
) -> list[Tensor | None]:
    """The gradient of each input, by running `function` again under autograd."""
    with torch.enable_grad():
        # Aliases, so that an input that was computed from another adds nothing to that one's gradient here.
        inputs = [t.view_as(t) if isinstance(t, Tensor) else t for t in inputs]
        pairs = [(out, g) for out, g in zip(function(*inputs), grads, strict=True) if g is not None]
    wanted = [isinstance(t, Tensor) and t.requires_grad for t in inputs]
    if not (pairs := [(out, g) for out, g in pairs if out.requires_grad]):
        return [None] * len(inputs)
    outputs, given = zip(*pairs, strict=True)
    leaves = [t for t, needed in zip(inputs, wanted, strict=True) if needed and t is not None]
    found = iter(torch.autograd.grad(outputs, leaves, given, create_graph=torch.is_grad_enabled(), allow_unused=True))
    return [next(found) if needed else None for needed in wanted]
