"""Let `import kla` register the models with transformers' Auto classes, without importing transformers.

Every Auto class reads a saved model's configuration first. So it is enough to leave a stand-in for each of ours once
the module of `AutoConfig` has loaded. At its first use, it imports the module that registers the real classes.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_AUTO_CONFIG = "transformers.models.auto.configuration_auto"
_CONFIGS = {
    "kla": ("kla.models.language", "KLAConfig"),
    "kla_gpt2": ("kla.convert.swapped", "KalmanGPT2Config"),
    "kla_llama": ("kla.convert.swapped", "KalmanLlamaConfig"),
}


def register_when_transformers_loads() -> None:
    if _AUTO_CONFIG in sys.modules:
        _register(sys.modules[_AUTO_CONFIG])
    else:
        sys.meta_path.insert(0, _Watcher())


class _StandIn:
    model_type: str

    @classmethod
    def real(cls) -> Any:
        module, name = _CONFIGS[cls.model_type]
        return getattr(import_module(module), name)

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        return cls.real()(*args, **kwargs)

    @classmethod
    def from_dict(cls, *args: Any, **kwargs: Any) -> Any:
        return cls.real().from_dict(*args, **kwargs)


def _register(module: ModuleType) -> None:
    for model_type, (_, name) in _CONFIGS.items():
        module.AutoConfig.register(model_type, type(name, (_StandIn,), {"model_type": model_type}), exist_ok=True)


class _Watcher(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == _AUTO_CONFIG else None
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                _register(module)

            spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec
