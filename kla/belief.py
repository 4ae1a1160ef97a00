"""The Gaussian that every filter in this package carries, and what all states have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

State = TypeVar("State")


def map_tensors(function: Callable[[Tensor], Tensor], state: State) -> State:
    """Apply `function` to each tensor in nested tuples. Other fields, such as None and numbers, stay as they are."""
    if isinstance(state, Tensor):
        return cast(State, function(state))
    if not isinstance(state, tuple):
        return state
    parts = [map_tensors(function, part) for part in state]
    return cast(State, type(state)(*parts) if hasattr(state, "_fields") else tuple(parts))


def _to(self: State, *args: Any, **kwargs: Any) -> State:
    """Move or cast every tensor, with the arguments of `Tensor.to`. Integers and booleans keep their dtype."""

    def move(tensor: Tensor) -> Tensor:
        if tensor.is_floating_point():
            return tensor.to(*args, **kwargs)
        device = tensor.new_empty(0).to(*args, **kwargs).device
        return tensor.to(device, copy=kwargs.get("copy", False))

    return map_tensors(move, self)


def _detach(self: State) -> State:
    """The same state, cut from the graph, as truncated backpropagation needs it."""
    return map_tensors(Tensor.detach, self)


def portable(cls: type[State]) -> type[State]:
    """Give a named tuple `.to(...)` and `.detach()`, and let a default `torch.load` read it."""
    cls.to, cls.detach = _to, _detach  # type: ignore[attr-defined]
    torch.serialization.add_safe_globals([cls])
    return cls


@portable
class Belief(NamedTuple):
    """A Gaussian over a latent state. For a diagonal filter, `cov` holds the variances and has `mean`'s shape."""

    mean: Tensor
    cov: Tensor
