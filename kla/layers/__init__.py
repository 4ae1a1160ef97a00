"""The `nn.Module`s."""

from kla.layers.attention import KalmanLinearAttention, LayerOutput, LayerState
from kla.layers.cache import LayerCache
from kla.layers.multihead import KalmanMultiheadAttention
from kla.layers.statespace import KalmanStateSpace
from kla.ops.innovations import Innovations

__all__ = [
    "Innovations",
    "KalmanLinearAttention",
    "KalmanMultiheadAttention",
    "KalmanStateSpace",
    "LayerCache",
    "LayerOutput",
    "LayerState",
]
