"""The language model, as transformers classes. One model serves every mixer."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import (
    AutoConfig,
    AutoModel,
    AutoModelForCausalLM,
    AutoModelForSequenceClassification,
    GenerationMixin,
    PreTrainedModel,
)
from transformers import initialization as init
from transformers.cache_utils import Cache, DynamicCache
from transformers.modeling_layers import GenericForSequenceClassification, GradientCheckpointingLayer
from transformers.utils.generic import can_return_tuple

from kla.layers import KalmanLinearAttention
from kla.layers.attention import open_gate
from kla.layers.carry import Carry
from kla.layers.conv import ShortConv
from kla.layers.filters import Dynamics, FullFilter
from kla.layers.softmax import SoftmaxAttention
from kla.models.cache import state_layer
from kla.models.compat import CACHE, either_cache_name
from kla.models.config import KLAConfig
from kla.models.readout import KLACausalLMOutput, KLAModelOutput, check_readout, mean_of_softmax, with_samples


class Block(GradientCheckpointingLayer):
    def __init__(self, config: KLAConfig, index: int) -> None:
        super().__init__()
        width, hidden, mixer = config.hidden_size, config.intermediate_size or 0, config.layer_mixers[index]
        self.index = index
        self.mixer_norm = nn.LayerNorm(width, bias=False)
        self.mixer: KalmanLinearAttention | SoftmaxAttention
        if mixer == "softmax":
            self.mixer = SoftmaxAttention(width, config.num_heads or max(1, width // 32))
        else:
            names = "d_state", "expand", "num_heads", "conv_size", "selective", "backend"
            self.mixer = KalmanLinearAttention(width, covariance=mixer, **{n: getattr(config, n) for n in names})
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
    ) -> Any:
        """With `samples`, return the output stacked on that many draws of it, and the filter's variance."""
        memory = None if cache is None else state_layer(cache, self.index)
        carry = Carry(None if memory is None else memory.state, with_var=samples is not None)
        mixed = self.mixer(self.mixer_norm(x), mask, reset, _carry=carry)
        if carry.var is not None and samples is not None:
            mixed = with_samples(mixed, carry.var, samples)
        if memory is not None:
            memory.advance(carry.state, x.shape[1])
        x = x + mixed
        gate, value = self.up_proj(self.mlp_norm(x)).chunk(2, -1)
        x = x + self.down_proj(F.silu(gate) * value)
        return x if samples is None else (x, carry.var)


class KLAPreTrainedModel(PreTrainedModel):
    config: KLAConfig
    base_model_prefix = "model"
    supports_gradient_checkpointing = True
    _no_split_modules = ["Block"]  # noqa: RUF012

    @torch.no_grad()
    def _init_weights(self, module: nn.Module) -> None:
        """Only through `init` and `torch.nn.init`, which leave loaded weights alone."""
        if isinstance(module, Dynamics):
            init.copy_(module.log_rate, module.initial_log_rate())
            init.zeros_(module.log_stationary_var)
        elif isinstance(module, KalmanLinearAttention):
            open_gate(module)
        elif isinstance(module, FullFilter):
            init.copy_(module.k_proj.weight, module.q_proj.weight)
        elif isinstance(module, ShortConv):
            module.reset_parameters()
        else:
            super()._init_weights(module)


class KLAModel(KLAPreTrainedModel):
    """The embedding and the blocks."""

    def __init__(self, config: KLAConfig) -> None:
        super().__init__(config)
        self.embed_tokens = nn.Embedding(config.vocab_size, config.hidden_size)
        self.layers = nn.ModuleList(Block(config, index) for index in range(config.num_hidden_layers))
        self.norm = nn.LayerNorm(config.hidden_size, bias=False)
        self.post_init()

    @either_cache_name
    @can_return_tuple
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        cache: Cache | None = None,
        inputs_embeds: Tensor | None = None,
        use_cache: bool | None = None,
        reset: Tensor | None = None,
        output_hidden_states: bool | None = None,
        output_variance: bool = False,
        readout_samples: int = 0,
        **kwargs: Any,
    ) -> KLAModelOutput:
        """A new document starts where `reset` [B, T] is true, or else where `position_ids` is 0.

        With `output_variance` or `readout_samples`, the result has the `variance` of the last layer's filter.
        """
        check_readout(readout_samples, self.config.layer_mixers[-1], output_variance)
        if (input_ids is None) == (inputs_embeds is None):
            raise ValueError("pass either input_ids or inputs_embeds")
        x = self.embed_tokens(input_ids) if inputs_embeds is None else inputs_embeds
        if use_cache is None:
            use_cache = self.config.use_cache and not self.training
        if use_cache and cache is None:
            cache = DynamicCache()
        # With a cache, the mask covers the past too.
        mask = None if attention_mask is None else attention_mask[:, attention_mask.shape[1] - x.shape[1] :] != 0
        if reset is None and position_ids is not None:
            reset = (position_ids == 0).expand(x.shape[:2])

        hidden_states, variance, samples = [], None, None
        reset = None if reset is None else reset.bool()
        for index, block in enumerate(self.layers, 1):
            hidden_states.append(x)
            if index == len(self.layers) and (output_variance or readout_samples):
                x, variance = block(x, mask, reset, cache=cache, samples=readout_samples)
            else:
                x = block(x, mask, reset, cache=cache)
        x = self.norm(x)
        if variance is not None:
            x, samples = x[0], x[1:] if readout_samples else None
        wanted = self.config.output_hidden_states if output_hidden_states is None else output_hidden_states
        return KLAModelOutput(x, cache, (*hidden_states, x) if wanted else None, variance=variance, samples=samples)


class KLAForCausalLM(KLAPreTrainedModel, GenerationMixin):
    """`KLAModel` with a head that predicts the next token."""

    _tied_weights_keys = {"lm_head.weight": "model.embed_tokens.weight"}  # noqa: RUF012

    def __init__(self, config: KLAConfig) -> None:
        super().__init__(config)
        self.model = KLAModel(config)
        self.lm_head = nn.Linear(config.hidden_size, config.vocab_size, bias=False)
        self.post_init()

    @either_cache_name
    @can_return_tuple
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        cache: Cache | None = None,
        inputs_embeds: Tensor | None = None,
        labels: Tensor | None = None,
        use_cache: bool | None = None,
        logits_to_keep: int = 0,
        reset: Tensor | None = None,
        output_variance: bool = False,
        readout_samples: int | None = None,
        **kwargs: Any,
    ) -> KLACausalLMOutput:
        """As in any transformers model, `labels` are shifted here, and -100 is ignored.

        With `readout_samples` (default: the config's), the logits are the log-probabilities of `kla.models.readout`.
        """
        samples = self.config.readout_samples if readout_samples is None else readout_samples
        options = kwargs | {"output_variance": output_variance, "readout_samples": samples}
        out = self.model(input_ids, attention_mask, position_ids, cache, inputs_embeds, use_cache, reset, **options)
        if samples:
            logits = mean_of_softmax(self.lm_head, out.samples[:, :, -logits_to_keep:])
        else:
            logits = self.lm_head(out.last_hidden_state[:, -logits_to_keep:])
        loss = None if labels is None else self.loss_function(logits, labels, self.config.vocab_size, **kwargs)
        return KLACausalLMOutput(loss, logits, out.get(CACHE), out.hidden_states, variance=out.variance)


class KLAForSequenceClassification(GenericForSequenceClassification, KLAPreTrainedModel):
    """`KLAModel` with a linear head on the last token that is not padding."""


AutoConfig.register(KLAConfig.model_type, KLAConfig, exist_ok=True)
AutoModel.register(KLAConfig, KLAModel, exist_ok=True)
AutoModelForCausalLM.register(KLAConfig, KLAForCausalLM, exist_ok=True)
AutoModelForSequenceClassification.register(KLAConfig, KLAForSequenceClassification, exist_ok=True)
