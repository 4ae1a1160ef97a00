"""An adapter that was trained on a swapped model carries that model's filters, and loads on no other model."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from kla.layers.multihead import is_swapped
from kla.plugins.wrapping import around
from kla.storage import Format

_CONFIG, _FILE = "adapter_config.json", "kalman.safetensors"
FORMAT = Format("set of filters", 1, "restore it, or save the adapter again")
# This follows the adapter's type on disk, so a process that has not imported kla stops at it, and shows it.
_MARK = "this adapter needs Kalman attention: import kla before you load it"
LOADING = "check that an adapter meets the swapped model that it was trained on"


def extend_peft_models(module: ModuleType) -> None:
    around(module.PeftConfig.__base__, "from_json_file", _read, "read the configuration of a swapped model's adapter")
    around(module.PeftModel, "save_pretrained", _save, "save a swapped model's filters with its adapter")
    around(module.PeftModel, "load_adapter", load_adapter, LOADING)


def _read(original: Callable[..., dict[str, Any]], *args: Any, **kwargs: Any) -> dict[str, Any]:
    config = original(*args, **kwargs)
    config.pop(_MARK, None)  # earlier releases saved it as a key
    if isinstance(config.get("peft_type"), str):
        config["peft_type"] = config["peft_type"].removesuffix(f" ({_MARK})")
    return config


def _filters(model: nn.Module) -> dict[str, nn.Module]:
    """By names that do not depend on the adapter's wrappers."""
    base = model.get_base_model() if hasattr(model, "get_base_model") else model  # type: ignore[operator]
    return {
        _plain(name): layer.heads
        for name, layer in base.named_modules()
        if "heads" in layer._modules and is_swapped(layer)
    }


def _plain(name: str) -> str:
    return name.replace(".base_layer", "")


def _tensors(filters: dict[str, nn.Module]) -> dict[str, Tensor]:
    named = nn.ModuleList(filters.values()).state_dict(keep_vars=True).items()
    return {_plain(name): t for name, t in named if not re.search("lora_|modules_to_save", name) and not t.is_meta}


def _describe(filters: dict[str, nn.Module]) -> dict[str, str]:
    return {name: heads.extra_repr() or "window=0" for name, heads in filters.items()}


def _save(original: Callable[..., Any], model: Any, save_directory: str, *args: Any, **kwargs: Any) -> Any:
    result = original(model, save_directory, *args, **kwargs)
    if kwargs.get("is_main_process", True):
        for name in model.peft_config:
            save_filters(model, Path(save_directory, "" if name == "default" else name))
    return result


def save_filters(model: nn.Module, folder: Path) -> None:
    if (folder / _CONFIG).is_file() and (filters := _filters(model)):
        whole = {name: t for name, t in _tensors(filters).items() if not hasattr(t, "placements")}
        FORMAT.write(folder / _FILE, _describe(filters), whole)
        config = json.loads((folder / _CONFIG).read_text(encoding="utf-8"))
        config["peft_type"] = f"{config['peft_type'].partition(' ')[0]} ({_MARK})"
        (folder / _CONFIG).write_text(json.dumps(config, indent=2, sort_keys=True), encoding="utf-8")


def load_adapter(original: Callable[..., Any], model: nn.Module, *args: Any, **kwargs: Any) -> Any:
    result = original(model, *args, **kwargs)
    source = args[0] if args else kwargs.get("model_id", kwargs.get("peft_model_id"))
    options = kwargs | (kwargs.get("adapter_kwargs") or {})
    if source is not None and (path := _filters_file(str(source), options.get("subfolder") or "", options)):
        _load_filters(model, path, source)
    return result


def _filters_file(source: str, subfolder: str, options: dict[str, Any]) -> Path | None:
    """The configuration is on the disk by now, so another model's adapter costs no request."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    where: dict[str, Any] = {name: options.get(name) for name in ("cache_dir", "revision")}
    config: object = Path(source, subfolder, _CONFIG)
    if not Path(source).is_dir():
        config = try_to_load_from_cache(source, Path(subfolder, _CONFIG).as_posix(), **where)
    if (
        not isinstance(config, (str, Path))
        or not Path(config).is_file()
        or _MARK.encode() not in Path(config).read_bytes()
    ):
        return None
    if Path(source).is_dir():
        return Path(source, subfolder, _FILE)
    return Path(hf_hub_download(source, _FILE, subfolder=subfolder, token=options.get("token"), **where))


@torch.no_grad()
def _load_filters(model: nn.Module, path: Path, source: object) -> None:
    filters, (layers, saved) = _filters(model), FORMAT.read(path)
    if layers != _describe(filters):
        name, sizes = next(iter(layers.items()))
        raise ValueError(
            f"the adapter {source} was trained on a model with {len(layers)} swapped layers, "
            f"such as {name} ({sizes}), and this model differs. Load the converted folder, or swap the base "
            "model with kla.replace_attention in the same way, and call PeftModel.from_pretrained(model, adapter)"
        )
    for name, tensor in _tensors(filters).items():
        if name in saved:
            tensor.copy_(saved[name])
