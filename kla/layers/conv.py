"""The encoder: a short causal convolution and SiLU, which skips padding and stops at resets."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from kla.layers.inputs import TokenInfo
from kla.ops.block import conv_silu
from kla.ops.inputs import check_shape
from kla.ops.loop import running_max


class ShortConv(nn.Module):
    def __init__(self, width: int, size: int, device: torch.device | str | None, dtype: torch.dtype | None) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(size, width, device=device, dtype=dtype))  # row j weighs lag j
        self.bias = nn.Parameter(torch.empty(width, device=device, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        bound = len(self.weight) ** -0.5
        nn.init.uniform_(self.weight, -bound, bound)
        nn.init.zeros_(self.bias)

    reset_own_parameters = reset_parameters

    def forward(self, x: Tensor, conv_state: Tensor | None, info: TokenInfo, backend: str) -> tuple[Tensor, Tensor]:
        """Encode x [B, T, M], given the inputs before it [B, size − 1, M]. Return the next conv state too."""
        lags, sources = self.weight.shape[0] - 1, None
        if lags and info.ranks is not None:
            conv_state = info.ranks.conv_state(x, _sources(x, lags, info.mask, info.reset, info.observed)[:, -1])
        if conv_state is None:
            conv_state = x.new_zeros(x.shape[0], lags, x.shape[2])
        check_shape("state.window", conv_state, "BKM", {"B": x.shape[0], "K": lags, "M": x.shape[2]})
        if lags and any(flags is not None for flags in (info.mask, info.reset, info.observed)):
            sources = _sources(x, lags, info.mask, info.reset, info.observed)
        return conv_silu(x, conv_state.to(x.dtype), self.weight, self.bias, sources, backend)


def _sources(x: Tensor, lags: int, mask: Tensor | None, reset: Tensor | None, observed: Tensor | None) -> Tensor:
    """[B, T + 1, lags]: the row of [zeros, conv state, x] that each token, and the next to come, reads at each lag."""
    real = x.new_ones(x.shape[:2], dtype=torch.bool) if mask is None else mask
    rows = torch.arange(1 + lags + x.shape[1], device=x.device)
    previous = F.pad(running_max(rows * F.pad(real, (1 + lags, 0), value=True)), (1, 0))
    has_past = real if reset is None else real & ~reset
    previous = previous * F.pad(has_past, (1 + lags, 1), value=True)
    chain = [previous[:, 1 + lags :]]
    for _ in range(lags - 1):
        chain.append(previous.gather(1, chain[-1]))
    if observed is not None:
        visible = F.pad(observed, (1 + lags, 0), value=True)
        chain = [row * visible.gather(1, row) for row in chain]
    return torch.stack(chain, -1)
