"""Make transformers and PEFT aware of our models, as soon as they load and without importing them.

Both key much of their behaviour on a model's class or type, and offer no way to register for all of it. So a few of
their methods are wrapped here. Each wrapper passes straight through for a model that holds nothing of ours.
"""

import sys
from collections.abc import Callable, Sequence
from functools import wraps
from importlib import import_module
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from inspect import getattr_static
from types import ModuleType
from typing import Any

# Once the module on the left has loaded, the function on the right is called with it.
_PLUGINS = {
    "transformers.configuration_utils": "folders.extend_configs",
    "transformers.models.auto.configuration_auto": "folders.register_config",
    "transformers.modeling_utils": "models.extend_models",
    "transformers.generation.utils": "models.extend_generation",
    "transformers.trainer": "models.extend_trainer",
    "peft.utils.constants": "peft.add_default_targets",
    "peft.tuners.lora.model": "peft.extend_lora",
}


def install() -> None:
    sys.meta_path.insert(0, _Watcher())
    for name in [name for name in _PLUGINS if name in sys.modules]:
        _apply(sys.modules[name])


def around(owner: type, name: str, wrapper: Callable[..., Any]) -> None:
    """From now on, `owner.name(...)` calls `wrapper(original, ...)`."""
    method = getattr_static(owner, name)
    original = getattr(method, "__func__", method)

    @wraps(original)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    setattr(owner, name, type(method)(wrapped) if isinstance(method, (classmethod, staticmethod)) else wrapped)


def _apply(module: ModuleType) -> None:
    file, function = _PLUGINS[module.__name__].split(".")
    getattr(import_module(f"{__name__}.{file}"), function)(module)


class _Watcher(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in _PLUGINS else None
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_apply(module: ModuleType) -> None:
                execute(module)
                _apply(module)

            spec.loader.exec_module = execute_and_apply  # type: ignore[method-assign]
        return spec
