"""`--init-from`: the model that a run starts from, and the options that follow from it."""

from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from transformers import PreTrainedModel

from kla.models.loading import load_model, model_folder, position_limit
from kla.models.tokenizer import load_tokenizer
from kla.training.language import ARCHITECTURE


class Start:
    def __init__(self, folder: str | Path) -> None:
        self.folder = model_folder(folder).resolve()
        self.model, self.tokenizer = load_model(self.folder)

    def defaults(self) -> dict[str, Any]:
        """Rates that keep what the model knows. Other families were trained by AdamW, and on longer texts."""
        if self.model.config.model_type == "kla":
            return {"model.lr": 2e-3, "data.seq_len": self.model.config.trained_length or 128}
        recipe = {"model.lr": 1e-4, "model.optimizer": "adamw", "model.betas": (0.9, 0.95), "data.batch_size": 1}
        return recipe | {"data.seq_len": min(1024, position_limit(self.model) or 1024)}

    def check(self, given: Namespace, config: Namespace) -> None:
        """Refuse what the user has `given`, if it contradicts the model."""
        if config.task is not None:
            raise ValueError("--init-from brings a tokenizer, and a task has none; train on --data.source")
        for name in ARCHITECTURE:
            wanted = given.get(f"model.{name}")
            is_given = wanted is not None or (name == "rope_theta" and f"model.{name}" in given)  # null is a choice
            if is_given and wanted not in (values := _spellings(self.model, name)):
                found = f"has {values[0]}" if values[0] is not None else "does not set that"
                raise ValueError(f"model.{name} is {wanted}, but the model in {self.folder} {found}; leave it out")
        if config.model.backend != "auto" and self.model.config.model_type != "kla":
            raise ValueError("--model.backend is for models from kla train; leave it out")
        if config.data.seq_len > (limit := position_limit(self.model) or config.data.seq_len):
            raise ValueError(f"this model has {limit} positions; set --data.seq_len to at most that")
        name = given.get("data.tokenizer")
        if name is not None and load_tokenizer(str(name)).get_vocab() != self.tokenizer.get_vocab():
            raise ValueError(f"the tokenizer {name} is not that of the model in {self.folder}; leave it out")


def _spellings(model: PreTrainedModel, name: str) -> list[object]:
    """The values of an option that describe this model."""
    config = model.config.get_text_config()
    if name == "num_heads":
        return [getattr(config, name, None) or getattr(config, "num_attention_heads", None)]
    if config.model_type == "kla" and name == "mixers":
        mixers = config.layer_mixers
        return [config.mixers, mixers, mixers[0] if len(set(mixers)) == 1 else mixers]
    if config.model_type == "kla" and name == "rotate" and config.rotate == ("full" in config.layer_mixers):
        return [config.rotate, "if_full"]
    return [getattr(config, name, None)]
