"""The language model's configuration."""

import math
from itertools import cycle, islice
from numbers import Real
from typing import Any

from transformers import PreTrainedConfig

from kla.layers.attention import WHY_FULL
from kla.models.readout import SOFTMAX, check_readout
from kla.old_formats.config import without_ignored
from kla.ops.dispatch import check_backend
from kla.sizes import check_sizes
from kla.storage import check_format

FORMAT_VERSION = 3  # which adds windows, grouped queries and a choice of positions
MIXERS = ("diagonal", "full", "steady", "softmax", "window")
ROPE_THETA = 10_000.0
# The options of a Llama that this model does not have, each with the value that describes it, if there is one.
_FIXED: dict[str, object] = dict.fromkeys(
    ("head_dim", "layer_types", "rms_norm_eps", "rope_parameters", "rope_scaling")
)
_FIXED |= {"attention_bias": False, "mlp_bias": False, "attention_dropout": 0, "hidden_act": "silu"}
_FIXED |= {"partial_rotary_factor": 1, "pretraining_tp": 1}


class KLAConfig(PreTrainedConfig):
    """A stack of pre-norm blocks, each a mixer and a gated MLP.

    Args:
        mixers: "diagonal", "full", "steady", "softmax" or "window", or a list of them that repeats over the layers.
            "steady" is the full filter with `rotate="steady"`, which stores tokens by their position.
        sliding_window: the tokens that a "window" mixer sees by softmax, the current one included.
        num_key_value_heads: of "full", "softmax" and "window" mixers. Default: one for each head.
        rope_theta: the base of the softmax mixers' rotary positions, or None for no positions.
        intermediate_size: the MLP's width. Default: about 2.5 × `hidden_size`.
        num_heads: of all but "diagonal" mixers. Default: heads of width 32, or of 4 for "steady".
        d_state, expand, conv_size, selective, backend: as in `KalmanLinearAttention`. The backend is not saved.
        rotate: let each token choose a rotation in every "full" mixer, so that the model can track a state.
        readout_samples: if above 0, predict by the probabilistic read-out, KLA+, with this many samples.
        trained_length: the length of the training sequences, if known. It is no limit.
    """

    model_type = "kla"
    keys_to_ignore_at_inference = ["cache", "past_key_values"]  # noqa: RUF012
    auto_map = {}  # type: ignore[var-annotated]  # noqa: RUF012 (TRL reads it)

    vocab_size: int = 257
    hidden_size: int = 128
    num_hidden_layers: int = 4
    mixers: str | list[str] = "diagonal"
    intermediate_size: int | None = None
    num_heads: int | None = None
    num_key_value_heads: int | None = None
    sliding_window: int | None = None
    rope_theta: float | None = ROPE_THETA
    d_state: int | None = None
    expand: int = 1
    conv_size: int = 4
    selective: bool = False
    rotate: bool = False
    backend: str = "auto"
    readout_samples: int = 0
    initializer_range: float = 0.02
    tie_word_embeddings: bool = True
    use_cache: bool = True
    pad_token_id: int | None = None
    bos_token_id: int | None = None
    eos_token_id: int | list[int] | None = None
    trained_length: int | None = None
    format_version: int = 1

    def __post_init__(self, **kwargs: Any) -> None:
        _refuse_fixed(kwargs)
        self.check()
        self.format_version = FORMAT_VERSION  # whichever was read, this one is written
        heads = self.softmax_heads
        if kwargs.pop("num_attention_heads", heads) != heads and self.transformers_version is None:  # not from a file
            raise ValueError("this model calls its number of heads num_heads; pass that, not num_attention_heads")
        self.intermediate_size = self.intermediate_size or -(-5 * self.hidden_size // 32) * 16
        super().__post_init__(**kwargs)
        self.num_attention_heads = heads  # PEFT's prompt tuning reads it

    def to_dict(self) -> dict[str, Any]:
        """A backend belongs to the machine, so it is not saved. PEFT takes a `num_key_value_heads` for a number."""
        unsaved = {"backend"} if self.num_key_value_heads else {"backend", "num_key_value_heads"}
        return {name: value for name, value in super().to_dict().items() if name not in unsaved}

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **kwargs: Any) -> Any:
        return super().from_dict(without_ignored(config_dict, _FIXED), **kwargs)

    def check(self) -> None:
        check_format(self.format_version, FORMAT_VERSION, "this model")
        sizes = "vocab_size hidden_size num_hidden_layers intermediate_size num_heads d_state expand conv_size"
        sizes += " num_key_value_heads sliding_window"
        check_sizes(**{name: getattr(self, name) for name in sizes.split()})
        check_backend(self.backend)
        _refuse_fixed(vars(self))
        pattern = [self.mixers] if isinstance(self.mixers, str) else self.mixers
        if not 0 < len(pattern) <= self.num_hidden_layers or any(mixer not in MIXERS for mixer in pattern):
            raise ValueError(
                f"mixers must be one of {', '.join(MIXERS)}, or a list of up to {self.num_hidden_layers} of them "
                f"(num_hidden_layers); got {self.mixers!r}"
            )
        self._check_attention({*pattern})
        check_readout(self.readout_samples, self.layer_mixers)
        if self.rotate not in (False, True):
            raise ValueError(f"rotate must be True or False, got {self.rotate!r}; a steady turn is mixers='steady'")
        if self.rotate and "full" not in self.layer_mixers:
            why = f": {WHY_FULL}" if "diagonal" in self.layer_mixers else ""
            raise ValueError(f"rotate=True needs a 'full' mixer, but mixers is {self.mixers!r}{why}")

    def _check_attention(self, kinds: set[str]) -> None:
        if ("window" in kinds) != (self.sliding_window is not None):
            raise ValueError(
                f"a 'window' mixer and sliding_window need each other, got {self.mixers!r} and {self.sliding_window}; "
                "set both, as in mixers=['diagonal', 'window'] and sliding_window=128, or neither"
            )
        if self.num_key_value_heads is not None and not kinds & {"full", *SOFTMAX}:
            raise ValueError(f"num_key_value_heads is for full, softmax and window mixers, not {self.mixers!r}")
        if self.rope_theta is not None and not (isinstance(self.rope_theta, Real) and 1 <= self.rope_theta < math.inf):
            raise ValueError(f"rope_theta must be a number of 1 or more, or None; got {self.rope_theta!r}")
        if self.rope_theta not in (None, ROPE_THETA) and not kinds & {*SOFTMAX}:
            raise ValueError(f"rope_theta is for softmax and window mixers, not {self.mixers!r}; leave it out")

    @property
    def softmax_heads(self) -> int:
        return self.num_heads or max(1, self.hidden_size // 32)

    @property
    def layer_mixers(self) -> list[str]:
        return list(
            islice(cycle([self.mixers] if isinstance(self.mixers, str) else self.mixers), self.num_hidden_layers)
        )


def _refuse_fixed(given: dict[str, Any]) -> None:
    for name, value in _FIXED.items():
        if given.get(name) not in (None, value):
            advice = "; its positions go by rope_theta" if name.startswith("rope") else ""
            raise ValueError(f"this model has no option {name}={given[name]!r}, so leave it out{advice}")
