"""The language model's configuration."""

from typing import Any

from transformers import PreTrainedConfig

from kla.layers.attention import WHY_FULL
from kla.models.readout import check_readout
from kla.ops.dispatch import check_backend
from kla.sizes import check_sizes
from kla.storage import check_format

FORMAT_VERSION = 2  # which adds rotations
MIXERS = ("diagonal", "full", "steady", "softmax")


class KLAConfig(PreTrainedConfig):
    """A stack of pre-norm blocks, each a mixer and a gated MLP.

    Args:
        mixers: "diagonal", "full", "steady" or "softmax", or a list with one of these for each layer. "steady" is the
            full filter with `rotate="steady"`, which stores tokens by their position.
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
        self.check()
        self.format_version = FORMAT_VERSION  # whichever was read, this one is written
        heads = self.softmax_heads
        if kwargs.pop("num_attention_heads", heads) != heads and self.transformers_version is None:  # not from a file
            raise ValueError("this model calls its number of heads num_heads; pass that, not num_attention_heads")
        self.intermediate_size = self.intermediate_size or -(-5 * self.hidden_size // 32) * 16
        super().__post_init__(**kwargs)
        self.num_attention_heads = heads  # PEFT's prompt tuning reads it

    def to_dict(self) -> dict[str, Any]:
        """A backend belongs to the machine, so it is not saved."""
        return {name: value for name, value in super().to_dict().items() if name != "backend"}

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **kwargs: Any) -> Any:
        if "transformers_version" in config_dict:  # saved by an earlier release, perhaps on another machine
            config_dict = {name: value for name, value in config_dict.items() if name != "backend"}
        return super().from_dict(config_dict, **kwargs)

    def check(self) -> None:
        check_format(self.format_version, FORMAT_VERSION, "this model")
        sizes = "vocab_size hidden_size num_hidden_layers intermediate_size num_heads d_state expand conv_size"
        check_sizes(**{name: getattr(self, name) for name in sizes.split()})
        check_backend(self.backend)
        if len(self.layer_mixers) != self.num_hidden_layers or any(m not in MIXERS for m in self.layer_mixers):
            raise ValueError(
                f"mixers must be one of {', '.join(MIXERS)}, or a list of {self.num_hidden_layers} of them "
                f"(num_hidden_layers); got {self.mixers!r}"
            )
        check_readout(self.readout_samples, self.layer_mixers)
        if self.rotate not in (False, True):
            raise ValueError(f"rotate must be True or False, got {self.rotate!r}; a steady turn is mixers='steady'")
        if self.rotate and "full" not in self.layer_mixers:
            why = f": {WHY_FULL}" if "diagonal" in self.layer_mixers else ""
            raise ValueError(f"rotate=True needs a 'full' mixer, but mixers is {self.mixers!r}{why}")

    @property
    def softmax_heads(self) -> int:
        return self.num_heads or max(1, self.hidden_size // 32)

    @property
    def layer_mixers(self) -> list[str]:
        return [self.mixers] * self.num_hidden_layers if isinstance(self.mixers, str) else list(self.mixers)
