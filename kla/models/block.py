"""A block of the language model, and the fused steps that decode a token through one block or through all."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn
from transformers.cache_utils import Cache
from transformers.modeling_layers import GradientCheckpointingLayer

from kla.layers import KalmanLinearAttention, LayerState
from kla.layers.carry import Carry
from kla.layers.decoding import add_layer, add_linear, add_norm, if_fusable, plain
from kla.layers.softmax import SoftmaxAttention
from kla.models.cache import state_layer
from kla.models.config import KLAConfig
from kla.models.readout import with_samples
from kla.ops.block.program import MLP, Program


class Block(GradientCheckpointingLayer):
    kind = ""  # for blocks that the first release pickled

    def __init__(self, config: KLAConfig, index: int) -> None:
        super().__init__()
        width, hidden, mixer = config.hidden_size, config.intermediate_size or 0, config.layer_mixers[index]
        self.index, self.kind = index, mixer
        self.mixer_norm = nn.LayerNorm(width, bias=False)
        self.mixer: KalmanLinearAttention | SoftmaxAttention
        if mixer == "softmax":
            self.mixer = SoftmaxAttention(width, config.softmax_heads)
        else:
            names = "d_state", "expand", "num_heads", "conv_size", "selective", "backend"
            options = {name: getattr(config, name) for name in names}
            options["rotate"] = "steady" if mixer == "steady" else config.rotate and mixer == "full"
            self.mixer = KalmanLinearAttention(width, covariance="full" if mixer == "steady" else mixer, **options)
        self.mlp_norm = nn.LayerNorm(width, bias=False)
        self.up_proj = nn.Linear(width, 2 * hidden, bias=False)
        self.down_proj = nn.Linear(hidden, width, bias=False)

    def forward(
        self,
        x: Tensor,
        mask: Tensor | None,
        reset: Tensor | None,
        cache: Cache | None = None,
        samples: int | None = None,
        **softmax_options: Any,
    ) -> Any:
        """With `samples`, return the filter's variance too. Above 0, the output is stacked on that many draws."""
        memory = None if cache is None else state_layer(cache, self.index)
        carry = Carry(None if memory is None else memory.state, with_var=samples is not None)
        options = softmax_options if self.kind == "softmax" else {}
        mixed = self.mixer(self.mixer_norm(x), mask, reset, _carry=carry, **options)
        if carry.var is not None and samples:
            mixed = with_samples(mixed, carry.var, samples)
        if memory is not None:
            memory.advance(carry.state, x.shape[1])
        x = x + mixed
        if samples is None and (fused := _mlp_step(self, x)) is not None:
            return fused
        gate, value = self.up_proj(self.mlp_norm(x)).chunk(2, -1)
        x = x + self.down_proj(F.silu(gate) * value)
        return x if samples is None else (x, carry.var)


def _add_mlp(program: Program, block: Block, width: int) -> None:
    add_norm(program, block._modules["mlp_norm"], width)
    program.step(MLP)
    add_linear(program, block._modules["down_proj"], add_linear(program, block._modules["up_proj"], width) // 2, width)


@if_fusable
def _mlp_step(block: Block, x: Tensor) -> Tensor:
    program = Program(x, out := x.contiguous().clone())
    _add_mlp(program, block, x.shape[2])
    program.run()
    return out


@if_fusable
def blocks_step(blocks: nn.ModuleList, x: Tensor, mask: Tensor | None, reset: Tensor | None, cache: Cache) -> Tensor:
    """All blocks in one kernel, if all their mixers are filters. Python then runs once, and not between the blocks."""
    program, width, after = Program(x, out := x.contiguous().clone(), mask, reset), x.shape[2], []
    for block in (plain(block, Block) for block in blocks):
        parts, memory = block._modules, state_layer(cache, block.index)
        add_norm(program, parts["mixer_norm"], width)
        after.append((memory, add_layer(program, plain(parts["mixer"], KalmanLinearAttention), memory.state, width)))
        _add_mlp(program, block, width)
    program.run()
    for memory, state in after:
        memory.advance(LayerState(*state), 1)
    return out
