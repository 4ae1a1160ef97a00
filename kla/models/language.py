"""The language model, as transformers classes. One model serves every mixer."""

from functools import wraps
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from transformers import (
    AutoConfig,
    AutoModel,
    AutoModelForCausalLM,
    AutoModelForSequenceClassification,
    GenerationMixin,
    PreTrainedModel,
)
from transformers.cache_utils import Cache, DynamicCache
from transformers.modeling_layers import GenericForSequenceClassification
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
from transformers.utils.generic import can_return_tuple

from kla.layers.decoding import project
from kla.layers.initialisation import reset_unloaded
from kla.models.arguments import LOSS, check_others, chosen_states, kept_tokens
from kla.models.block import Block
from kla.models.cache import StateCache, state_layer
from kla.models.compat import CACHE, either_cache_name
from kla.models.config import KLAConfig
from kla.models.masks import read_tokens
from kla.models.readout import SOFTMAX, KLACausalLMOutput, KLAModelOutput, Readout, check_readout, mean_of_softmax
from kla.models.rollback import rolling_back
from kla.models.variance import generate_with_variances


class KLAPreTrainedModel(PreTrainedModel):
    config: KLAConfig
    base_model_prefix = "model"
    supports_gradient_checkpointing = True
    _supports_sdpa = True
    _skip_keys_device_placement = [CACHE]  # noqa: RUF012
    _no_split_modules = ["Block"]  # noqa: RUF012

    def _init_weights(self, module: nn.Module) -> None:
        reset_unloaded(module)
        super()._init_weights(module)

    def get_correct_attn_implementation(self, requested_attention: str | None, *args: Any, **kwargs: Any) -> str:
        if requested_attention not in (None, "sdpa", "eager"):
            raise ValueError(
                f"attn_implementation must be 'sdpa' or 'eager' for this model, got {requested_attention!r}; "
                "'sdpa' runs flash attention where torch has it"
            )
        return requested_attention or "sdpa"


class KLAModel(KLAPreTrainedModel):
    """The embedding and the blocks."""

    def __init__(self, config: KLAConfig) -> None:
        super().__init__(config)
        config.check()  # from_pretrained may have changed it since it was made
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
        output_hidden_states: bool | int | list[int] | None = None,
        output_variance: bool = False,
        readout_samples: int = 0,
        **kwargs: Any,
    ) -> KLAModelOutput:
        """A new document starts where `reset` [B, T] is true, and wherever transformers' own arguments say so.

        With `output_variance` or `readout_samples`, the result has the `variance` of the last layer's filter.
        With `output_variance` it also has the `variances` of all layers. That of a softmax layer is None.
        """
        check_readout(readout_samples, self.config.layer_mixers, output_variance)
        if (input_ids is None) == (inputs_embeds is None):
            raise ValueError("pass either input_ids or inputs_embeds")
        x = self.embed_tokens(input_ids) if inputs_embeds is None else inputs_embeds
        if use_cache is None:  # a traced graph can return tensors only
            traced = torch.compiler.is_exporting() or torch.jit.is_tracing()
            use_cache = self.config.use_cache and not self.training and not traced
        if use_cache and cache is None:
            cache = StateCache()
        elif type(cache) is DynamicCache:  # as `generate` makes it
            cache.__class__ = StateCache
        caches = [None if cache is None else state_layer(cache, index) for index in range(len(self.layers))]
        past = 0 if caches[0] is None else caches[0].length
        check_others(self.config, kwargs, past, x.shape[1])
        info = read_tokens(x.shape[:2], past, attention_mask, position_ids, reset, kwargs)
        if caches[0] is not None:
            caches[0].check_and_count(info)

        hidden_states, variances, samples = [], [], None
        for block, layer_cache in zip(self.layers, caches, strict=True):
            draws = readout_samples if block.index == len(caches) - 1 else 0
            options: dict[str, Any] = {}
            if block.kind in SOFTMAX:
                options = {"positions": position_ids, "eager": self.config._attn_implementation == "eager"}
            elif draws or output_variance:
                options = {"readout": Readout(draws, output_variance and torch.is_grad_enabled())}
            hidden_states.append(x)
            x = block(x, info.mask, info.reset, cache=layer_cache, **options)
            variances.append(options["readout"].var if "readout" in options else None)
        x = self.norm(x)
        if readout_samples:
            x, samples = x[0], x[1:]
        wanted = self.config.output_hidden_states if output_hidden_states is None else output_hidden_states
        return KLAModelOutput(
            x,
            cache,
            chosen_states([*hidden_states, x], wanted),  # type: ignore[arg-type]
            variance=variances[-1],
            samples=samples,
            variances=tuple(variances) if output_variance else None,
        )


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
        logits_to_keep: int | Tensor = 0,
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
            logits = mean_of_softmax(self.lm_head, kept_tokens(out.samples, logits_to_keep))
        else:
            logits = project(self.lm_head, kept_tokens(out.last_hidden_state, logits_to_keep), self.config.backend)
        loss, for_loss = None, {name: kwargs[name] for name in LOSS if kwargs.get(name) is not None}
        if labels is not None or "shift_labels" in for_loss:
            loss = self.loss_function(logits=logits, labels=labels, vocab_size=self.config.vocab_size, **for_loss)
        others = {"variance": out.variance, "variances": out.variances, "samples": out.samples}
        return KLACausalLMOutput(loss, logits, out.get(CACHE), out.hidden_states, **others)

    @wraps(GenerationMixin.generate, assigned=["__doc__"])
    def generate(self, *args: Any, **kwargs: Any) -> Any:
        with rolling_back(self, args, kwargs):
            return generate_with_variances(self, super().generate, *args, **kwargs)


class KLAForSequenceClassification(GenericForSequenceClassification, KLAPreTrainedModel):
    """`KLAModel` with a linear head on the last token that is not padding."""


AutoConfig.register(KLAConfig.model_type, KLAConfig, exist_ok=True)
AutoModel.register(KLAConfig, KLAModel, exist_ok=True)
AutoModelForCausalLM.register(KLAConfig, KLAForCausalLM, exist_ok=True)
MODEL_FOR_CAUSAL_LM_MAPPING_NAMES[KLAConfig.model_type] = KLAForCausalLM.__name__  # Trainer shifts labels by this list
AutoModelForSequenceClassification.register(KLAConfig, KLAForSequenceClassification, exist_ok=True)
# `transformers serve` asks the package for a class by its name. A process can hold several copies of that lazy module.
for _class in (KLAModel, KLAForCausalLM, KLAForSequenceClassification):
    setattr(type(transformers), _class.__name__, _class)
