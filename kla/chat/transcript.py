"""What a model has to read for each turn of a chat, without keeping the turns that came before."""

import warnings

from transformers import PreTrainedTokenizerBase

from kla.data.chats import GUARD, Conversation, Template
from kla.data.tokens import encode_rendered
from kla.models.tokenizer import encode, shared_start

Message = dict[str, str]
_GLUE = 24  # characters that a template may put between its last special token and a user's text


def exchange(question: str, answer: str) -> list[Message]:
    return [{"role": "user", "content": question}, {"role": "assistant", "content": answer}]


class Transcript:
    """Most templates render a turn alike whatever came before it. Then a stand-in replaces the earlier turns."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase, system: str | None) -> None:
        self.template, self.system = Template(tokenizer), system
        self.opening = [] if system is None else [{"role": "system", "content": system}]
        self.marks = [token.content for token in tokenizer.added_tokens_decoder.values()]
        if system and self.prompt([], "?") == self._render(exchange("?", "")[:1]):
            raise ValueError("this model's chat template leaves out a system prompt; put the text in the first turn")
        self.template.check(Conversation([]), [*self.opening, *exchange("a question", "an answer")])
        self.needs_history = not self._is_local()
        if self.needs_history:
            warnings.warn(
                "this chat template depends on all earlier turns, so the chat keeps their text, and reads it again "
                "whenever the template has rewritten it",
                stacklevel=4,
            )

    def prompt(self, history: list[Message], text: str) -> str:
        """The conversation up to where the answer to `text` starts."""
        return self._render([*self.opening, *history, {"role": "user", "content": text}])

    def prefix(self, history: list[Message]) -> str:
        """The start of the conversation that the next turns will not rewrite."""
        text = shared_start(self.prompt(history, "A"), self.prompt([*history, *exchange("B", "b")], "C"))
        # A tokenizer never joins text across a special token, so that is the place to stop.
        end = max((text.rfind(mark) + len(mark) for mark in self.marks if mark in text), default=0)
        return text[:end] if len(text) - end <= _GLUE and (end or not history) else text

    def encode(self, text: str) -> list[int]:
        if not self.template.tokenizer.is_fast and GUARD not in text:
            return encode(self.template.tokenizer, text)
        return [token for block in encode_rendered(self.template, text) for token in block[:, 0].tolist()]

    def shortened(self, history: list[Message]) -> list[Message]:
        return history if self.needs_history else exchange("Hello.", "Hello.")

    def _is_local(self) -> bool:
        history, stand_in = exchange("One?", "First."), exchange("Hello.", "Hello.")
        for turn in (exchange("Two two?", "Second."), exchange("Three?", "The third."), exchange("Four?", "4")):
            added = []
            for past in (history, stand_in):
                base, texts = self.prefix(past), (self.prompt(past, turn[0]["content"]), self.prefix(past + turn))
                if not all(text.startswith(base) for text in texts):
                    return False
                added.append([text.removeprefix(base) for text in texts])
            if added[0] != added[1]:
                return False
            history = history + turn
        return True

    def _render(self, messages: list[Message]) -> str:
        return self.template.render(Conversation([]), [self.template.guarded(m, m["role"]) for m in messages], True)
