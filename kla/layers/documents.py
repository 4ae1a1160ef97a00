"""Causal softmax attention within each packed document, with no T × T mask."""

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.ops.runtime.modes import can_read

_FAR = 2.0**14  # its square is a logit that leaves no weight, and it fits in float16


def attend_within(q: Tensor, k: Tensor, v: Tensor, document: Tensor, mask: Tensor) -> Tensor:
    """q, k and v are [B, H, T, D]. `document` [B, T] counts up along a row. Padding's outputs mean nothing."""
    return (_one_by_one if can_read(document) else _by_labels)(q, k, v, document, mask)


def _one_by_one(q: Tensor, k: Tensor, v: Tensor, document: Tensor, mask: Tensor) -> Tensor:
    """Each document becomes a row of its own, in a batch with those of a like length."""
    B, H, T, D = q.shape
    indices = mask.flatten().nonzero()[:, 0]
    lengths = (
        (document + (T + 1) * torch.arange(B)[:, None]).flatten()[indices].unique_consecutive(return_counts=True)[1]
    )
    starts, classes = lengths.cumsum(0) - lengths, (2 * lengths.log2()).ceil()
    flat = [t.transpose(1, 2).reshape(B * T, H, D) for t in (q, k, v)]
    outputs, source, count = [v.new_zeros(1, H, D)], torch.zeros(B * T, dtype=torch.long), 1
    for chosen in (classes == one for one in classes.unique()):
        steps, length = torch.arange(int(lengths[chosen].max())), lengths[chosen, None]
        index = indices[starts[chosen, None] + steps.minimum(length - 1)]  # a short row repeats its last token
        q, k, v = (t.index_select(0, index.flatten()).unflatten(0, index.shape).transpose(1, 2) for t in flat)
        outputs.append(F.scaled_dot_product_attention(q, k, v, is_causal=True).transpose(1, 2).flatten(0, 1))
        inside = steps < length
        source[index[inside]] = count + inside.flatten().nonzero()[:, 0]
        count += index.numel()
    return torch.cat(outputs).index_select(0, source).view(B, T, H, D).transpose(1, 2)


def _by_labels(q: Tensor, k: Tensor, v: Tensor, document: Tensor, mask: Tensor) -> Tensor:
    """With fixed shapes, for GPUs and compilers. Queries and keys get the bits of their document's number as further
    channels, which add exactly 0 to a logit if all agree, and bury it if one differs."""
    T, D = q.shape[2:]
    count = -(-(T + 1).bit_length() // 4) * 4 if isinstance(T, int) else 24
    label = torch.where(mask, document + 1, 0)[:, None, :, None]
    bits = (label // 2 ** torch.arange(count, device=q.device) % 2).to(q.dtype).expand(*q.shape[:3], -1)
    q = torch.cat([q, -_FAR * bits, -_FAR * (1 - bits)], -1)
    k = torch.cat([k, _FAR * (1 - bits), _FAR * bits], -1)
    return F.scaled_dot_product_attention(q, k, F.pad(v, (0, 2 * count)), is_causal=True, scale=D**-0.5)[..., :D]
