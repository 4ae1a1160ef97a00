"""What a chat's structure says of a token's worth, whatever the token is.

The system prompt is pinned. Early in a turn, people say who they are and what they want, while deep in a long one they
have pasted a text. So a turn's first tokens get a bonus on their scores.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kla.layers.inputs import TokenInfo
from kla.layers.window import WindowAttention
from kla.layers.window.eviction import PINNED
from kla.layers.window.state import SINKS
from kla.layers.window.timeline import count_tokens
from kla.models.cache import StateLayer

BONUS, OPENING = 3.0, 192  # nats at a turn's start, which fall to none over this many tokens


class TurnMarks(NamedTuple):
    """The ids that matter in a chat template."""

    turn_marks: list[int]  # the special ones between turns
    system_prompt: list[int]  # those that open one, and then the one that ends it. Empty if there is no such


def check_system_prompt(model: PreTrainedModel, ids: list[int]) -> None:
    """It is pinned, so it has to leave room: in the roomiest head's kept slots, and in the mean head's whole cache."""
    config = model.config.get_text_config()
    marks = getattr(config, "kalman", {}).get("template", {}).get("system_prompt")
    layouts = [module.layout for module in model.modules() if isinstance(module, WindowAttention)]
    if marks and ids[: len(marks) - 1] == marks[:-1] and len(layouts) == config.num_hidden_layers:
        keep = [budget for layout in layouts for budget in layout.keep]
        room = SINKS + min(max(keep) - 1, layouts[0].window + sum(keep) // len(keep))
        if any(keep) and (length := [*ids, marks[-1]].index(marks[-1], len(marks) - 1) + 1) > room:
            raise ValueError(
                f"the system prompt takes {length} tokens, and this model's cache can keep {room} for it; "
                "shorten it, give its text as a document, or convert the model with a larger --keep"
            )


class Turns:
    """It travels to the layers among the keyword arguments. The first of them works out the bonus for all."""

    def __init__(self, template: TurnMarks, ids: Tensor | None) -> None:
        self.template, self.ids = template, ids
        self.found: Tensor | None = None

    def bonus(self, info: TokenInfo, cache: StateLayer | None, like: Tensor) -> Tensor:
        """[B, T], for tokens `like` [B, T, ...]."""
        if self.found is None:
            new = torch.tensor([0, 0, 1], device=like.device).expand(len(like), 3)
            before = new if cache is None or cache.turn is None else cache.turn
            self.found, after = self._read(info.mask, info.reset, like.shape[1], *before.unbind(1))
            if cache is not None:
                cache.turn = after
        return self.found.to(like.device)

    def _read(
        self, mask: Tensor | None, reset: Tensor | None, steps: int, length: Tensor, in_turn: Tensor, was_pinned: Tensor
    ) -> tuple[Tensor, Tensor]:
        """From the document's and the turn's tokens so far, and whether they ended in a system prompt; and to those."""
        now, start = count_tokens(length, steps, mask, reset)
        is_pinned, turn_start = torch.zeros_like(now), now - OPENING  # embeddings tell nothing of turns
        if self.ids is not None:
            ids, is_real = self.ids.to(now.device), True if mask is None else mask
            is_mark = torch.isin(ids, ids.new_tensor(self.template.turn_marks)) & is_real
            turn_start = torch.where(is_mark, now, (length - in_turn)[:, None]).cummax(1).values
            turn_start = torch.where(start > 0, turn_start.maximum(start), turn_start)
            if marks := self.template.system_prompt:
                position = now - start
                expected = ids.new_tensor(marks)[position.clamp(0, len(marks) - 1)]
                ends = torch.where(position < len(marks) - 1, ids != expected, ids == expected) & is_real
                is_pinned = (torch.where(ends, now, -was_pinned[:, None]).cummax(1).values < start).long()
        bonus = BONUS * (1 - (now - turn_start) / OPENING).clamp(min=0) + PINNED * is_pinned
        return bonus, torch.stack([now + 1 - start, now + 1 - turn_start, is_pinned], 2)[:, -1].clone()
