"""Cross-entropy over a few tokens at a time, so that the logits of a whole batch never exist.

torch's `linear_cross_entropy` holds all the logits if labels are smoothed, and knows no head but a linear one.
"""

import inspect
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction, once_differentiable
from transformers import PreTrainedModel
from transformers.utils import ModelOutput

from kla.data.tokens import IGNORE
from kla.layers.filters import upcast
from kla.models.readout import mean_of_softmax
from kla.ops.runtime.modes import can_read

# Logits in a chunk. On a CPU, larger blocks come fresh from the system, and their page faults outweigh the sums.
CPU_CHUNK, GPU_CHUNK = 2**22, 2**27


class Head(nn.Module):
    """From hidden states [N, samples, width] to logits [N, vocabulary]. Only KLA+ has more than one sample."""

    def __init__(self, model: PreTrainedModel) -> None:
        super().__init__()
        config = model.config.get_text_config()
        self.linear = model.get_output_embeddings()
        self.scale = (getattr(config, "logit_scale", None) or 1) / (getattr(config, "logits_scaling", None) or 1)
        self.cap = getattr(config, "final_logit_softcapping", None)

    def forward(self, hidden: Tensor) -> Tensor:
        if hidden.shape[1] > 1:
            return mean_of_softmax(self.linear, hidden.transpose(0, 1))
        logits = self.linear(hidden[:, 0])
        if self.scale != 1:
            logits = logits * self.scale
        return (logits / self.cap).tanh() * self.cap if self.cap else logits


class LazyLogits(NamedTuple):
    """The logits of [B, T] tokens, as their hidden states and the head that is still to be applied."""

    hidden: Tensor
    head: nn.Module
    vocab_size: int

    @classmethod
    def of(cls, logits: Tensor) -> "LazyLogits":
        return cls(logits, nn.Identity(), logits.shape[-1])

    @property
    def chunk_size(self) -> int:
        """At least the width: each chunk also makes a gradient as large as the head."""
        budget = CPU_CHUNK if self.hidden.is_cpu else GPU_CHUNK
        return max(budget // self.vocab_size, self.hidden.shape[-1])

    def chunks(self, labels: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The logits and labels of the tokens that have a label."""
        asked = labels != IGNORE
        for hidden, targets in zip(*(t[asked].split(self.chunk_size) for t in (self.hidden, labels)), strict=True):
            yield upcast(self.head(hidden)), targets

    def cross_entropy(self, labels: Tensor, label_smoothing: float = 0.0) -> Tensor:
        """The sum over the tokens that have a label."""

        def loss(hidden: Tensor, targets: Tensor) -> Tensor:
            logits = upcast(self.head(hidden))
            return F.cross_entropy(logits, targets, reduction="sum", label_smoothing=label_smoothing)

        hidden, labels = self.hidden.flatten(0, 1), labels.flatten()
        if len(labels) <= self.chunk_size:
            return loss(hidden, labels)
        if can_read(labels):  # a GPU would have to wait to learn how many are left, so there the loss ignores them
            hidden, labels = hidden[labels != IGNORE], labels[labels != IGNORE]
        weights = [weight for weight in self.head.parameters() if weight.requires_grad and torch.is_grad_enabled()]
        return _SumOverChunks.apply(loss, self.chunk_size, labels, hidden, *weights)


class _SumOverChunks(torch.autograd.Function):
    """Takes each chunk's gradients while its logits are at hand, so nothing is computed twice."""

    @staticmethod
    def forward(
        ctx: BackwardCFunction,
        loss: Callable[[Tensor, Tensor], Tensor],
        size: int,
        labels: Tensor,
        hidden: Tensor,
        *weights: Tensor,
    ) -> Tensor:
        # Nothing that a chunk allocates may outlive it: on a CPU, that would keep its logits' memory from being reused.
        total = hidden.new_zeros((), dtype=torch.promote_types(hidden.dtype, torch.float32))
        if not hidden.requires_grad and not weights:
            for chunk in zip(hidden.split(size), labels.split(size), strict=True):
                total += loss(*chunk)
            return total
        by_token, by_weight = torch.zeros_like(hidden), [torch.zeros_like(weight) for weight in weights]

        def add(part: Tensor, targets: Tensor, part_grad: Tensor) -> None:
            with torch.enable_grad():
                value = loss(part.requires_grad_(), targets)
            grads = torch.autograd.grad(value, [part, *weights])
            for known, more in zip((total, part_grad, *by_weight), (value, *grads), strict=True):
                known += more

        for parts in zip(*(t.split(size) for t in (hidden.detach(), labels, by_token)), strict=True):
            add(*parts)
        ctx.save_for_backward(by_token, *by_weight)
        return total

    @staticmethod
    @once_differentiable
    def backward(ctx: BackwardCFunction, scale: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *(grad * scale for grad in ctx.saved_tensors)  # type: ignore[attr-defined]


def run_lazily(model: PreTrainedModel, known_head: bool, **inputs: object) -> tuple[LazyLogits, ModelOutput]:
    """Call the model, whose head gets to see only the last token. `known_head` is from `has_known_head`.

    Under FSDP the head can still be used afterwards, since the outermost module stays gathered.
    """
    if not known_head:
        output = model(**inputs)
        return LazyLogits.of(output.logits), output
    output = model(**inputs, logits_to_keep=1, output_hidden_states=True)
    hidden = output.hidden_states[-1][None] if output.get("samples") is None else output.samples
    return LazyLogits(hidden.movedim(0, 2), Head(model), output.logits.shape[-1]), output


@torch.no_grad()
def has_known_head(model: PreTrainedModel) -> bool:
    """Whether `Head` gives this model's logits. A family that does more to them gets them whole."""
    if model.config.model_type == "kla":
        return True
    if model.get_output_embeddings() is None or "logits_to_keep" not in inspect.signature(model.forward).parameters:
        return False
    lazy, output = run_lazily(model, True, input_ids=torch.tensor([[0, 1]], device=model.device), use_cache=False)
    if lazy.hidden.shape[-1] != model.get_output_embeddings().weight.shape[-1]:
        return False
    found, expected = lazy.head(lazy.hidden[:, -1]), output["logits"][:, -1]
    return found.shape == expected.shape and torch.allclose(found.float(), expected.float(), rtol=1e-4, atol=1e-6)
