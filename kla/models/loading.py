"""Save and load a language model with its tokenizer. No code from the folder ever runs."""

import copy
import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor
from transformers import AutoModelForCausalLM, PreTrainedModel
from transformers import PreTrainedTokenizerBase as Tokenizer
from transformers.utils import logging

from kla.models.tokenizer import PLAIN_CHAT, load_tokenizer
from kla.output import staged_folder


def model_folder(folder: str | os.PathLike[str]) -> Path:
    """A run keeps its model in a folder of its own."""
    path = Path(folder).expanduser()
    if not path.is_dir():
        raise FileNotFoundError(f"no such folder: {path}; give the folder that kla train left")
    if (path / "model").is_dir() and not (path / "config.json").exists():
        path = path / "model"
    if not (path / "config.json").exists():
        raise FileNotFoundError(f"{path} holds no model: it has neither config.json nor model/config.json")
    return path


def load_model(folder: str | Path) -> tuple[PreTrainedModel, Tokenizer]:
    """The model and the tokenizer of a run folder or a transformers folder."""
    path = model_folder(folder)
    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        _check_weights(path / "model.safetensors")
        loaded: Any = AutoModelForCausalLM.from_pretrained(
            path, use_safetensors=True, trust_remote_code=False, output_loading_info=True, ignore_mismatched_sizes=True
        )
    except Exception as error:  # each library that reads a part has its own kinds
        cause = "its weights are damaged: " if isinstance(error, SafetensorError) else ""
        raise ValueError(f"cannot load {path}: {cause}{' '.join(str(error).split())[:300]}") from error
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()
    model, report = loaded
    for kind in ("missing", "unexpected", "mismatched"):
        if keys := sorted(key if isinstance(key, str) else key[0] for key in report[f"{kind}_keys"]):
            raise ValueError(f"the weights in {path} do not fit its config.json: {len(keys)} {kind}, such as {keys[0]}")
    if not any((path / name).exists() for name in ("tokenizer_config.json", "tokenizer.json", "vocab.json")):
        raise FileNotFoundError(f"{path} holds no tokenizer; add the model's own with tokenizer.save_pretrained")
    tokenizer = load_tokenizer(str(path.resolve()))
    if len(tokenizer) > model.config.vocab_size:
        raise ValueError(f"the tokenizer in {path} has {len(tokenizer)} tokens, the model {model.config.vocab_size}")
    return model, tokenizer


def save_model(
    folder: Path,
    model: PreTrainedModel,
    weights: dict[str, Tensor],
    tokenizer: Tokenizer | None,
    overwrite: bool = True,
) -> None:
    """Write a transformers folder, or update it, so that it is whole at every moment.

    `weights` come apart from `model` because a sharded model does not hold them all.
    """
    tied = model.all_tied_weights_keys
    model.config.architectures = [type(model).__name__]
    tensors = {name: weights[name].cpu().contiguous() for name in sorted(weights) if name not in tied}
    if tokenizer is not None and not tokenizer.chat_template and model.config.model_type == "kla":
        tokenizer = copy.copy(tokenizer)
        tokenizer.chat_template = PLAIN_CHAT  # a server needs one
    with staged_folder(folder, overwrite) as stage:
        try:
            for part in (model.config, model.generation_config, tokenizer):
                if part is not None:
                    part.save_pretrained(stage)
            save_file(tensors, stage / "model.safetensors", {"format": "pt", "crc32": checksum(tensors.values())})
        except Exception as error:  # each library has its own kind for a full disk
            raise OSError(error) from error


def checksum(tensors: Iterable[Tensor]) -> str:
    value = 0
    for tensor in tensors:
        value = zlib.crc32(tensor.detach().flatten().contiguous().view(torch.uint8).numpy().data, value)
    return f"{value:08x}"


def _check_weights(path: Path) -> None:
    """safetensors notices a file that is cut short, but not one whose bytes have changed."""
    if path.is_file():
        with safe_open(path, "pt") as file:
            saved = (file.metadata() or {}).get("crc32")
            if saved is not None and saved != checksum(map(file.get_tensor, sorted(file.keys()))):
                raise SafetensorError("the checksum does not match")


@torch.no_grad()
def check_causal(model: PreTrainedModel) -> None:
    """A model that sees the next token would get a loss near 0 without learning anything."""
    if model.config.model_type != "kla":
        texts = torch.tensor([[[3, 4, 5, 6]], [[3, 4, 7, 8]]], device=model.device)
        first, second = (model(ids, use_cache=False).logits[0, :2].float() for ids in texts)
        if (first - second).norm() > torch.finfo(model.dtype).eps ** 0.5 * first.norm():  # experts round by their load
            raise ValueError(
                f"this {model.config.model_type} model sees later tokens, so it cannot predict them; use a causal model"
            )


def position_limit(model: PreTrainedModel) -> int | None:
    """The most tokens that the model can see at once, if there is such a limit."""
    return None if is_endless(model) else getattr(model.config.get_text_config(), "max_position_embeddings", None)


def frequency_switch(model: PreTrainedModel) -> int | None:
    """The length past which the model changes its rotary frequencies for every token, as longrope does."""
    rope = getattr(model.config.get_text_config(), "rope_parameters", None) or {}
    return rope.get("original_max_position_embeddings") if rope.get("rope_type") == "longrope" else None


def is_endless(model: PreTrainedModel) -> bool:
    """Whether this is a converted model with no softmax layer left, whose positions are known to go on without end."""
    return "positions" in getattr(model.config.get_text_config(), "kalman", {})


def pick_device(name: str | None) -> torch.device:
    best = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    try:
        return torch.empty(0, device=name or best).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use the device {name!r}: {str(error).splitlines()[0][:200]}") from error


def to_device(model: PreTrainedModel, device: torch.device) -> PreTrainedModel:
    """On a CPU in float32, since most have no arithmetic for half precision and run it many times slower."""
    return model.to(device, torch.float32) if device.type == "cpu" and model.dtype.itemsize < 4 else model.to(device)
