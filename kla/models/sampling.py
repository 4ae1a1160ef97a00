"""Stream a model's continuation of a prompt, one token at a time from its state."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from transformers import LogitsProcessorList, TemperatureLogitsWarper, TopKLogitsWarper, TopPLogitsWarper

from kla.models.compat import CACHE
from kla.models.loading import position_limit
from kla.models.tokenizer import document_marks

_WINDOW = 2048  # a long prompt is read in pieces


class Writer:
    """Continues a text, and keeps the model's state so that more text can follow. A temperature of 0 is greedy.

    The default length is 300 tokens, or as many as a model with a limit on positions has left.
    """

    def __init__(
        self,
        model: Any,
        tokenizer: Any,
        max_new_tokens: int | None = None,
        temperature: float = 0.8,
        top_k: int = 0,
        top_p: float = 1.0,
        seed: int | None = None,
    ) -> None:
        if (max_new_tokens is not None and max_new_tokens < 1) or top_k < 0:
            raise ValueError(
                f"max_new_tokens must be at least 1 and top_k at least 0, got {max_new_tokens} and {top_k}"
            )
        if not (0 <= temperature < float("inf") and 0 < top_p <= 1):
            raise ValueError(f"temperature must be at least 0 and top_p in (0, 1], got {temperature} and {top_p}")
        self.model, self.tokenizer, self.max_new_tokens = model, tokenizer, max_new_tokens
        self.warpers: Any = LogitsProcessorList([TemperatureLogitsWarper(float(temperature))] if temperature else [])
        if top_k or not temperature:
            self.warpers.append(TopKLogitsWarper(top_k if temperature else 1))
        if top_p < 1:
            self.warpers.append(TopPLogitsWarper(top_p))
        self.generator = torch.Generator()
        self.generator.manual_seed(self.generator.seed() if seed is None else seed)
        ends = getattr(model.generation_config, "eos_token_id", None)
        self.stops = {*document_marks(tokenizer), *(ends if isinstance(ends, list) else [ends])}
        self.forget()

    def forget(self) -> None:
        self.cache: Any = None
        self.unread: list[int] = []

    def encode(self, text: str) -> list[int]:
        try:
            text.encode()
        except UnicodeEncodeError:
            raise ValueError("the prompt is not valid UTF-8") from None
        return self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]

    def write(self, ids: list[int]) -> Iterator[str]:
        """Pieces of new text after `ids`, up to a token that ends the document or the turn."""
        self.unread, limit, count = self.unread + ids, position_limit(self.model), self.max_new_tokens
        taken = len(self.unread) + (0 if self.cache is None else self.cache.get_seq_length())
        if count is None:
            count = 300 if limit is None else max(1, min(300, limit - taken))
        if limit is not None and taken + count > limit:
            raise ValueError(
                f"this model has {limit} positions, and the prompt takes {taken}; "
                "shorten the prompt"
                + (f", or set --max-new-tokens to at most {limit - taken}" if limit > taken else "")
            )
        return _decode(self.tokenizer, ids[-4:], self._tokens(count))

    def _tokens(self, count: int) -> Iterator[int]:
        for _ in range(count):
            with torch.no_grad():
                for piece in torch.tensor([self.unread], device=self.model.device).split(_WINDOW, 1):
                    out = self.model(piece, use_cache=True, logits_to_keep=1, **{CACHE: self.cache})
                    self.cache = out[CACHE]
            scores = out.logits[:, -1, : len(self.tokenizer)].cpu().double()
            if scores.isnan().any():
                raise ValueError("the model predicts NaN: its weights are damaged")
            token = int(torch.multinomial(self.warpers(None, scores).softmax(-1), 1, generator=self.generator))
            self.unread = [] if token in self.stops else [token]
            if not self.unread:
                return
            yield token


def stream_text(model: Any, tokenizer: Any, prompt: str = "", *args: Any, **options: Any) -> Iterator[str]:
    """The continuation of one prompt. The other arguments are those of `Writer`."""
    writer, (start, end) = Writer(model, tokenizer, *args, **options), document_marks(tokenizer)
    ids = writer.encode(prompt)
    return writer.write([start, *ids] if not ids or start != end else ids)


class Chat:
    """A conversation through the tokenizer's chat template. The model reads each turn once."""

    def __init__(self, model: Any, tokenizer: Any, **options: Any) -> None:
        if not tokenizer.chat_template:
            raise ValueError(
                "this model's tokenizer has no chat template; leave out --chat, or use an instruction-tuned model"
            )
        self.writer, self.messages, self.read = Writer(model, tokenizer, **options), list[dict[str, str]](), ""

    def reply(self, message: str) -> Iterator[str]:
        self.messages.append({"role": "user", "content": message})
        text = self.writer.tokenizer.apply_chat_template(self.messages, add_generation_prompt=True, tokenize=False)
        if not text.startswith(self.read):  # the template has rewritten an earlier turn
            self.writer.forget()
            self.read = ""
        answer = ""
        for piece in self.writer.write(self.writer.encode(text[len(self.read) :])):
            answer += piece
            yield piece
        self.messages.append({"role": "assistant", "content": answer})
        self.read = text + answer


def _decode(tokenizer: Any, shown: list[int], tokens: Iterable[int]) -> Iterator[str]:
    """A token's text can depend on those before it, and a character can take several tokens."""

    def news() -> str:
        before, after = (tokenizer.decode(ids, clean_up_tokenization_spaces=False) for ids in (shown, shown + held))
        return after[len(before) :]

    held: list[int] = []
    for token in tokens:
        held.append(token)
        text = news()
        if text and (not text.endswith("\ufffd") or len(held) > 16):
            yield text
            shown, held = held, []
    if held:
        yield news()
