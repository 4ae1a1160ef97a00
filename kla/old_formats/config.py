"""The configs that `kla train` saved in formats 1 and 2."""

from typing import Any

_SAVED_KEYS = {"seed_everything", "checkpoint_every", "trainer", "model", "data", "task"}


def old_defaults(config: dict[str, Any]) -> list[str]:
    """The options that such a run had no choice of. Format 1 had no version, but a saved config has every key."""
    is_old = config.get("format_version", 1 if config.keys() >= _SAVED_KEYS else 3) < 3
    return ["--model.optimizer=adamw", "--model.schedule=cosine"] if is_old else []
