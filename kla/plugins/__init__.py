"""Make transformers and PEFT aware of our models, as soon as they load and without importing them.

Whatever they let us register is registered. For the rest, a few of their methods are wrapped, and each wrapper passes
straight through for a model that holds nothing of ours.
"""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

# Once the module on the left has loaded, the function on the right is called with it.
_PLUGINS = {
    "transformers.configuration_utils": "folders.extend_configs",
    "transformers.models.auto.configuration_auto": "folders.register_config",
    "transformers.modeling_utils": "models.extend_models",
    "transformers.trainer": "models.extend_trainer",
    "peft.utils.constants": "peft.add_default_targets",
    "peft.tuners.lora.model": "peft.extend_lora",
    "peft.peft_model": "adapters.extend_peft_models",
}


def install() -> None:
    """A second call, as from `importlib.reload`, changes nothing."""
    if not any(type(finder).__module__ == __name__ for finder in sys.meta_path):
        sys.meta_path.insert(0, _Watcher())
        for name in [name for name in _PLUGINS if name in sys.modules]:
            _apply(sys.modules[name])


def _apply(module: ModuleType) -> None:
    file, function = _PLUGINS[module.__name__].split(".")
    try:
        getattr(import_module(f"{__name__}.{file}"), function)(module)
    except Exception as error:  # our neighbour's import must not fail because of us
        warnings.warn(f"kla cannot extend this version of {module.__name__} ({error!r})", stacklevel=2)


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
