"""The exact filter behind the constructor and call of `nn.MultiheadAttention`."""

import warnings

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from kla.belief import Belief
from kla.layers.attention import projected_var, reset_children
from kla.layers.decoding import is_one_token, step_weights
from kla.layers.filters import Factory, HeadFilter, upcast
from kla.layers.inputs import TokenInfo
from kla.layers.masks import causal_or_empty, key_weights, refuse_learned
from kla.layers.window import Layout, SoftmaxOptions, Tokens, WindowAttention, WindowState, check_window
from kla.old_formats.window import Format2Window
from kla.ops import ScanOutput, decode
from kla.ops.decode import Pair
from kla.ops.dispatch import check_backend
from kla.ops.inputs import check_shape
from kla.ops.runtime.modes import can_read, require
from kla.sizes import check_sizes

_NEEDS_ORDER = (
    "a window is for causal self-attention; pass a causal attn_mask or is_causal=True, or give this layer no window"
)
_WEIGHT_HOOKS = BasePruningMethod, SpectralNorm, WeightNorm
PROJECTIONS = ("in_proj_weight", "q_proj_weight", "k_proj_weight", "v_proj_weight", "in_proj_bias", "out_proj")


def is_swapped(attention: nn.Module) -> bool:
    """Whether this is the drop-in, or a transformers layer that has been given a filter."""
    return isinstance(getattr(attention, "heads", None), (HeadFilter, WindowAttention, Format2Window))


def take_projections(attention: nn.Module, source: nn.Module) -> None:
    for name in PROJECTIONS:
        setattr(attention, name, getattr(source, name))


class KalmanMultiheadAttention(nn.Module):
    """A drop-in for `nn.MultiheadAttention`, linear in length. It loads that module's `state_dict`.

    Causal attention is the filter. Unmasked attention conditions on all keys at once, and ignores their order.
    `dropout` drops a key's value for all queries of a head, that is, a column of the attention matrix.

    With a `window`, causal attention is softmax over that many recent tokens, the first 4, and `keep` older ones.
    A filter sums up the rest. Until a token leaves the window, it equals softmax.
    """

    # torch's transformer layers run their own softmax on the weights of any module that sets this.
    _qkv_same_embed_dim = False
    _trained_causally = _warned = False

    def __init__(
        self,
        embed_dim: int,
        num_heads: int,
        dropout: float = 0.0,
        bias: bool = True,
        add_bias_kv: bool = False,
        add_zero_attn: bool = False,
        kdim: int | None = None,
        vdim: int | None = None,
        batch_first: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        backend: str = "auto",
        window: int = 0,
        keep: int = 0,
    ) -> None:
        super().__init__()
        check_sizes(embed_dim=embed_dim, num_heads=num_heads, kdim=kdim, vdim=vdim)
        check_backend(backend)
        check_window(window, keep)
        if embed_dim % num_heads:
            raise ValueError(f"num_heads must divide embed_dim = {embed_dim}, got {num_heads}")
        if add_bias_kv or add_zero_attn:
            raise ValueError(
                "add_bias_kv and add_zero_attn give softmax a place for its spare weight; a filter's weights need not "
                "sum to one, and its prior plays that part. Leave both False"
            )
        self.embed_dim, self.kdim, self.vdim = embed_dim, kdim or embed_dim, vdim or embed_dim
        self.num_heads, self.head_dim = num_heads, embed_dim // num_heads
        self.dropout, self.batch_first, self.backend = dropout, batch_first, backend
        factory = Factory(device=device, dtype=dtype)
        take_projections(self, nn.MultiheadAttention(embed_dim, num_heads, bias=bias, kdim=kdim, vdim=vdim, **factory))
        self.window, self.keep = window, keep
        self.heads: nn.Module
        if window:
            sizes = self.kdim, num_heads, self.head_dim, self.head_dim
            self.heads = WindowAttention(Layout(window, (keep,) * num_heads), *sizes, self.out_proj.weight)
        else:
            self.heads = HeadFilter(self.kdim, num_heads, **factory)

    in_proj_weight: Tensor | None
    q_proj_weight: Tensor
    k_proj_weight: Tensor
    v_proj_weight: Tensor
    in_proj_bias: Tensor | None
    out_proj: nn.Linear

    def reset_parameters(self) -> None:
        reset_children(self)
        self.reset_own_parameters()

    def reset_own_parameters(self) -> None:
        for parameter in (*self.parameters(recurse=False), self.out_proj.bias):
            if parameter is not None:
                (nn.init.xavier_uniform_ if parameter.ndim == 2 else nn.init.zeros_)(parameter)

    def _save_to_state_dict(self, destination: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._trained_causally and hasattr(destination, "_metadata"):  # there it needs no key of its own
            destination._metadata[prefix[:-1]]["trained_causally"] = True

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, notes: dict[str, bool], *args: object
    ) -> None:
        self._trained_causally = notes.get("trained_causally", self._trained_causally)
        if f"{prefix}heads.judge_in.weight" in state_dict and isinstance(self.heads, WindowAttention):
            _use_format2(self)
        own = self.heads.state_dict(prefix=f"{prefix}heads.")
        if not own.keys() & state_dict.keys():  # softmax's weights: the filter keeps its own
            state_dict.update(own)
        super()._load_from_state_dict(state_dict, prefix, notes, *args)

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = False,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        """As `nn.MultiheadAttention`, but `need_weights` is off by default, since that matrix is quadratic in length.

        The weights are exact: the output is their product with the values. They may be negative.
        """
        if query.is_nested:
            if need_weights or key_padding_mask is not None or attn_mask is not None:
                raise ValueError("need_weights and masks need padded tensors, not nested ones")
            return self._nested(query, key, value, is_causal), None
        tokens = self._batched(query, key, value, key_padding_mask)
        (batch, queries), keys, flag = tokens[0].shape[:2], tokens[1].shape[1], None
        if attn_mask is not None:
            flag = causal_or_empty(attn_mask, batch * self.num_heads, queries, keys)
            if self.window and not can_read(flag):
                require(flag, _NEEDS_ORDER)
                is_causal = True
            if is_causal or queries != keys or can_read(flag):
                is_causal, flag = is_causal or (queries == keys and bool(flag)), None
        self._note_use(is_causal, unmasked=attn_mask is None and not is_causal and keys > 1)
        out, weights = self._attend(*tokens, None, is_causal, need_weights)
        mixed = out.mean
        if flag is not None:  # only the device knows which of the two the mask is; is_causal=True would tell us
            out, causal_weights = self._attend(*tokens, None, True, need_weights)
            mixed = torch.where(flag, out.mean, mixed)
            weights = None if weights is None or causal_weights is None else torch.where(flag, causal_weights, weights)
        if weights is not None:
            weights = weights.mean(1) if average_attn_weights else weights
            weights = weights if query.ndim == 3 else weights[0]
        return self._like(query, self.out_proj(mixed.flatten(2))), weights

    def _note_use(self, causal: bool, unmasked: bool) -> None:
        if torch.compiler.is_compiling():
            return
        if causal and (self.training or torch.is_grad_enabled()):
            self._trained_causally = True
        elif unmasked and self._trained_causally and not self._warned:
            self._warned = True
            warnings.warn(
                "this KalmanMultiheadAttention was trained with a causal mask, and is now called with no mask. Unlike "
                "softmax, it then gives another output at the last position too; pass the mask, or is_causal=True",
                stacklevel=2,
            )

    def filter(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        state: Belief | WindowState | None = None,
        key_padding_mask: Tensor | None = None,
        is_causal: bool = True,
    ) -> ScanOutput:
        """The output, its variance (of the same shape), and the state, which you pass back to decode."""
        if state is not None and not is_causal:
            raise ValueError("only causal attention goes on from a state; pass all keys at once")
        tokens = self._batched(query, key, value, key_padding_mask)
        self._note_use(is_causal, unmasked=False)
        for hook in self._forward_pre_hooks.values():  # these compute a weight before each call, and this is one
            if isinstance(hook, _WEIGHT_HOOKS):
                hook(self, ())
        if isinstance(state, Belief) and (weights := self._fused_weights(*tokens, state)):
            mean, var, belief = decode.attention(*tokens[:3], state, weights)
            return ScanOutput(self._like(query, mean), self._like(query, var), belief)
        out, _ = self._attend(*tokens, state, is_causal, False, with_var=True)
        mean = self.out_proj(out.mean.flatten(2))
        var = projected_var(self.out_proj, out.var.repeat_interleave(self.head_dim, -1))
        return ScanOutput(self._like(query, mean), self._like(query, var), out.state)

    def _fused_weights(
        self, query: Tensor, key: Tensor, value: Tensor, weight: Tensor | None, state: Belief
    ) -> dict[str, Pair] | None:
        """What the fused step needs, if this call is one that it serves."""
        if not (is_one_token(query) and is_one_token(key)) or weight is not None or (self.training and self.dropout):
            return None
        own = dict(zip(("q_proj", "k_proj", "v_proj"), self._projections(), strict=True))
        tensors = [t for pair in own.values() for t in pair if t is not None]
        weights = step_weights(self._modules.items(), self.backend, query, key, value, *state, *tensors)
        return weights and weights | own

    def _attend(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        weight: Tensor | None,
        state: Belief | WindowState | None,
        causal: bool,
        need_weights: bool,
        with_var: bool = False,
    ) -> tuple[ScanOutput, Tensor | None]:
        if causal and query.shape[1] != key.shape[1]:
            raise ValueError(
                f"causal attention needs one key for each query, got {key.shape[1]} and {query.shape[1]}; "
                "to decode, call filter with the new tokens and the last state"
            )
        if weight is not None:
            key, value = (torch.where(weight[..., None] > 0, t, 0) for t in (key, value))
        q, k, v = (
            F.linear(x, *projection).unflatten(-1, (self.num_heads, self.head_dim))
            for x, projection in zip((query, key, value), self._projections(), strict=True)
        )
        if self.window:
            if not causal:
                raise ValueError(_NEEDS_ORDER)
            if need_weights:
                raise ValueError("with a window, the output is no weighted sum of the values; pass need_weights=False")
            tokens = Tokens(key, q.transpose(1, 2), k.transpose(1, 2), v.transpose(1, 2))
            return self._attend_with_window(tokens, weight, state, with_var), None
        if need_weights:  # the output is linear in the values, so values that are one-hot in time give the weights
            one_hot = torch.eye(v.shape[1], dtype=v.dtype, device=v.device)[:, None]
            v = torch.cat([v, one_hot.expand(*v.shape[:3], -1)], -1)
        if self.training and self.dropout:
            v = v * F.dropout(v.new_ones(*v.shape[:3], 1), self.dropout)

        # No time passes at a hidden key, and its query still reads the belief.
        info = TokenInfo() if weight is None else TokenInfo(observed=weight, dt=weight > 0)
        out = self.heads(key, q, k, v, state, info, self.backend, causal, with_var, with_state=with_var)
        weights = out.mean[..., self.head_dim :].transpose(1, 2) if need_weights else None
        return out._replace(mean=out.mean[..., : self.head_dim]) if need_weights else out, weights

    def _attend_with_window(self, tokens: Tokens, weight: Tensor | None, state: object, with_var: bool) -> ScanOutput:
        if weight is not None:
            refuse_learned("key_padding_mask", weight)
            require((weight == 0) | (weight == 1), "with a window, key_padding_mask can hide a key, but not reweigh it")
        options = SoftmaxOptions(self.head_dim**-0.5, dropout=self.dropout if self.training else 0.0)
        info = TokenInfo(None if weight is None else weight > 0)
        return ScanOutput(*self.heads(tokens, options, state, info, with_var))

    def _projections(self) -> list[tuple[Tensor, Tensor | None]]:
        """The weight and the bias of q, k and v."""
        joint, bias = self.in_proj_weight, self.in_proj_bias
        matrices = (self.q_proj_weight, self.k_proj_weight, self.v_proj_weight) if joint is None else joint.chunk(3)
        return list(zip(matrices, (None,) * 3 if bias is None else bias.chunk(3), strict=True))

    def _batched(
        self, query: Tensor, key: Tensor, value: Tensor, key_padding_mask: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """Check the inputs and put the batch first. The mask becomes a weight for each key."""
        sizes = {"E": self.embed_dim, "K": self.kdim, "V": self.vdim}
        lead = "{}" if query.ndim == 2 else "B{}" if self.batch_first else "{}B"
        for name, tensor, (length, width) in (("query", query, "LE"), ("key", key, "SK"), ("value", value, "SV")):
            check_shape(name, tensor, lead.format(length) + width, sizes)
        if query.ndim == 2:
            query, key, value = query[None], key[None], value[None]
        elif not self.batch_first:
            query, key, value = (t.transpose(0, 1) for t in (query, key, value))
        if key_padding_mask is None:
            return query, key, value, None
        shape = key.shape[:2] if "B" in sizes else key.shape[1:2]
        return query, key, value, key_weights(key_padding_mask, shape, upcast(key[:0]).dtype).view(key.shape[:2])

    def _like(self, query: Tensor, out: Tensor) -> Tensor:
        return out[0] if query.ndim == 2 else out if self.batch_first else out.transpose(0, 1)

    def _nested(self, query: Tensor, key: Tensor, value: Tensor, is_causal: bool) -> Tensor:
        """In inference, `nn.TransformerEncoder` may turn a padded batch into a nested tensor."""
        rows = zip(query.unbind(), key.unbind(), value.unbind(), strict=True)
        return torch.nested.as_nested_tensor([self(*row, is_causal=is_causal)[0] for row in rows], layout=query.layout)


def from_multihead(
    old: nn.MultiheadAttention, window: int, keep: int, format2: bool = False
) -> KalmanMultiheadAttention:
    """The drop-in for `old`, which shares its projections."""
    hooks = (hook for name, hook in vars(old).items() if name.endswith("_hooks"))
    if type(old).forward is not nn.MultiheadAttention.forward or "forward" in vars(old):
        raise ValueError(f"{type(old).__name__} has its own forward, which a swap would lose; leave it out of `layers`")
    if any(hooks) or parametrize.is_parametrized(old):
        raise ValueError(
            f"this {type(old).__name__} has hooks, pruning or parametrizations, which a swap would lose; "
            "swap first and add them afterwards, or leave it out of `layers`"
        )
    like, extras = old.out_proj.weight, (old.in_proj_bias is not None, old.bias_k is not None, old.add_zero_attn)
    sizes, rest = (old.embed_dim, old.num_heads, old.dropout), (old.kdim, old.vdim, old.batch_first)
    new = KalmanMultiheadAttention(*sizes, *extras, *rest, like.device, like.dtype, window=window, keep=keep)
    take_projections(new, old)
    if format2:
        _use_format2(new)
    return new.train(old.training)


def _use_format2(layer: KalmanMultiheadAttention) -> None:
    sizes = layer.num_heads, layer.num_heads, layer.head_dim, layer.head_dim
    layer.heads = Format2Window(layer.window, layer.keep, *sizes, layer.out_proj.weight)
