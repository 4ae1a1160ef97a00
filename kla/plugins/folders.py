"""What a saved folder's `config.json` says to a process that has not imported `kla`.

In memory, a swapped model keeps its family's class and model type, so that every library treats it as before. On disk
it gets a type and an architecture of its own, so that nothing can take it for softmax.
"""

import json
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from kla.plugins.wrapping import around

_TYPE, _CLASS = "kla_", "Kalman"
_AUTO_MAP = {"AutoConfig": "import_kla.Config"}
_LOADER = '''"""This model needs the package kalman-linear-attention. After `import kla`, this file is not used."""


class Config:
    @staticmethod
    def register_for_auto_class():
        pass

    @staticmethod
    def from_pretrained(*args, **kwargs):
        try:
            import kla
        except ImportError as error:
            raise ImportError("this model needs `import kla`, from the package kalman-linear-attention") from error
        from transformers import AutoConfig

        return AutoConfig.from_pretrained(*args, **kwargs)
'''
# A family's own class reads any model type. But it stops at a name of a weights file like this one, and shows it.
_NOT_A_FILE = "(this model has Kalman attention: install kalman-linear-attention, and import kla before you load it)"


def extend_configs(module: ModuleType) -> None:
    around(module.PreTrainedConfig, "to_json_file", _write, "mark a saved model as one of its own", "save_pretrained")
    around(module.PreTrainedConfig, "get_config_dict", _read, "read a saved model's configuration", "from_dict")


def _is_swapped(config: object) -> bool:
    return isinstance(config, dict) and (
        isinstance(config.get("kalman"), dict) or any(map(_is_swapped, config.values()))
    )


def _write(original: Callable[..., None], config: Any, json_file_path: str | Path, *args: Any, **kwargs: Any) -> None:
    original(config, json_file_path, *args, **kwargs)
    swapped, path = _is_swapped(config.to_dict()), Path(json_file_path)
    if not swapped and config.model_type != "kla":
        return
    saved = json.loads(path.read_text(encoding="utf-8"))
    if swapped:
        saved |= {
            "model_type": _TYPE + saved.get("model_type", "").removeprefix(_TYPE),
            "transformers_weights": _NOT_A_FILE,
        }
        if saved.get("architectures"):
            saved["architectures"] = [_CLASS + name.removeprefix(_CLASS) for name in saved["architectures"]]
    if not saved.get("auto_map"):  # with trust_remote_code=True, the Auto classes then import kla themselves
        saved["auto_map"] = _AUTO_MAP
        path.with_name("import_kla.py").write_text(_LOADER, encoding="utf-8")
    path.write_text(json.dumps(saved, indent=2, sort_keys=True) + "\n", encoding="utf-8")


def _read(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    saved, unused = original(*args, **kwargs)
    if isinstance(saved, dict) and saved.get("auto_map") == _AUTO_MAP:
        del saved["auto_map"]
    if _is_swapped(saved) and saved.get("model_type", "").startswith(_TYPE):
        saved.pop("transformers_weights", None)
        saved["model_type"] = saved["model_type"].removeprefix(_TYPE)
        if saved.get("architectures"):
            saved["architectures"] = [name.removeprefix(_CLASS) for name in saved["architectures"]]
    return saved, unused


class LazyConfig:
    """A stand-in for the Auto classes. Its first use imports the module that registers the real ones."""

    model_type = "kla"

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        from kla.models import language

        return language.KLAConfig(*args, **kwargs)

    @staticmethod
    def from_dict(*args: Any, **kwargs: Any) -> Any:
        from kla.models import language

        return language.KLAConfig.from_dict(*args, **kwargs)


def register_config(module: ModuleType) -> None:
    module.AutoConfig.register(LazyConfig.model_type, LazyConfig, exist_ok=True)
