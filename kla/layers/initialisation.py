"""Initialising our layers inside a transformers model."""

import torch
from torch import nn


@torch.no_grad()
def reset_unloaded(module: nn.Module) -> None:
    """If `module` is one of ours, initialise what it sets itself, apart from what a checkpoint has filled."""
    if reset := getattr(module, "reset_own_parameters", None):
        tensors = (*module.named_parameters(), *module.named_buffers())
        near = (tensor for name, tensor in tensors if "." not in name or name.endswith("bias"))
        loaded = [(tensor, tensor.clone()) for tensor in near if getattr(tensor, "_is_hf_initialized", False)]
        reset()
        for tensor, value in loaded:
            tensor.copy_(value)
