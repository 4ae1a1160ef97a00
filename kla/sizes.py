"""Refuse sizes that make no sense, or that the machine cannot hold."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

# Beyond these, a model would fill the memory piece by piece, or its tensors would have no size in 64 bits.
_LARGEST = dict.fromkeys(("num_layers", "num_hidden_layers", "conv_size", "expand"), 2**12)
_LARGEST |= dict.fromkeys(("d_state", "num_heads", "accumulate_grad_batches"), 2**16)
_LARGEST |= dict.fromkeys(("width", "d_model", "hidden_size", "intermediate_size", "batch_size"), 2**20)


def check_sizes(**sizes: int | None) -> None:
    for name, size in sizes.items():
        if size is not None and (not isinstance(size, int) or size < 1):
            raise ValueError(f"{name} must be a positive integer, got {size!r}")
        if size is not None and size > _LARGEST.get(name, size):
            raise ValueError(f"{name} must be at most {_LARGEST[name]:,}, got {size:,}")


@contextmanager
def refusing_too_much(sizes: str) -> Iterator[None]:
    """Turn the allocator's failure into an error that names what to lower."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, (MemoryError, torch.OutOfMemoryError)) or "DefaultCPUAllocator" in str(error):
            raise ValueError(f"the memory does not hold this; lower {sizes}") from error
        raise


def check_groups(heads: int, kv_heads: int | None) -> int:
    """The key-value heads, each of which serves a group of the query heads."""
    check_sizes(num_key_value_heads=kv_heads)
    if heads % (kv_heads or heads):
        raise ValueError(f"num_key_value_heads must divide the {heads} query heads, got {kv_heads}")
    return kv_heads or heads
