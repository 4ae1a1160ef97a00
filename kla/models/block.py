"""A block of the language model: a mixer and a gated MLP."""

import torch.nn.functional as F
from torch import Tensor, nn
from transformers.cache_utils import Cache
from transformers.modeling_layers import GradientCheckpointingLayer

from kla.layers import KalmanLinearAttention
from kla.layers.cache import LayerCache
from kla.layers.decoding import is_one_token, step_weights
from kla.layers.softmax import SoftmaxAttention
from kla.models.cache import state_layer
from kla.models.config import KLAConfig
from kla.models.readout import with_samples
from kla.ops import step
from kla.ops.modes import can_fuse

_FUSED = "mixer_norm", "mlp_norm", "up_proj", "down_proj"


class Block(GradientCheckpointingLayer):
    def __init__(self, config: KLAConfig, index: int) -> None:
        super().__init__()
        width, hidden, mixer = config.hidden_size, config.intermediate_size or 0, config.layer_mixers[index]
        self.index, self.kind, self.backend = index, mixer, config.backend
        self.mixer_norm = nn.LayerNorm(width, bias=False)
        self.mixer: KalmanLinearAttention | SoftmaxAttention
        if mixer == "softmax":
            self.mixer = SoftmaxAttention(width, config.softmax_heads, config.backend)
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
        **softmax_options: Tensor | bool | None,
    ) -> Tensor | tuple[Tensor, Tensor | None]:
        """With `samples`, return the filter's variance too. Above 0, the output is stacked on that many draws."""
        memory = None if cache is None else state_layer(cache, self.index)
        layer_cache = LayerCache(None if memory is None else memory.state, with_var=samples is not None)
        options = softmax_options if self.kind == "softmax" else {}
        weights = is_one_token(x) and step_weights([(name, self._modules[name]) for name in _FUSED], self.backend, x)
        normed = step.layer_norm(x, weights["mixer_norm"], self.mixer_norm.eps) if weights else self.mixer_norm(x)
        mixed = self.mixer(normed, mask, reset, _carry=layer_cache, **options)
        if layer_cache.var is not None and samples:
            mixed = with_samples(mixed, layer_cache.var, samples)
        if memory is not None:
            memory.advance(layer_cache.state, x.shape[1])
        if weights and mixed.shape == x.shape and can_fuse(self.backend, mixed):
            x = step.gated_mlp(x, mixed, weights, self.mlp_norm.eps)
        else:
            x = x + mixed
            gate, value = self.up_proj(self.mlp_norm(x)).chunk(2, -1)
            x = x + self.down_proj(F.silu(gate) * value)
        return x if samples is None else (x, layer_cache.var)
