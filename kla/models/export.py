"""Export a language model's decode step to ONNX, with its state as inputs and outputs."""

from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree
from transformers import DynamicCache, PreTrainedModel

from kla.models.cache import state_layer
from kla.models.compat import CACHE


def export_decoder(model: PreTrainedModel, path: str | Path) -> None:
    """Write a graph from `input_ids` [B, T], `reset` [B, T] and `state_0`, ... to `logits` and `next_state_0`, ...

    To begin a text, pass states of zeros, with `reset` true at its first token. A state's first axis is the batch. That
    of a softmax layer also has the axis "past", which starts at 0.
    """
    if model.config.model_type != "kla" or not hasattr(model, "lm_head"):
        raise ValueError(f"export_decoder takes a KLAForCausalLM, got {type(model).__name__}")
    if model.config.readout_samples:
        raise ValueError("the probabilistic read-out draws samples; load the model with readout_samples=0 to export it")
    was_training, ids = model.training, torch.zeros(2, 3, dtype=torch.long, device=model.device)
    reset = torch.ones_like(ids, dtype=torch.bool)
    try:
        with torch.no_grad():
            first = model.eval()(ids.repeat(1, 2), reset=reset.repeat(1, 2), use_cache=True)
        states = [layer.state for layer in first[CACHE].layers]
        flat, structure = pytree.tree_flatten(states)
        fixed, tokens = {0: "batch"}, {0: "batch", 1: "tokens"}
        growing = [fixed | {2: "past"}, fixed | {2: "past"}, fixed | {1: "past"}, fixed]
        by_mixer = {"softmax": growing, "window": [fixed] * 4}
        axes = [axis for mixer in model.config.layer_mixers for axis in by_mixer.get(mixer, [fixed] * 3)]
        names = [f"state_{index}" for index in range(len(flat))]
        torch.onnx.export(
            _Step(model, structure).eval(),
            (ids, reset, [t.contiguous() for t in flat]),
            path,
            input_names=["input_ids", "reset", *names],
            output_names=["logits", *(f"next_{name}" for name in names)],
            dynamic_shapes=(tokens, tokens, axes),
            verbose=False,
        )
    finally:
        model.train(was_training)


class _Step(nn.Module):
    def __init__(self, model: PreTrainedModel, structure: pytree.TreeSpec) -> None:
        super().__init__()
        self.model, self.structure = model, structure

    def forward(self, input_ids: Tensor, reset: Tensor, flat: list[Tensor]) -> tuple[Tensor, ...]:
        cache = DynamicCache()
        for index, state in enumerate(pytree.tree_unflatten(flat, self.structure)):
            state_layer(cache, index).state = state
        logits = self.model(input_ids, reset=reset, **{CACHE: cache}).logits
        return logits, *pytree.tree_leaves([state_layer(cache, index).state for index in range(len(cache.layers))])
