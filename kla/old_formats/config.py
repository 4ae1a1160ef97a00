"""The configs that `kla train` and the language model saved in their formats 1 and 2."""

from collections.abc import Iterable
from typing import Any

# What a checkpoint's model had, if its header does not say.
UNCHOSEN = {"rotate": False, "sliding_window": None, "num_key_value_heads": None, "rope_theta": 10_000.0}
_SAVED_KEYS = {"seed_everything", "checkpoint_every", "trainer", "model", "data", "task"}


def old_defaults(config: dict[str, Any]) -> list[str]:
    """The options that such a run had no choice of. Format 1 had no version, but a saved config has every key."""
    is_old = config.get("format_version", 1 if config.keys() >= _SAVED_KEYS else 3) < 3
    return ["--model.optimizer=adamw", "--model.schedule=cosine"] if is_old else []


def without_ignored(config: dict[str, Any], others: Iterable[str]) -> dict[str, Any]:
    """A saved model's config could hold a machine's backend, and options of a Llama that had no effect."""
    ignored = {"backend"} if "transformers_version" in config else set()
    if ignored and config.get("format_version", 1) in (1, 2):
        ignored |= {"sliding_window", "num_key_value_heads", "rope_theta", *others}
    return {name: value for name, value in config.items() if name not in ignored}
