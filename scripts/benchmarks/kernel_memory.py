"""Count the bytes that a float32 layer of width 512 keeps for the backward pass, besides its weights."""

import torch
from torch import Tensor

from kla import KalmanLinearAttention

WIDTH, TOKENS = 512, 512


def kept_bytes(covariance: str, backend: str) -> float:
    """For each token."""
    layer, sizes = KalmanLinearAttention(WIDTH, covariance=covariance, backend=backend), {}

    def pack(tensor: Tensor) -> Tensor:
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        layer(torch.randn(1, TOKENS, WIDTH, requires_grad=True))
    weights = {weight.data_ptr() for weight in layer.parameters()}
    return sum(size for address, size in sizes.items() if address not in weights) / TOKENS


def main() -> None:
    print("| layer | cpu | torch |\n|---|---|---|")
    for covariance in ("diagonal", "full"):
        fused, plain = kept_bytes(covariance, "cpu"), kept_bytes(covariance, "torch")
        print(f"| {covariance} | {fused:,.0f} | {plain:,.0f} ({plain / fused:.2f}×) |")


if __name__ == "__main__":
    main()
