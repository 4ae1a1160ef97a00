"""Conversations: what a chat template makes of them, and which parts the assistant writes."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

from jinja2 import TemplateError
from tokenizers import Encoding, Tokenizer
from transformers import PreTrainedTokenizerBase

from kla.models.tokenizer import PLAIN_CHAT, shared_start

Json = dict[str, Any]
GUARD = "\ufdd0\ufdd1"  # two noncharacters. They keep a mark's spelling from being read as the mark, and give no token
# The keys beside `messages` that can change what a row means, and the keys within a message that hold no text to read.
ROW_KEYS = re.compile(
    r"tools|system(_prompt|_message)?|chat_template\w*|enable_thinking|developer|instructions|functions|documents"
    r"|completion|label|train(able)?|(\w+_)?(weight|mask|image|audio|video)s?"
)
_NOTES = re.compile(r"role|weight|type|(\w+_)?(id|identifier)|index|model|source|(time|created|lang|meta)\w*")
_ROLES = "system", "developer", "user", "assistant", "tool"
_MOST_PASSES = 256
_TAG = 0x20000  # the characters from here on are printable, and hardly ever used


class Conversation(NamedTuple):
    messages: list[Json]
    tools: list[Json] | None = None
    options: Json | None = None  # for the template
    where: str = "this chat"  # or its file and line

    @classmethod
    def read(cls, messages: Any, row: Json, where: str) -> "Conversation":
        """A table may hold any list or object as JSON text."""
        row, messages = {key.strip().lower(): v for key, v in _filled(row).items()}, _parsed(messages, where)
        system, tools, options = row.pop("system", None), row.pop("tools", []), row.pop("chat_template_kwargs", None)
        for key, value in row.items():
            if ROW_KEYS.fullmatch(key) and value not in (1, "1") and (key != "label" or value is False):
                raise ValueError(f"{where}: {key!r} beside the messages is not read; move it into them, or remove it")
        if not isinstance(messages, list) or not isinstance(tools := _parsed(tools, where), list):
            raise ValueError(f"{where}: the messages, and any tools, must be lists")
        messages = [_message(message, where) for message in messages]
        if system and [opening := _message({"role": "system", "content": system}, where)] != messages[:1]:
            messages.insert(0, opening)
        return cls(messages, [_parsed(tool, where) for tool in tools] or None, _parsed(options, where), where)

    @property
    def answers(self) -> list[int]:
        """The assistant's turns that answer something, and count in the loss."""
        return [i for i, m in enumerate(self.messages) if i and m["role"] == "assistant" and m.get("weight", 1)]


class Template:
    """The way from a conversation to tokens, for training and for `Chat`. Only the template can write a mark."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase) -> None:
        self.tokenizer, added = tokenizer, tokenizer.added_tokens_decoder
        self.special = {i: token.content for i, token in added.items() if token.special}
        # Not every tokenizer calls its template's marks special. Those like <think> are the assistant's to write.
        own = [t.content for t in added.values() if t.content[0] in "<[" and t.content in str(tokenizer.chat_template)]
        self.marks, self._not_in_answers = (
            re.compile("|".join(map(re.escape, [GUARD, *self.special.values(), *others])))
            for others in (own, [mark for mark in own if not re.fullmatch(r"</?\w+>", mark)])
        )

    def guarded(self, value: Any, role: str = "user") -> Any:
        """As every text has to be before it is rendered."""
        marks = self._not_in_answers if role == "assistant" else self.marks
        return _mapped(value, lambda _, text: marks.sub(lambda mark: GUARD.join(mark[0]), text))

    def render(self, chat: Conversation, messages: list[Json], as_prompt: bool = False) -> str:
        template = self.tokenizer.get_chat_template(tools=chat.tools) if self.tokenizer.chat_template else PLAIN_CHAT
        options: Json = {"tools": chat.tools, "chat_template": template, "add_generation_prompt": as_prompt}
        try:
            text = self.tokenizer.apply_chat_template(messages, tokenize=False, **options, **chat.options or {})
        except (TemplateError, TypeError) as error:
            raise ValueError(f"{chat.where}: the chat template refuses this conversation: {error}") from error
        return str(text).replace(ascii(GUARD)[1:-1], GUARD)  # a template may print text with escapes

    def encode(self, text: str) -> Encoding:
        if not self.tokenizer.is_fast:
            raise ValueError("this conversation needs a tokenizer with a tokenizer.json, which tells where tokens are")
        if GUARD not in text:
            return self.tokenizer(text, add_special_tokens=False, split_special_tokens=False, verbose=False)[0]
        found = self._unguarding.encode(text, add_special_tokens=False)
        for token, (start, end) in zip(found.ids, found.offsets, strict=True):
            if token in self.special and GUARD in text[start:end]:
                raise ValueError(f"this tokenizer cannot read {self.special[token]} as plain text; spell it otherwise")
        return found

    def texts(self, chat: Conversation) -> Iterator[tuple[str, list[range]]]:
        """The rendered text, with the characters of each answer.

        Some templates rewrite earlier turns. Then there are several texts, and each answer follows its own prompt.
        """
        answers = chat.answers
        messages = [self.guarded(message, message["role"]) for message in chat.messages[: answers[-1] + 1]]
        chat = Conversation(messages, self.guarded(chat.tools), self.guarded(chat.options), chat.where)
        calls = [call.get("function", call) for message in messages for call in message.get("tool_calls", [])]
        for call in [] if not calls or self._takes_objects(chat) else calls:
            call["arguments"] = json.dumps(call["arguments"], ensure_ascii=False)
        if len(answers) > 4 and (whole := self._appended(chat)):
            self.check(chat, messages, answers[0])
            yield whole
            return
        if len(answers) > _MOST_PASSES:  # they would take quadratic time
            raise ValueError(
                f"{chat.where}: with this chat template, each answer needs a pass over all earlier turns; "
                f"split the conversation into rows of at most {_MOST_PASSES} answers"
            )
        held, spans = "", list[range]()
        for index in answers:
            self.check(chat, messages[: index + 1], index)
            text, start = self._answered(chat, messages[: index + 1])
            if not text.startswith(held):
                yield held, spans
                spans = []
            held, spans = text, [*spans, range(start, len(text))]
        yield held, spans

    def check(self, chat: Conversation, messages: list[Json], first: int = 0) -> None:
        """Render each part as a character of its own, and miss none. Answers before `first` may lose their thoughts."""
        tags: dict[tuple[str, str], str] = {}

        def tag(role: str, key: str, text: str) -> str:
            if not key or not text.strip() or _NOTES.fullmatch(key) or (role, key) == ("tool", "name"):
                return text
            thought, end, _ = text.removeprefix("<think>").rpartition("</think>")
            start = f"<think>{tag(role, 'thought', thought)}{end}" if end and role == "assistant" else ""
            return start + tags.setdefault((role, text), chr(_TAG + len(tags)))

        probe = [
            m if index < first and m["role"] == "assistant" else _mapped(m, partial(tag, m["role"]))
            for index, m in enumerate(messages)
        ]
        rendered = self._answered(chat, probe)[0]
        others = chat.tools and _mapped(chat.tools * 2, lambda key, text: "other" if key == "name" else text)
        if others and rendered == self._answered(chat._replace(tools=others), probe)[0]:
            raise ValueError(f"{chat.where}: the chat template would leave out this row's tools; remove them")
        found = {*rendered, *re.findall(r"\\ud8..\\ud...", rendered)}
        for (role, text), mark in tags.items():
            if found.isdisjoint([mark, json.dumps(mark)[1:-1]]):
                raise ValueError(
                    f"{chat.where}: the chat template would leave out {text[:30]!r} in a message of the role {role!r}; "
                    "move it into the content of a turn that the template keeps, or remove it"
                )

    def _answered(self, chat: Conversation, messages: list[Json]) -> tuple[str, int]:
        """The prompt that the model gets, followed by the last message as its answer; and where that starts."""
        prompt, text = self.render(chat, messages[:-1], True), self.render(chat, messages)
        if text.startswith(prompt):
            return text, len(prompt)
        # The two may differ long before the answer, as in Mistral's templates. So compare what follows the question.
        asked = [*messages[:-2], messages[-2] | {"content": (anchor := chr(_TAG - 1))}]
        ends = self.render(chat, asked, True), self.render(chat, asked + messages[-1:])
        cue, rest = (end.rpartition(anchor)[2] for end in ends)
        start = len(prompt) - len(cue) + (shared := len(shared_start(cue, rest)))
        return prompt[:start] + rest[shared:], start

    def _appended(self, chat: Conversation) -> tuple[str, list[range]] | None:
        """In linear time, if each exchange adds the same text after just the first and the previous one."""
        ends = [i + 1 for i, message in enumerate(chat.messages) if i and message["role"] == "assistant"]
        turns, parts, spans, size = [chat.messages[a:b] for a, b in pairwise([0, *ends])], [], [], 0
        with suppress(ValueError):  # a template may refuse such a stand-in for the past
            for index, turn in enumerate(turns):
                past = turns[0] * (index > 1) + turns[index - 1] * (index > 0)
                text, start = self._answered(chat, past + turn)
                parts.append(text[len(self.render(chat, past)) if past else 0 :])
                size += len(parts[-1])
                spans += [range(size - len(text) + start, size)] if turn[-1].get("weight", 1) else []
            if (text := "".join(parts)) == self.render(chat, chat.messages):
                return text, spans
        return None

    def _takes_objects(self, chat: Conversation) -> bool:
        """As a call's arguments. A template that needs JSON text fails on an object, or prints it as Python does."""
        call = {"id": "123456789", "type": "function", "function": {"name": "f", "arguments": {"a": "b"}}}
        answer: Json = {"role": "assistant", "content": "", "tool_calls": [call]}
        with suppress(ValueError):
            return "{'a': 'b'}" not in self.render(chat, [{"role": "user", "content": "?"}, answer])
        return False

    @cached_property
    def _unguarding(self) -> Tokenizer:
        """A copy of the tokenizer that first finds the marks, and then drops the guards."""
        rules = json.loads(self.tokenizer.backend_tokenizer.to_str()) | {"padding": None, "truncation": None}
        steps = [{"type": "Replace", "pattern": {"String": GUARD}, "content": ""}, rules["normalizer"]]
        for token in rules["added_tokens"]:
            token["normalized"] &= not self.marks.match(token["content"])
        rules["normalizer"] = {"type": "Sequence", "normalizers": list(filter(None, steps))}
        return Tokenizer.from_str(json.dumps(rules))


def _message(given: Any, where: str) -> Json:
    if not isinstance(given, dict) or given.get("role") not in _ROLES:
        raise ValueError(
            f'{where}: a message must be as {{"role": "user", "content": "..."}}, with a role among '
            f"{', '.join(_ROLES)}; got {repr(given)[:60]}"
        )
    if not isinstance(given.get("content"), str) and (given.get("content") or not given.get("tool_calls")):
        raise ValueError(f"{where}: a message's content must be text; got {repr(given)[:60]}")
    message = {"content": ""} | {k: v for k, v in _filled(given).items() if not k.startswith("meta")}
    if message.get("weight", 0) not in ((0, 1) if given["role"] == "assistant" else (0,)):
        raise ValueError(f"{where}: a weight must be 0, or 1 in an assistant's turn; got {message['weight']!r}")
    for key, value in message.items():
        if key == "tool_calls":
            message[key] = calls = _parsed(value, where)
            for call in calls if isinstance(calls, list) else [None]:
                if not isinstance(call, dict) or not isinstance(call := call.get("function", call), dict):
                    raise ValueError(f"{where}: tool_calls must be a list of objects; got {repr(calls)[:60]}")
                call["arguments"] = _parsed(call.get("arguments") or {}, where)
        elif not isinstance(value, str) and not _NOTES.fullmatch(key):
            raise ValueError(f'{where}: {key!r} in a message is not read; remove it. "weight": 0 skips an answer')
    return message


def _filled(row: Json) -> Json:
    return {key: value for key, value in row.items() if value not in (None, "", [], {})}


def _parsed(value: Any, where: str) -> Any:
    try:
        return json.loads(value) if isinstance(value, str) else value
    except json.JSONDecodeError as error:
        raise ValueError(f"{where}: the messages or tools are broken JSON ({error.msg})") from None


def _mapped(value: Any, change: Callable[[str, str], str], key: str = "") -> Any:
    """A copy with `change(key, text)` for every text, and `change("", key)` for every key."""
    if isinstance(value, dict):
        return {change("", name): _mapped(item, change, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_mapped(item, change, key) for item in value]
    return change(key, value) if isinstance(value, str) else value
