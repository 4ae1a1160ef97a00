"""Stream a model's continuation of a prompt, one token at a time from its state."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from transformers import LogitsProcessorList, TemperatureLogitsWarper, TopKLogitsWarper, TopPLogitsWarper

from kla.models.compat import CACHE
from kla.models.loading import position_limit
from kla.models.tokenizer import document_marks

_WINDOW = 2048  # a long prompt is read in pieces


def stream_text(
    model: Any,
    tokenizer: Any,
    prompt: str = "",
    max_new_tokens: int | None = None,
    temperature: float = 0.8,
    top_k: int = 0,
    top_p: float = 1.0,
    seed: int | None = None,
) -> Iterator[str]:
    """Pieces of new text, up to the end of the document. A temperature of 0 is greedy.

    The default length is 300 tokens, or as many as a model with a limit on positions has left.
    """
    if (max_new_tokens is not None and max_new_tokens < 1) or top_k < 0:
        raise ValueError(f"max_new_tokens must be at least 1 and top_k at least 0, got {max_new_tokens} and {top_k}")
    if not (0 <= temperature < float("inf") and 0 < top_p <= 1):
        raise ValueError(f"temperature must be at least 0 and top_p in (0, 1], got {temperature} and {top_p}")
    start, end = document_marks(tokenizer)
    try:
        prompt.encode()
    except UnicodeEncodeError:
        raise ValueError("the prompt is not valid UTF-8") from None
    ids = tokenizer(prompt, add_special_tokens=False, verbose=False)["input_ids"]
    if not ids or start != end:
        ids = [start, *ids]
    limit = position_limit(model)
    if max_new_tokens is None:
        max_new_tokens = 300 if limit is None else max(1, min(300, limit - len(ids)))
    if limit is not None and len(ids) + max_new_tokens > limit:
        room = limit - len(ids)
        raise ValueError(
            f"this model has {limit} positions, and the prompt takes {len(ids)}; "
            "shorten the prompt" + (f", or set --max-new-tokens to at most {room}" if room > 0 else "")
        )
    warpers: Any = LogitsProcessorList([TemperatureLogitsWarper(float(temperature))] if temperature else [])
    if top_k or not temperature:
        warpers.append(TopKLogitsWarper(top_k if temperature else 1))
    if top_p < 1:
        warpers.append(TopPLogitsWarper(top_p))
    generator = torch.Generator()
    generator.manual_seed(generator.seed() if seed is None else seed)

    def tokens() -> Iterator[int]:
        new, cache = ids, None
        for _ in range(max_new_tokens):
            with torch.no_grad():
                for piece in torch.tensor([new], device=model.device).split(_WINDOW, 1):
                    out = model(piece, use_cache=True, logits_to_keep=1, **{CACHE: cache})
                    cache = out[CACHE]
            scores = out.logits[:, -1, : len(tokenizer)].double().cpu()
            if scores.isnan().any():
                raise ValueError("the model predicts NaN: its weights are damaged")
            new = torch.multinomial(warpers(None, scores).softmax(-1), 1, generator=generator)[0].tolist()
            if new[0] in (start, end):
                return
            yield new[0]

    return _decode(tokenizer, ids[-4:], tokens())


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
