"""The language model as a Lightning module: its loss, its optimiser and its schedule."""

import math
from contextlib import nullcontext
from typing import Any, Literal

import torch
import torch.nn.functional as F
from lightning.fabric.utilities.seed import reset_seed
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from transformers import PreTrainedModel

from kla.data.indexed import Batch, IndexedDataModule
from kla.data.text import TextDataModule
from kla.layers.filters import upcast
from kla.models.compat import recompute_activations
from kla.models.config import ROPE_THETA, KLAConfig
from kla.models.language import KLAForCausalLM
from kla.models.loading import check_causal
from kla.models.readout import seeded
from kla.models.tokenizer import document_marks
from kla.sizes import check_sizes
from kla.training.health import filters, watch_filters
from kla.training.loss import LazyLogits, has_known_head, run_lazily
from kla.training.optimizer import Muon, parameter_groups
from kla.training.schedule import DECAY_FRACTION, Clock, Schedule
from kla.training.strategies import blocks, in_model_order, labels_per_rank, shard

ARCHITECTURE = (
    "mixers", "hidden_size", "num_hidden_layers", "intermediate_size", "num_heads", "d_state", "expand", "conv_size",
    "selective", "rotate", "tie_word_embeddings", "initializer_range", "readout_samples", "sliding_window",
    "num_key_value_heads", "rope_theta",
)  # fmt: skip


class LanguageModule(LightningModule):
    """The model, and how it is optimised.

    Args:
        mixers: diagonal, full, steady, softmax or window, or a list that repeats, such as [diagonal,window].
        hidden_size: the model's width.
        num_hidden_layers: its depth. Default: 4, or the length of the list of mixers.
        intermediate_size: the MLP's width. Default: about 2.5 times hidden_size.
        num_heads: of all but diagonal mixers. Default: heads of width 32, or 4 for steady.
        num_key_value_heads: of full, softmax and window mixers. Default: one for each head.
        sliding_window: the tokens that a window mixer sees.
        rope_theta: the base of the softmax mixers' rotary positions, or null for none.
        d_state: a filter's slots. Default: 16 for diagonal, a head's width for full, 2 for steady.
        expand: a filter's width, in multiples of hidden_size.
        conv_size: the tokens that a filter's encoder sees.
        selective: let each token pace the diagonal dynamics.
        backend: of the scans: auto, cpu, triton, torch or reference.
        tie_word_embeddings: share the embedding with the output head.
        initializer_range: the standard deviation of all first weights. Default: 1.7 / √hidden_size for the embedding,
            and √(0.4 / hidden_size) for the rest.
        readout_samples: if above 0, train and predict by the probabilistic read-out, KLA+, with this many samples.
        lr: the peak learning rate.
        final_lr_ratio: the share of lr at which the schedule ends.
        warmup_steps: of linear warm-up.
        weight_decay: of matrices only, and not of the dynamics.
        betas: AdamW's. The first is also Muon's momentum.
        activation_checkpointing: compute each block again in the backward pass, to save memory.
        compile: compile each block with torch.compile.
        rotate: let each token choose a rotation in every full mixer, so that the model can track a state.
            True needs such a mixer. A config says if_full, so that other mixers can be tried on it.
        label_smoothing: the share of each training label that is spread over the vocabulary. Validation uses none.
        optimizer: muon gives the hidden matrices to Muon and the rest to AdamW.
        schedule: wsd warms up, stays at lr and then decays linearly. cosine decays from the end of the warm-up.
        decay_fraction: the share of the run over which wsd decays.
    """

    def __init__(
        self,
        mixers: str | list[str] = "diagonal",
        hidden_size: int = 128,
        num_hidden_layers: int | None = None,
        intermediate_size: int | None = None,
        num_heads: int | None = None,
        num_key_value_heads: int | None = None,
        sliding_window: int | None = None,
        rope_theta: float | None = ROPE_THETA,
        d_state: int | None = None,
        expand: int = 1,
        conv_size: int = 4,
        selective: bool = False,
        backend: str = "auto",
        tie_word_embeddings: bool = True,
        initializer_range: float | None = None,
        readout_samples: int = 0,
        lr: float = 1e-2,
        final_lr_ratio: float = 0.0,
        warmup_steps: int = 20,
        weight_decay: float = 0.1,
        betas: tuple[float, float] = (0.8, 0.95),
        activation_checkpointing: bool = False,
        compile: bool = False,
        rotate: bool | Literal["if_full"] = False,
        label_smoothing: float = 0.0,
        optimizer: Literal["muon", "adamw"] = "muon",
        schedule: Literal["wsd", "cosine"] = "wsd",
        decay_fraction: float = DECAY_FRACTION,
    ) -> None:
        super().__init__()
        if not all(0 <= beta < 1 for beta in betas):
            raise ValueError(f"betas must be in [0, 1), got {betas}")
        if initializer_range is not None and not 0 < initializer_range < math.inf:
            raise ValueError(f"initializer_range must be positive, got {initializer_range}")
        if not 0 <= label_smoothing < 1:
            raise ValueError(f"label_smoothing must be in [0, 1), got {label_smoothing}")
        if not weight_decay >= 0:
            raise ValueError(f"weight_decay must be at least 0, got {weight_decay}")
        if num_hidden_layers is None:
            num_hidden_layers = 4 if isinstance(mixers, str) else len(mixers)
        if rotate == "if_full":
            rotate = "full" in ([mixers] if isinstance(mixers, str) else mixers)
        check_sizes(hidden_size=hidden_size, num_hidden_layers=num_hidden_layers)
        self.embedding_range = None if initializer_range else 1.7 / math.sqrt(hidden_size)
        initializer_range = initializer_range or math.sqrt(0.4 / hidden_size)  # Nguyen and Salazar, arXiv 1910.05895
        arguments = locals()
        self.architecture = {name: arguments[name] for name in ARCHITECTURE}
        KLAConfig(**self.architecture, backend=backend)  # a bad size is reported before any text is read
        self.backend, self.recompute, self.compiled = backend, activation_checkpointing, compile
        self.schedule = Schedule(schedule, lr, final_lr_ratio, warmup_steps, decay_fraction)
        self.optimizer_name, self.clock = optimizer, Clock()
        self.weight_decay, self.betas, self.label_smoothing = weight_decay, betas, label_smoothing
        self.model: Any = None
        self.is_configured, self.is_random, self.known_head = False, readout_samples > 0, True
        self.decoder: nn.Module | None = None
        self.grad_norm = torch.tensor(math.nan)
        self.health: dict[str, float] = {}
        self.validation: dict[str, float] = {}

    def start_from(self, model: PreTrainedModel, seq_len: int) -> None:
        """Train this model in place of a new one. It is saved in float32 too: half precision would lose small steps."""
        if isinstance(model, KLAForCausalLM):  # the layers take their backend as they are built
            model.config.backend = self.backend
            model.config.trained_length = max(seq_len, model.config.trained_length or 0)
            loaded, model = model, KLAForCausalLM(model.config)
            model.load_state_dict(loaded.state_dict())
            model.generation_config = loaded.generation_config
        self.model, self.architecture, self.is_random = model.float(), {}, True
        for config in (model.config, *(getattr(model.config, name) for name in model.config.sub_configs)):
            if config is not None:
                config.dtype = torch.float32
        check_causal(model.eval())
        self.known_head = has_known_head(model.train())

    def configure_model(self) -> None:
        """Here the data's vocabulary and the devices are known."""
        if self.is_configured:
            return
        self.is_configured = True
        if self.model is None:
            self._build_model()
        # The tokens that end the answers will stop generation.
        if isinstance(data := self.trainer.datamodule, TextDataModule) and (ends := data.turn_ends()):  # type: ignore
            given = self.model.generation_config.eos_token_id
            stops = given if isinstance(given, list) else [] if given is None else [given]
            self.model.generation_config.eos_token_id = [*stops, *sorted(ends - {*stops})]
        if self.recompute:
            recompute_activations(self.model)
        if self.device_mesh is not None:
            shard(self.model, self.device_mesh)
        if self.compiled:
            for block in blocks(self.model):
                block.compile()

    def _build_model(self) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        options: dict[str, Any] = self.architecture | {"vocab_size": data.vocab_size, "backend": self.backend}
        options["trained_length"] = getattr(data, "seq_len", None)
        if getattr(data, "tokenizer", None) is not None:
            start, end = document_marks(data.tokenizer)
            pad = end if data.tokenizer.pad_token_id is None else data.tokenizer.pad_token_id
            options |= {"bos_token_id": start, "eos_token_id": end, "pad_token_id": pad}
        reset_seed()
        with torch.device("cpu"):  # the same weights on every rank, and with every strategy
            self.model = KLAForCausalLM(KLAConfig(**options))
            if self.embedding_range:  # or the blocks' first outputs would drown the token
                nn.init.normal_(self.model.get_input_embeddings().weight, std=self.embedding_range)
            if hasattr(data, "decoder"):  # a task's own layers, between the blocks and the head
                self.decoder = data.decoder(self.model.config.hidden_size)
        if self.decoder is not None and options["readout_samples"]:
            raise ValueError("this task has a decoder, which the read-out cannot sample; drop --model.readout_samples")
        if self.decoder is not None and self.device_mesh is not None:
            raise ValueError("this task has a decoder, which is not sharded; use --trainer.strategy ddp")

    def forward(self, batch: Batch) -> Tensor:
        """All the logits. Training and validation do without them, unless a subclass overrides this."""
        lazy = self.lazy_logits(batch)
        return upcast(lazy.head(lazy.hidden.flatten(0, 1))).unflatten(0, lazy.hidden.shape[:2])

    def lazy_logits(self, batch: Batch) -> LazyLogits:
        if self.decoder is not None:
            hidden = self.model.base_model(batch["input_ids"], use_cache=False).last_hidden_state
            return LazyLogits.of(self.model.lm_head(self.decoder(hidden)))
        # Samples and dropout depend on the step and the batch alone, so a resumed run draws the same ones.
        seed = (self.global_step << 16) + int(batch["input_ids"].sum()) if self.is_random else None
        with nullcontext() if seed is None else seeded(seed, self.device):
            return run_lazily(self.model, self.known_head, **self.inputs(batch))[0]

    def _scored_logits(self, batch: Batch) -> LazyLogits:
        return self.lazy_logits(batch) if type(self).forward is LanguageModule.forward else LazyLogits.of(self(batch))

    def inputs(self, batch: Batch) -> dict[str, Tensor | bool]:
        inputs = {name: tensor for name, tensor in batch.items() if name != "labels"}
        if "reset" in inputs and not isinstance(self.model, KLAForCausalLM):  # transformers goes by the positions
            reset = inputs.pop("reset")
            positions = torch.arange(reset.shape[1], device=reset.device)
            inputs["position_ids"] = positions - (positions * reset).cummax(1).values
        return inputs | {"use_cache": False}

    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        ends_step = (batch_idx + 1) % self.trainer.accumulate_grad_batches == 0
        if ends_step and self.is_logged(self.global_step + 1) and filters(self.model):
            eager = torch.compiler.set_stance("force_eager") if self.compiled else nullcontext()
            with torch.no_grad(), eager, watch_filters(self.model) as self.health:
                self.model(**self.inputs(batch), logits_to_keep=1)
        total = self._scored_logits(batch).cross_entropy(batch["labels"], self.label_smoothing)
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        count = data.mean_labels(self.global_step) if isinstance(data, IndexedDataModule) else None
        loss = total / labels_per_rank(self.trainer.strategy, batch["labels"], count)
        return {"loss": loss, "batch_loss": loss.detach()}  # Lightning divides the first by the accumulation

    def is_logged(self, step: int) -> bool:
        every = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        return step == self.trainer.max_steps or (every > 0 and step % every == 0)

    def on_validation_epoch_start(self) -> None:
        self._sums: list[Tensor] = []

    def validation_step(self, batch: Batch) -> None:
        by_token = getattr(self.trainer.datamodule, "accuracy_by_token", False)  # type: ignore[attr-defined]
        for logits, labels in self._scored_logits(batch).chunks(batch["labels"]):
            loss = F.cross_entropy(logits, labels, reduction="sum")
            kinds, size = (labels, logits.shape[1]) if by_token else (torch.zeros_like(labels), 1)
            right, asked = kinds[logits.argmax(-1) == labels].bincount(minlength=size), kinds.bincount(minlength=size)
            self._sums.append(torch.cat([loss[None], right, asked]))

    def on_validation_epoch_end(self) -> None:
        """Means over every label of every rank, not over batches."""
        sums = self.trainer.strategy.reduce(torch.stack(self._sums).sum(0), reduce_op="sum")
        right, asked = sums[1:].chunk(2)
        metrics = {"val_loss": sums[0] / asked.sum(), "val_accuracy": (right / asked).nanmean()}
        self.validation = {name: value.item() for name, value in metrics.items()}
        self.trainer.callback_metrics.update(metrics)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        fused = self.trainer.precision != "16-mixed"  # there the fused kernel unscales, which is after the clipping
        head = self.model.get_output_embeddings() if self.optimizer_name == "muon" else None
        return Muon(parameter_groups(self, self.weight_decay, head), self.schedule.lr, self.betas, fused=fused)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.device_mesh is None and (states := checkpoint.get("optimizer_states")):
            states[0] = in_model_order(states[0], self.trainer.optimizers[0], self)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Set at every step, so a resumed run follows its options and not the checkpoint's."""
        previous = optimizer.param_groups[0]["lr"] if self.global_step else 0.0
        rate = self.schedule.rate(self.global_step, self.trainer.max_steps, self.clock, previous)
        for group, decay in zip(optimizer.param_groups, (self.weight_decay, 0.0, self.weight_decay), strict=False):
            group.update(lr=rate, betas=self.betas, weight_decay=decay)

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """Lightning's own refuses a fused optimiser under mixed precision, and does not tell the norm."""
        parameters = [p for group in optimizer.param_groups for p in group["params"]]
        self.grad_norm = nn.utils.get_total_norm([p.grad for p in parameters if p.grad is not None], foreach=None)
        if gradient_clip_val and gradient_clip_algorithm == "value":
            nn.utils.clip_grad_value_(parameters, gradient_clip_val)
        elif gradient_clip_val:
            nn.utils.clip_grads_with_norm_(parameters, gradient_clip_val, self.grad_norm)
