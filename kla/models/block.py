"""A block of the language model: a mixer and a gated MLP."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn
from transformers.modeling_layers import GradientCheckpointingLayer

from kla.layers import KalmanLinearAttention, LayerCache
from kla.layers.decoding import is_one_token, step_weights
from kla.layers.softmax import SoftmaxAttention
from kla.models.config import KLAConfig
from kla.models.readout import SOFTMAX
from kla.ops import decode


class Block(GradientCheckpointingLayer):
    def __init__(self, config: KLAConfig, index: int) -> None:
        super().__init__()
        width, hidden, mixer = config.hidden_size, config.intermediate_size or 0, config.layer_mixers[index]
        self.index, self.kind, self.backend = index, mixer, config.backend
        self.mixer_norm = nn.LayerNorm(width, bias=False)
        self.mixer: KalmanLinearAttention | SoftmaxAttention
        shared = config.num_key_value_heads
        if mixer in SOFTMAX:
            window = config.sliding_window if mixer == "window" else None
            self.mixer = SoftmaxAttention(
                width, config.softmax_heads, config.backend, shared, config.rope_theta, window
            )
        else:
            names = "d_state", "expand", "num_heads", "conv_size", "selective", "backend"
            options = {name: getattr(config, name) for name in names}
            options["num_key_value_heads"] = shared if mixer == "full" else None
            options["rotate"] = "steady" if mixer == "steady" else config.rotate and mixer == "full"
            self.mixer = KalmanLinearAttention(width, covariance="full" if mixer == "steady" else mixer, **options)
        self.mlp_norm = nn.LayerNorm(width, bias=False)
        self.up_proj = nn.Linear(width, 2 * hidden, bias=False)
        self.down_proj = nn.Linear(hidden, width, bias=False)

    def forward(
        self, x: Tensor, mask: Tensor | None, reset: Tensor | None, cache: LayerCache | None = None, **options: Any
    ) -> Tensor:
        x = x + self.mixer(self.mixer_norm(x), mask, reset, cache=cache, **options)
        return x + self.mlp(x)

    def mlp(self, x: Tensor) -> Tensor:
        if weights := is_one_token(x) and step_weights([(n, self._modules[n]) for n in decode.MLP], self.backend, x):
            return decode.gated_mlp(x, weights, self.mlp_norm.eps)  # one kernel does all that follows
        gate, value = self.up_proj(self.mlp_norm(x)).chunk(2, -1)
        return self.down_proj(F.silu(gate) * value)
