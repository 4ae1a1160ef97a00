"""Kalman Linear Attention: an attention layer that is a Kalman filter."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kla import ops, plugins
from kla.belief import Belief
from kla.convert.swap.replace import replace_attention
from kla.layers import KalmanLinearAttention, KalmanMultiheadAttention, KalmanStateSpace

if TYPE_CHECKING:
    from kla import kalman
    from kla.chat.chat import Chat
    from kla.forecast.forecaster import Forecaster
    from kla.models.config import KLAConfig
    from kla.models.language import KLAForCausalLM, KLAModel
    from kla.sequences.estimators import SequenceClassifier, SequenceImputer, SequenceRegressor

__version__ = "0.3.0"
__all__ = [
    "Belief",
    "Chat",
    "Forecaster",
    "KLAConfig",
    "KLAForCausalLM",
    "KLAModel",
    "KalmanLinearAttention",
    "KalmanMultiheadAttention",
    "KalmanStateSpace",
    "SequenceClassifier",
    "SequenceImputer",
    "SequenceRegressor",
    "kalman",
    "ops",
    "replace_attention",
]

# These load at first use: their dependencies take seconds to import.
_LAZY = {
    "Chat": "kla.chat.chat",
    "Forecaster": "kla.forecast.forecaster",
    "KLAConfig": "kla.models.language",
    "KLAForCausalLM": "kla.models.language",
    "KLAModel": "kla.models.language",
    "SequenceClassifier": "kla.sequences.estimators",
    "SequenceImputer": "kla.sequences.estimators",
    "SequenceRegressor": "kla.sequences.estimators",
}


def __getattr__(name: str) -> Any:
    if name == "kalman":
        return import_module("kla.kalman")
    if name not in _LAZY:
        raise AttributeError(f"module 'kla' has no attribute {name!r}")
    try:
        return getattr(import_module(_LAZY[name]), name)
    except ModuleNotFoundError as error:
        advice = "`pip install .` in kla's checkout installs all that it needs"
        raise ModuleNotFoundError(f"kla.{name} lacks a package ({error}); {advice}", name=error.name) from error


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


plugins.install()
