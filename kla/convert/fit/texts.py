"""The text that a conversion is fitted on: the user's, or else Python's reference and the model's own writing."""

import math
from collections.abc import Iterator
from itertools import count, cycle, islice
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from kla.convert.fit.progress import Stage
from kla.convert.fit.worth import PASSAGE
from kla.convert.swap.turns import TurnMarks
from kla.data.text import TextDataModule
from kla.layers.filters import upcast
from kla.models.compat import CACHE
from kla.models.tokenizer import encode, shared_start

_HELD_OUT = 2**14  # tokens, at most
ROWS = 48  # of the model's own writing
# Each row starts with one of these, so that the rows differ in kind.
OPENINGS = (
    "Dear",
    "Chapter 3\n\n",
    "The town was founded in",
    "She was born in",
    "On Tuesday, officials said",
    "Last summer my",
    "The company reported",
    "Minutes of the meeting\n\n",
    "Ingredients:",
    "The species was first",
    "Our trip began",
    "In the final,",
    "To install the",
    '"Who',
    "The study enrolled",
    "For more information, contact",
)
_REQUEST = "Please repeat this."


class Texts:
    """For a chat model, every second sample goes through its template."""

    def __init__(
        self, tokenizer: PreTrainedTokenizerBase, data: dict[str, Any], seq_len: int, limit: int | None, seed: int
    ) -> None:
        """`data` holds arguments of `TextDataModule`, and `seq_len` is the default for its own."""
        seq_len = seq_len if data["seq_len"] is None else data["seq_len"]
        self.tokenizer, self.seq_len, self.limit = tokenizer, min(seq_len, limit or seq_len), limit
        data = data | {"tokenizer": tokenizer, "seq_len": self.seq_len, "seed": seed}
        self.data = TextDataModule(**data)
        if self.data.corpus.is_chat:
            raise ValueError(f"{self.data.source} holds conversations; a conversion is fitted on plain text")
        self.held_out: list[int] = self.data.corpus.tokens("val")[:_HELD_OUT].tolist()
        if len(self.held_out) < 4:
            raise ValueError("no text is held out to measure on; use more text or a larger --data.val_fraction")
        self.frames = [(start_of_text(tokenizer), list[int]()), *filter(None, [chat_frame(tokenizer)])]
        self.passage = max(1, min(PASSAGE, self.seq_len // 2))
        self.written: Tensor | None = None

    def write(self, model: PreTrainedModel, passages: int, stage: Stage) -> None:
        """Unless the user has given a text. A model's own writing is richer in names and numbers than our default."""
        if self.data.source.name is None:
            self.written = own_writing(model, self.tokenizer, -(-passages * self.passage // ROWS), stage).flatten()

    def passages(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """What comes before a passage, the passage, and what comes between its two readings."""
        written = () if self.written is None else self.written.split(self.passage)
        given = (self.data.train_batch(range(i, i + 1))["input_ids"][0, : self.passage] for i in count())
        for passage, (before, between) in zip(written or given, cycle(self.frames), strict=False):
            room = ((self.limit or math.inf) - len(before) - len(between)) / 2
            if room < len(passage) / 2:
                before, between, room = [], [], len(passage)
            yield torch.tensor(before).long(), passage[: int(min(room, len(passage)))], torch.tensor(between).long()

    def batches(self) -> Iterator[Tensor]:
        size = self.data.batch_size
        for first, (before, _) in zip(count(0, size), cycle(self.frames), strict=False):
            ids = self.data.train_batch(range(first, first + size))["input_ids"]
            yield torch.cat([torch.tensor(before).long().expand(size, -1), ids], 1)[:, : self.seq_len]


@torch.no_grad()
def own_writing(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, length: int, stage: Stage) -> Tensor:
    """[ROWS, up to `length`] ids of plain text, sampled with no special token."""
    openings = [encode(tokenizer, text)[:length] for text in islice(cycle(OPENINGS), ROWS)]
    banned = [i for i, token in tokenizer.added_tokens_decoder.items() if token.special]
    written, cache = [], None
    if starts := start_of_text(tokenizer):
        cache = model(torch.tensor([starts] * ROWS, device=model.device), use_cache=True)[CACHE]
    ids = torch.tensor([opening[0] for opening in openings], device=model.device)
    for step in stage.steps(length):
        for row, opening in enumerate(openings):  # all rows keep step, so that none needs padding
            if step < len(opening):
                ids[row] = opening[step]
        written.append(ids)
        out = model(ids[:, None], use_cache=True, **{CACHE: cache})
        logits, cache = upcast(out.logits[:, -1, : len(tokenizer)]), out[CACHE]
        logits[:, banned] = -torch.inf
        cumulative = logits.softmax(1).cumsum(1)  # much faster than multinomial for a large vocabulary
        ids = (cumulative < torch.rand_like(cumulative[:, :1]) * cumulative[:, -1:]).sum(1)
    return torch.stack(written, 1).cpu()


def start_of_text(tokenizer: PreTrainedTokenizerBase) -> list[int]:
    """The mark that this tokenizer puts before a text, if any."""
    return [i for i in tokenizer("a")["input_ids"][:1] if i == tokenizer.bos_token_id]


def chat_frame(tokenizer: PreTrainedTokenizerBase) -> tuple[list[int], list[int]] | None:
    """The ids that a chat template puts before a user's text, and between it and the answer."""
    if not tokenizer.chat_template:
        return None
    turn = [{"role": "user", "content": f"\0\n\n{_REQUEST}"}]
    before, _, between = str(tokenizer.apply_chat_template(turn, add_generation_prompt=True, tokenize=False)).partition(
        "\0"
    )
    return encode(tokenizer, before), encode(tokenizer, between)


def read_template(tokenizer: PreTrainedTokenizerBase) -> TurnMarks | None:
    if (frame := chat_frame(tokenizer)) is None:
        return None
    special = {*frame[0], *frame[1], tokenizer.eos_token_id} & tokenizer.added_tokens_decoder.keys()
    return TurnMarks(sorted(special), system_prompt_marks(tokenizer))


def system_prompt_marks(tokenizer: PreTrainedTokenizerBase) -> list[int]:
    """The ids that open a system prompt and then the special id that ends it; or none, if the template has no such."""
    try:
        chats = (
            [{"role": "system", "content": text}, {"role": "user", "content": "Hi"}] for text in ("One", "Two two")
        )
        first, second = (encode(tokenizer, str(tokenizer.apply_chat_template(c, tokenize=False))) for c in chats)
    except Exception:  # there is no template, or it raises an error of its own at a system prompt
        return []
    opening, rest = shared_start(first, second), shared_start(first[::-1], second[::-1])[::-1]
    end = next((i for i in rest if i in tokenizer.added_tokens_decoder), None)
    if end is None or not opening or "Hi" not in tokenizer.decode(rest[rest.index(end) :]):
        return []
    return [*opening, end]
