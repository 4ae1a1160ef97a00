"""The exact filter in the place of GPT-2's and Llama's attention, around their projections."""

from typing import Any

import torch
from torch import Tensor, nn
from transformers.cache_utils import Cache
from transformers.models.gpt2.modeling_gpt2 import GPT2Attention
from transformers.models.llama.modeling_llama import LlamaAttention, apply_rotary_pos_emb

from kla.layers.filters import HeadFilter, Timing, wide
from kla.models.cache import state_layer
from kla.models.compat import either_cache_name
from kla.ops.block import unit


class SwappedAttention(nn.Module):
    kept: tuple[str, ...]  # the children taken over from the softmax layer

    def __init__(self, old: Any) -> None:
        super().__init__()
        self.layer_idx, self.head_dim, like = old.layer_idx, old.head_dim, next(old.parameters())
        for name in self.kept:
            setattr(self, name, getattr(old, name))
        dtype = like.dtype if like.is_floating_point() else None
        self.heads = HeadFilter(old.config.hidden_size, old.config.num_attention_heads, device=like.device, dtype=dtype)

    def _mix(self, x: Tensor, qkv: list[Tensor], cache: Cache | None, mask: Any, positions: Tensor | None) -> Tensor:
        """q, k and v are [B, T, H, D]."""
        memory = None if cache is None else state_layer(cache, self.layer_idx)
        reset = None if positions is None else (positions == 0).expand(x.shape[:2])
        q, k, v = qkv
        timing, state = Timing(_real_tokens(mask, x), reset), None if memory is None else memory.state
        out = self.heads(x, unit(wide(q), "auto"), unit(wide(k), "auto"), v, state, timing, "auto")
        if memory is not None:
            memory.advance(out.state, x.shape[1])
        return out.mean.flatten(2)


def _real_tokens(mask: Any, x: Tensor) -> Tensor | None:
    """Which new tokens are not padding, from the mask that the model made for softmax."""
    if mask is None:
        return None
    if not isinstance(mask, Tensor):
        raise ValueError("a swapped model cannot read flex attention's masks; load it with attn_implementation='sdpa'")
    if mask.ndim == 2:
        return mask[:, -x.shape[1] :] != 0
    visible = mask[:, 0, :, -x.shape[1] :]
    visible = visible == 0 if visible.is_floating_point() else visible
    if not torch.compiler.is_compiling() and visible.triu(1).any():
        raise ValueError("a swapped layer is causal, but this attention mask shows later tokens")
    return visible.diagonal(0, 1, 2).expand(x.shape[:2])


class KalmanGPT2Attention(SwappedAttention):
    kept = "c_attn", "c_proj", "resid_dropout"
    c_attn: nn.Module
    c_proj: nn.Module
    resid_dropout: nn.Module

    @either_cache_name
    def forward(
        self, hidden_states: Tensor, cache: Cache | None = None, attention_mask: Any = None, **kwargs: Any
    ) -> tuple[Tensor, None]:
        qkv = self.c_attn(hidden_states).unflatten(-1, (-1, self.head_dim)).chunk(3, 2)
        mixed = self._mix(hidden_states, qkv, cache, attention_mask, kwargs.get("position_ids"))
        return self.resid_dropout(self.c_proj(mixed)), None


class KalmanLlamaAttention(SwappedAttention):
    """The query heads of a group share keys and values, and each has a filter of its own."""

    kept = "q_proj", "k_proj", "v_proj", "o_proj"
    o_proj: nn.Module

    @either_cache_name
    def forward(
        self,
        hidden_states: Tensor,
        position_embeddings: tuple[Tensor, Tensor],
        attention_mask: Any = None,
        cache: Cache | None = None,
        **kwargs: Any,
    ) -> tuple[Tensor, None]:
        q, k, v = (getattr(self, name)(hidden_states).unflatten(-1, (-1, self.head_dim)) for name in self.kept[:3])
        q, k = apply_rotary_pos_emb(q, k, *position_embeddings, unsqueeze_dim=2)
        qkv = [q, *(t.repeat_interleave(q.shape[2] // t.shape[2], 2) for t in (k, v))]
        return self.o_proj(self._mix(hidden_states, qkv, cache, attention_mask, kwargs.get("position_ids"))), None


REPLACEMENTS: dict[type, type] = {GPT2Attention: KalmanGPT2Attention, LlamaAttention: KalmanLlamaAttention}
