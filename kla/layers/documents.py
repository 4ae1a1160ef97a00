"""Causal softmax attention within each packed document, with no T × T mask.

q is [B, H, T, D], and k and v may have fewer heads. `document` numbers the keys' documents along a row, with -1 for
padding, whose outputs mean nothing. None stands for one document with no padding.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.ops.inputs import is_single
from kla.ops.runtime.modes import can_read, is_traced

_FAR = 2.0**14  # its square is a logit that leaves no weight, and it fits in float16
_QUERIES = 512  # that read a cache at once, which bounds their mask
_BLOCK = 16  # the fewest queries in a block of a band


def _softmax(q: Tensor, k: Tensor, v: Tensor, allowed: Tensor | None, scale: float | None = None) -> Tensor:
    """Causal, unless there is a mask or one query. A GPU's fused kernel for masks takes no grouped heads."""
    if q.shape[1] != k.shape[1] and allowed is not None and not q.is_cpu:
        k, v = (t.repeat_interleave(q.shape[1] // t.shape[1], 1) for t in (k, v))
    is_causal, is_grouped = allowed is None and not is_single(q.transpose(1, 2)), q.shape[1] != k.shape[1]
    return F.scaled_dot_product_attention(q, k, v, allowed, is_causal=is_causal, scale=scale, enable_gqa=is_grouped)


def attend_within(q: Tensor, k: Tensor, v: Tensor, document: Tensor | None) -> Tensor:
    """With a query for every key."""
    if document is None:
        return _softmax(q, k, v, None)
    return (_one_by_one if can_read(document) else _by_labels)(q, k, v, document)


def attend_to_last(q: Tensor, k: Tensor, v: Tensor, document: Tensor | None, window: int | None) -> Tensor:
    """With queries for the last keys only."""
    count, total = q.shape[2], k.shape[2]
    if document is None and count == 1 and total <= (window or total):
        return _softmax(q, k, v, None)
    indices, outputs = torch.arange(total, device=q.device), []
    for part in [slice(None)] if is_traced(q) else [slice(i, i + _QUERIES) for i in range(0, count or 1, _QUERIES)]:
        allowed = indices <= indices[total - count :][part, None]
        if document is not None:
            allowed = allowed & (document[:, None, None] == document[:, None, total - count :][:, :, part, None])
        if window:
            place = (indices[None] if document is None else (document >= 0).cumsum(1))[:, None]
            allowed = allowed & (place[:, :, None] > place[:, :, total - count :][:, :, part, None] - window)
        outputs.append(_softmax(q[:, :, part], k, v, allowed))
    return torch.cat(outputs, 2)


def attend_in_band(q: Tensor, k: Tensor, v: Tensor, document: Tensor | None, window: int) -> Tensor:
    """The same in linear time. The tokens go in blocks, each of which sees its own keys and the previous block's."""
    (B, _, total, _), count, size = k.shape, q.shape[2], max(window, _BLOCK)
    q, order = F.pad(q, (0, 0, total - count, 0)), None
    if document is None:
        document = torch.zeros(B, total, dtype=torch.long, device=q.device)
    else:  # padding takes no place in a window
        order = padding_first(document >= 0)
        q, k, v = (reordered(t, order) for t in (q, k, v))
        document = document.gather(1, order)

    def blocks(x: Tensor) -> Tensor:
        """[B, 1 + blocks, H, size, ·], of which the first is empty."""
        return F.pad(x, (0, 0, size, -total % size)).unflatten(2, (-1, size)).transpose(1, 2)

    q, k, v, label = map(blocks, (q, k, v, document[:, None, :, None] + 1))
    k, v, seen = (torch.cat([t[:, :-1], t[:, 1:]], 3).flatten(0, 1) for t in (k, v, label))
    near = torch.ones(size, 2 * size, dtype=torch.bool, device=q.device).tril(size).triu(size + 1 - window)
    out = _softmax(q[:, 1:].flatten(0, 1), k, v, near & (label[:, 1:].flatten(0, 1) == seen.mT))
    out = out.unflatten(0, (B, q.shape[1] - 1)).transpose(1, 2).flatten(2, 3)[:, :, :total]
    return (out if order is None else reordered(out, order.argsort(1)))[:, :, total - count :]


def padding_first(mask: Tensor) -> Tensor:
    """The order of the tokens [B, T] that leaves the real ones as they follow each other, at the end."""
    indices = torch.arange(mask.shape[1], device=mask.device)
    return torch.where(mask, indices, -1 - indices).argsort(1)  # ONNX has no stable sort


def reordered(x: Tensor, order: Tensor) -> Tensor:
    return x.gather(2, order[:, None, :, None].expand(-1, x.shape[1], -1, x.shape[3]))


def _one_by_one(q: Tensor, k: Tensor, v: Tensor, document: Tensor) -> Tensor:
    """Each document becomes a row of its own, in a batch with those of a like length."""
    B, H, T, D = q.shape
    indices = (document >= 0).flatten().nonzero()[:, 0]
    lengths = (
        (document + (T + 1) * torch.arange(B)[:, None]).flatten()[indices].unique_consecutive(return_counts=True)[1]
    )
    starts, classes = lengths.cumsum(0) - lengths, (2 * lengths.log2()).ceil()
    flat = [t.transpose(1, 2).flatten(0, 1) for t in (q, k, v)]
    outputs, source, count = [v.new_zeros(1, H, D)], torch.zeros(B * T, dtype=torch.long), 1
    for chosen in (classes == one for one in classes.unique()):
        steps, length = torch.arange(int(lengths[chosen].max())), lengths[chosen, None]
        index = indices[starts[chosen, None] + steps.minimum(length - 1)]  # a short row repeats its last token
        q, k, v = (t.index_select(0, index.flatten()).unflatten(0, index.shape).transpose(1, 2) for t in flat)
        outputs.append(_softmax(q, k, v, None).transpose(1, 2).flatten(0, 1))
        inside = steps < length
        source[index[inside]] = count + inside.flatten().nonzero()[:, 0]
        count += index.numel()
    return torch.cat(outputs).index_select(0, source).view(B, T, H, D).transpose(1, 2)


def _by_labels(q: Tensor, k: Tensor, v: Tensor, document: Tensor) -> Tensor:
    """With fixed shapes, for GPUs and compilers. Queries and keys get the bits of their document's number as further
    channels, which add exactly 0 to a logit if all agree, and bury it if one differs."""
    T, D = q.shape[2:]
    count = -(-(T + 1).bit_length() // 4) * 4 if isinstance(T, int) else 24
    label = document[:, None, :, None] + 1
    bits = (label // 2 ** torch.arange(count, device=q.device) % 2).to(q.dtype)
    q = torch.cat([q, (-_FAR * torch.cat([bits, 1 - bits], -1)).expand(*q.shape[:3], -1)], -1)
    k = torch.cat([k, (_FAR * torch.cat([1 - bits, bits], -1)).expand(*k.shape[:3], -1)], -1)
    return _softmax(q, k, F.pad(v, (0, 2 * count)), None, D**-0.5)[..., :D]
