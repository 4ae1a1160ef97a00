"""Wrap a method of another library, once. If that library has renamed it, only our own models are refused."""

from collections.abc import Callable
from functools import wraps
from inspect import getattr_static
from typing import Any

from torch import nn


def around(owner: type, name: str, wrapper: Callable[..., Any], feature: str, near: str = "__init__") -> None:
    """From now on, `owner.name(...)` calls `wrapper(original, ...)`.

    If there is no such method, `feature` is lost. Then the method `near` refuses a model of ours.
    """

    def refuse(original: Callable[..., Any], *args: object, **kwargs: object) -> Any:
        if any(map(_is_ours, (*args, *kwargs.values()))):
            library = owner.__module__.split(".")[0]
            raise RuntimeError(
                f"this version of {library} has no {owner.__name__}.{name}, so kla cannot {feature}; "
                f"upgrade kalman-linear-attention, or install an older {library}"
            )
        return original(*args, **kwargs)

    if hasattr(owner, name):
        _wrap(owner, name, wrapper, feature)
    else:
        _wrap(owner, near if hasattr(owner, near) else "__init__", refuse, feature)


def _wrap(owner: type, name: str, wrapper: Callable[..., Any], feature: str) -> None:
    method = getattr_static(owner, name)
    original = getattr(method, "__func__", method)
    if feature in (features := getattr(original, "kla_features", ())):
        return

    @wraps(original)
    def wrapped(*args: object, **kwargs: object) -> Any:
        return wrapper(original, *args, **kwargs)

    vars(wrapped)["kla_features"] = *features, feature
    setattr(owner, name, type(method)(wrapped) if isinstance(method, (classmethod, staticmethod)) else wrapped)


def _is_ours(thing: object) -> bool:
    """A module with one of our layers, or a configuration of such a model."""
    if isinstance(thing, nn.Module):
        return "_modules" in vars(thing) and any(type(part).__module__.startswith("kla.") for part in thing.modules())
    fields = thing if isinstance(thing, dict) else getattr(thing, "__dict__", {})
    return "kalman" in fields or type(thing).__module__.startswith("kla.")
