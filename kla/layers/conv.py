"""The encoder: a short causal convolution and SiLU, which skips padding and stops at resets."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from kla.layers.inputs import TokenInfo
from kla.ops.inputs import check_shape, is_single, previous
from kla.ops.pointwise import conv_silu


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

    def forward(self, x: Tensor, conv_state: Tensor | None, info: TokenInfo) -> tuple[Tensor, Tensor]:
        """Encode x [B, T, M], given the inputs before it [B, size − 1, M]. Return the next conv state too."""
        lags, sources, mask = self.weight.shape[0] - 1, None, info.mask
        has_past = mask if info.reset is None else ~info.reset if mask is None else mask > info.reset
        if lags and info.ranks is not None:
            conv_state = info.ranks.conv_state(x, _sources(x, lags, mask, has_past, info.observed)[:, -1])
        if conv_state is None:
            conv_state = x.new_zeros(x.shape[0], lags, x.shape[2])
        check_shape("state.window", conv_state, "BKM", {"B": x.shape[0], "K": lags, "M": x.shape[2]})
        past = conv_state = conv_state.to(x.dtype)
        if is_single(x) and info.observed is None:  # it sees all of the state or none, which takes fewer launches
            past = past if has_past is None else torch.where(has_past[..., None], past, 0)
        elif lags and (has_past is not None or info.observed is not None):
            sources = _sources(x, lags, mask, has_past, info.observed)
        features, after = conv_silu(x, past, self.weight, self.bias, sources)
        if sources is None and mask is not None and lags:  # padding leaves the state as it was
            after = torch.where(mask[..., None], after, conv_state)
        return features, after


def _sources(x: Tensor, lags: int, mask: Tensor | None, has_past: Tensor | None, observed: Tensor | None) -> Tensor:
    """[B, T + 1, lags]: the row of [zeros, conv state, x] that each token, and the next to come, reads at each lag."""
    has_past = F.pad(x.new_ones(x.shape[:2], dtype=torch.bool) if has_past is None else has_past, (lags, 1), value=True)
    before = F.pad(has_past * previous(None if mask is None else F.pad(mask, (lags, 1), value=True), has_past), (1, 0))
    chain = [before[:, 1 + lags :]]
    for _ in range(lags - 1):
        chain.append(before.gather(1, chain[-1]))
    if observed is not None:
        visible = F.pad(observed, (1 + lags, 0), value=True)
        chain = [row * visible.gather(1, row) for row in chain]
    return torch.stack(chain, -1)
