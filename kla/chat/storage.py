"""A saved chat holds the numbers of its cache, and a fingerprint of the model that they belong to."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map
from transformers import Cache, PreTrainedModel, PreTrainedTokenizerBase

from kla.models.compat import CACHE
from kla.models.loading import checksum
from kla.storage import Description, Format

FORMAT = Format("chat", 1, "restore it, or start a new chat", private=True)


def fingerprint(folder: Path, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase) -> str:
    """Of all that a cache depends on: the weights as they were saved, the configuration, and the tokenizer."""
    config = json.loads((folder / "config.json").read_text(encoding="utf-8")) | {"transformers_version": None}
    weights = checksum(tensor for _, tensor in sorted(model.state_dict().items()))
    parts = config, weights, tokenizer.get_vocab(), tokenizer.chat_template
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def write(path: Path, description: Description, cache: Cache | None, seen: str | None) -> str:
    tensors: dict[str, Tensor] = {}
    counts: dict[str, int] = {}
    for index, layer in enumerate([] if cache is None else cache.layers):
        for field, value in vars(layer).items():
            for part, leaf in enumerate(tree_leaves(value)):
                if isinstance(leaf, Tensor):
                    tensors[f"{index}.{field}.{part}"] = leaf
                elif isinstance(leaf, int):
                    counts[f"{index}.{field}.{part}"] = leaf
    return FORMAT.write(path, description | {"counts": counts}, tensors, seen)


@torch.no_grad()
def restore_cache(model: PreTrainedModel, tensors: dict[str, Tensor], counts: dict[str, int]) -> Cache | None:
    """The model builds a cache, and the file only fills in its numbers. So the file names no class."""
    if not tensors:
        return None
    cache = model(torch.zeros(1, 1, dtype=torch.long, device=model.device), use_cache=True)[CACHE]
    for index, layer in enumerate(cache.layers):
        for field, value in vars(layer).items():
            names = (f"{index}.{field}.{part}" for part in range(len(tree_leaves(value))))

            def saved(leaf: object, names: Iterator[str] = names) -> object:
                name = next(names)
                return tensors[name].to(leaf) if isinstance(leaf, Tensor) else counts.get(name, leaf)

            vars(layer)[field] = tree_map(saved, value)
    return cache
