"""What window attention takes, and what it remembers."""

from typing import NamedTuple

import torch
from torch import Tensor

from kla.belief import Belief
from kla.ops.window import FADE, LEVELS, MAX_SCORE, PLACE_BITS, SINK_BIT, SINKS


class Tokens(NamedTuple):
    """Each is [B, heads, T, width]. The queries have a multiple of the keys' heads."""

    q: Tensor
    k: Tensor
    v: Tensor
    bare_q: Tensor  # without rotary positions
    bare_k: Tensor
    far_q: Tensor | None = None  # in place of q for the sinks, once they lie beyond the horizon


class Scores(NamedTuple):
    """What a model does around its softmax."""

    scale: float
    softcap: float | None = None
    span: int | None = None  # its own sliding window
    spare: Tensor | None = None  # [query heads]: a learned logit that takes weight, and has no value
    horizon: int | None = None  # the largest distance that its positions were trained for
    dropout: float = 0.0


class WindowState(NamedTuple):
    belief: Belief
    keys: Tensor  # [B, H, SINKS + keep + window, S]: the kept tokens, empty slots last, then the window, oldest first
    values: Tensor
    bare_keys: Tensor  # [B, H, window, S]
    scores: Tensor  # [B, H, 2, 2·LEAD]: the surprise and the own score of the last tokens that the filter took in
    priority: Tensor  # [B, H, SINKS + keep]
    places: Tensor  # of the kept tokens in their document
    length: Tensor  # [B]: the tokens of the document so far


def priorities(score: Tensor, place: Tensor) -> Tensor:
    """Those within one document."""
    level = ((score.nan_to_num(0).clamp(-MAX_SCORE, MAX_SCORE) + MAX_SCORE) * LEVELS).long() + FADE * place
    return torch.where(place < SINKS, 1 << SINK_BIT, level << PLACE_BITS) + place % (1 << PLACE_BITS)
