"""The `nn.Module`s."""

from kla.layers import softmax  # noqa: F401 (so that torch.load knows its state)
from kla.layers.attention import KalmanLinearAttention, LayerOutput, LayerState
from kla.layers.multihead import KalmanMultiheadAttention

__all__ = ["KalmanLinearAttention", "KalmanMultiheadAttention", "LayerOutput", "LayerState"]
