"""Rows with `messages`: what a chat template makes of them, and which parts the assistant writes."""

import json
from typing import Any, NamedTuple

from jinja2 import TemplateError
from transformers import PreTrainedTokenizerBase

from kla.models.tokenizer import PLAIN_CHAT, shared_start

_ROLES = "system", "developer", "user", "assistant", "tool"
Json = dict[str, Any]


class Conversation(NamedTuple):
    messages: list[Json]
    tools: list[Json] | None
    where: str  # its file and line

    @classmethod
    def read(cls, messages: object, tools: object, where: str) -> "Conversation":
        """A table may hold either list as JSON text."""
        try:
            messages, tools = (json.loads(v) if v and isinstance(v, str) else v for v in (messages, tools))
        except json.JSONDecodeError as error:
            raise ValueError(f"{where}: the messages or tools are broken JSON ({error.msg})") from None
        if not isinstance(messages, list) or (tools and not isinstance(tools, list)):
            raise ValueError(f"{where}: the messages, and any tools, must be lists")
        for message in messages:
            if not isinstance(message, dict) or message.get("role") not in _ROLES:
                raise ValueError(
                    f'{where}: a message must be as {{"role": "user", "content": "..."}}, with a role among '
                    f"{', '.join(_ROLES)}; got {repr(message)[:60]}"
                )
            if not isinstance(message.get("content"), str) and not message.get("tool_calls"):
                raise ValueError(f"{where}: a message's content must be text; got {repr(message)[:60]}")
        # Arrow gives every message the keys of all the others.
        given = [{"content": ""} | {key: v for key, v in message.items() if v is not None} for message in messages]
        return cls(given, tools if isinstance(tools, list) and tools else None, where)

    @property
    def answers(self) -> list[int]:
        """The assistant's turns that answer something."""
        return [index for index, message in enumerate(self.messages) if index and message["role"] == "assistant"]

    def texts(self, tokenizer: PreTrainedTokenizerBase) -> list[tuple[str, list[range]]]:
        """The rendered text, with the characters of each answer.

        Some templates rewrite earlier turns. Then there are several texts, and each answer follows its own prompt.
        """
        texts: list[tuple[str, list[range]]] = []
        for index in self.answers:
            prompt, text = self._render(tokenizer, index, True), self._render(tokenizer, index + 1, False)
            earlier = texts.pop()[1] if texts and text.startswith(texts[-1][0]) else []
            texts.append((text, [*earlier, range(len(shared_start(prompt, text)), len(text))]))
        return texts

    def _render(self, tokenizer: PreTrainedTokenizerBase, turns: int, as_prompt: bool) -> str:
        template = tokenizer.get_chat_template(tools=self.tools) if tokenizer.chat_template else PLAIN_CHAT
        if "tool" not in template and (self.tools or any(message.get("tool_calls") for message in self.messages)):
            raise ValueError(f"{self.where}: the chat template would leave out this row's tools; remove them")
        options: Json = {"tools": self.tools, "chat_template": template, "add_generation_prompt": as_prompt}
        try:
            return str(tokenizer.apply_chat_template(self.messages[:turns], tokenize=False, **options))
        except (TemplateError, TypeError) as error:
            raise ValueError(f"{self.where}: the chat template refuses this conversation: {error}") from error
