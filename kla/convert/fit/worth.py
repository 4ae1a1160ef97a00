"""Learn which tokens are worth keeping, from the model's own second reading of a text.

The model reads a passage, and then its spans in shuffled order. A token is worth the largest share of the residual
stream that a later query takes from it, weighted by how much the second reading lowers that query's loss (after KVzip,
arXiv 2505.23416). Least squares on the layer's input predicts the logarithm of that worth (after KVzap, 2601.07891).
"""

from contextlib import ExitStack

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import PreTrainedModel

from kla.convert.swap.families import output_projection, sizes
from kla.convert.swap.interface import empty_like_weights
from kla.convert.swap.stand_ins import StandIn, standing_in
from kla.layers.filters import upcast
from kla.layers.window import SoftmaxOptions
from kla.layers.window.softmax import causal_mask, softmax_weights

PASSAGE, SPAN = 512, 16  # tokens
RIDGE = 500.0  # the prior's weight, in tokens
BASE_GAIN = 0.3  # nats that a query counts for even if the second reading does not help it
LEAST_WORTH = 1e-4
STORED_TOKENS = 8192  # whose scores set the budgets
_QUERIES = 128  # at a time, so that their weights stay in the processor's cache


class _Reader(StandIn):
    """Attends as the original does, and notes what each query takes from the passage's tokens."""

    passage: slice  # the first reading's tokens
    residual: Tensor | None = None  # [T]: the size of the residual stream

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        size, like, project = sizes(layer), empty_like_weights(layer), output_projection(layer)
        basis = torch.eye(size.heads * size.value + 1, size.heads * size.value, dtype=like.dtype, device=like.device)
        columns = upcast(basis if project is None else project(basis))
        columns = (columns[:-1] - columns[-1]).view(size.kv_heads, -1, size.value, columns.shape[1])
        self.metric = columns @ columns.mT  # measures a value by what it adds to the residual stream
        self.gram = columns.new_zeros(size.width + 1, size.width + size.kv_heads + 1)  # of (1, x) with (1, x, target)
        self.inputs: list[Tensor] = []

    def note_residual(self, block: nn.Module, args: tuple) -> None:
        if args and args[0].ndim == 3:
            self.residual = upcast(args[0][0]).norm(dim=1)

    def attend(self, x: Tensor, q: Tensor, k: Tensor, v: Tensor, options: SoftmaxOptions) -> Tensor:
        (H, T), passage = k.shape[1:3], self.passage
        q, k, v = q[0].unflatten(0, (H, -1)), k[0, :, None], upcast(v[0, :, None])
        size = ((v[:, :, passage] @ self.metric) * v[:, :, passage]).sum(3).clamp(min=0).sqrt()[:, :, None]
        if options.sink_logit is not None:
            options = options._replace(sink_logit=options.sink_logit.view(H, -1, 1, 1))
        attn_mask, outputs = causal_mask(T, options.sliding_window, q.device), []
        taken = size.new_zeros(H, T, size.shape[3])
        for first in range(0, T, _QUERIES):
            stop = first + _QUERIES
            weights = softmax_weights(q[:, :, first:stop], k[:, :, :stop], attn_mask[first:stop, :stop], options)
            outputs.append(weights @ v[:, :, :stop])
            seen = weights[..., passage]
            taken[:, first:stop, : seen.shape[3]] = (seen * size[..., : seen.shape[3]]).amax(1)
        residual = upcast(x[0]).norm(dim=1) if self.residual is None else self.residual
        self.taken = taken.div_(residual[:, None].clamp(min=1e-6)).tril_(-1 - passage.start - self.near)
        self.x = upcast(x[0, passage])
        return torch.cat(outputs, 2).flatten(0, 1)[None].to(q.dtype)

    @property
    def near(self) -> int:
        """A window serves the queries that are this close."""
        return (self.passage.stop - self.passage.start) // 8

    def learn(self, gain: Tensor) -> None:
        """`gain` holds, for each query of the second reading, the nats that it has gained over the first."""
        again = (self.taken[:, -len(gain) :] * (gain[:, None] + BASE_GAIN)).amax(1)
        worth = again + self.taken[:, : self.passage.stop].amax(1)
        x = self.x[self.near :]  # the first tokens have little context, and serve as sinks
        rows = torch.cat([torch.ones_like(x[:, :1]), x, (worth.T[self.near :] + LEAST_WORTH).log()], 1)
        self.gram += rows[:, : len(self.gram)].T @ rows
        if len(x) * len(self.inputs) < STORED_TOKENS:
            self.inputs.append(x.to("cpu", torch.bfloat16))
        del self.taken, self.x

    def solve(self) -> Tensor:
        """The bias and then the weights, [1 + width, H]."""
        gram, targets = self.gram.cpu().double().tensor_split([len(self.gram)], 1)
        squares = gram.diagonal() / gram[0, 0]
        spread = (squares - (gram[0] / gram[0, 0]).square()).clamp(min=0)
        return torch.linalg.solve(
            gram + torch.diag(RIDGE * spread + 1e-5 * squares * gram[0, 0] * (spread > 0) + 1e-6), targets
        ).float()


class SecondReading:
    @torch.no_grad()
    def __init__(self, model: PreTrainedModel, layers: list[nn.Module]) -> None:
        self.model, self.layers, self.readers = model, layers, [_Reader(layer) for layer in layers]
        parents = {child: parent for parent in model.modules() for child in parent.children()}
        self.blocks = [parents[layer] for layer in layers]

    @torch.no_grad()
    def read(self, before: Tensor, passage: Tensor, between: Tensor) -> None:
        """The three are ids. `before` and `between` are what a chat template puts before the two readings."""
        spans = torch.arange(len(passage)).split(max(1, min(SPAN, len(passage) // 4)))
        order = torch.cat([spans[i] for i in torch.randperm(len(spans))])
        ids = torch.cat([before, passage, between, passage[order]]).to(self.model.device)
        with standing_in(self.layers, self.readers), ExitStack() as hooks:
            for reader, block in zip(self.readers, self.blocks, strict=True):
                reader.passage = slice(len(before), len(before) + len(passage))
                hooks.enter_context(block.register_forward_pre_hook(reader.note_residual))
            logits = self.model(ids[None], use_cache=False).logits[0]
        loss = F.pad(F.cross_entropy(upcast(logits[:-1]), ids[1:], reduction="none"), (1, 0))
        if not loss.isfinite().all():
            raise ValueError(f"the model itself predicts NaN in {self.model.dtype}; save it in a wider dtype")
        gain = (loss[len(before) + order] - loss[-len(passage) :]).clamp(min=0)
        for reader in self.readers:
            reader.learn(F.pad(gain[1:], (0, 1)))  # a query gains on the token after it

    def solve(self) -> tuple[list[Tensor], list[Tensor]]:
        """For each layer, the bias and the weights [1 + width, H], and the scores [H, T] of what it read."""
        fitted = [reader.solve() for reader in self.readers]
        pairs = zip(self.readers, fitted, strict=True)
        return fitted, [(torch.cat(reader.inputs).float() @ w[1:] + w[0]).T for reader, w in pairs]
