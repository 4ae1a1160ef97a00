"""A saved chat is one safetensors file: the cache's tensors, and a JSON description with a checksum in the header."""

import hashlib
import json
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map
from transformers import Cache, PreTrainedModel, PreTrainedTokenizerBase

from kla.models.compat import CACHE
from kla.models.config import check_format
from kla.models.loading import checksum
from kla.output import staged_file

FORMAT_VERSION = 1
_KIND = "kla chat"


def fingerprint(folder: Path, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase) -> str:
    """Of all that a cache depends on: the weights as they were saved, the configuration, and the tokenizer."""
    config = json.loads((folder / "config.json").read_text(encoding="utf-8")) | {"transformers_version": None}
    weights = checksum(tensor for _, tensor in sorted(model.state_dict().items()))
    parts = config, weights, tokenizer.get_vocab(), tokenizer.chat_template
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def write(path: Path, description: dict[str, Any], cache: Cache | None) -> None:
    tensors: dict[str, Tensor] = {}
    counts: dict[str, int] = {}
    for index, layer in enumerate([] if cache is None else cache.layers):
        for field, value in vars(layer).items():
            for part, leaf in enumerate(tree_leaves(value)):
                if isinstance(leaf, Tensor):
                    tensors[f"{index}.{field}.{part}"] = leaf.to(
                        "cpu", copy=True, memory_format=torch.contiguous_format
                    )
                elif isinstance(leaf, int):
                    counts[f"{index}.{field}.{part}"] = leaf
    text = json.dumps(description | {"counts": counts})
    header = {"kind": _KIND, "format_version": str(FORMAT_VERSION), "description": text}
    with staged_file(path) as staged:
        try:
            save_file(tensors, staged, header | {"crc32": _checksum(text, tensors)})
        except SafetensorError as error:
            raise OSError(error) from error


def read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not path.is_file():
        raise FileNotFoundError(f"no such file: {path}; give the file that a chat has saved")
    try:
        with safe_open(path, "pt") as file:
            header, tensors = file.metadata() or {}, {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(f"{path} is damaged, or is no saved chat ({error}); restore it, or start a new one") from error
    if header.get("kind") != _KIND:
        raise ValueError(f"{path} is no saved chat; give the file that a chat has saved")
    version = header.get("format_version", "")
    check_format(int(version) if version.isdecimal() else version, FORMAT_VERSION, str(path))
    if header.get("crc32") != _checksum(header.get("description", ""), tensors):
        raise ValueError(f"{path} is damaged: its checksum does not match; restore it, or start a new chat")
    return json.loads(header["description"]), tensors


@torch.no_grad()
def restore_cache(model: PreTrainedModel, tensors: dict[str, Tensor], counts: dict[str, int]) -> Cache | None:
    """The model builds a cache, and the file only fills in its numbers. So the file names no class."""
    if not tensors:
        return None
    cache = model(torch.zeros(1, 1, dtype=torch.long, device=model.device), use_cache=True)[CACHE]
    for index, layer in enumerate(cache.layers):
        for field, value in vars(layer).items():
            names = (f"{index}.{field}.{part}" for part in range(len(tree_leaves(value))))

            def saved(leaf: object, names: Any = names) -> object:
                name = next(names)
                return tensors[name].to(leaf) if isinstance(leaf, Tensor) else counts.get(name, leaf)

            vars(layer)[field] = tree_map(saved, value)
    return cache


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    layout = json.dumps([text, [(name, str(t.dtype), t.shape) for name, t in sorted(tensors.items())]])
    described = torch.frombuffer(bytearray(layout.encode()), dtype=torch.uint8)
    return checksum([described, *(tensors[name] for name in sorted(tensors))])
