"""A conversation with a model whose cache has a constant size."""

import copy
import hashlib
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from kla.chat import storage
from kla.chat.transcript import Message, Transcript, exchange
from kla.convert.swap.turns import check_system_prompt
from kla.models.loading import load_model, model_folder, pick_device, to_device
from kla.models.sampling import Sampler, SamplerState, Sampling
from kla.models.tokenizer import PLAIN_CHAT
from kla.output import resolve

_RECEIPT = "I have read it."  # the assistant's turn after a document
_DOCUMENTS = 32  # the latest, which a chat recognises


class Chat:
    """Talk to a converted model, or to one from `kla train`. The model reads each turn once.

    Args:
        folder: a model's folder, or a run's.
        system: the system prompt. Default: the chat template's own, if it has one.
        temperature: 0 is greedy.
        max_new_tokens: the most in one reply. Default: 300.
        top_k, top_p: sample among that many of the likeliest tokens, and within that much probability.
        seed: makes the replies repeatable.
        device: default: a GPU if there is one.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        system: str | None = None,
        *,
        temperature: float = 0.8,
        max_new_tokens: int | None = None,
        top_k: int = 0,
        top_p: float = 1.0,
        seed: int | None = None,
        device: str | None = None,
    ) -> None:
        self._sampling = Sampling(max_new_tokens, temperature, top_k, top_p, seed)
        chosen, self._folder = pick_device(device), model_folder(folder).resolve()
        model, tokenizer = load_model(self._folder)
        self._fingerprint = storage.fingerprint(self._folder, model, tokenizer)
        if not tokenizer.chat_template and model.config.model_type != "kla":
            raise ValueError(
                "this model's tokenizer has no chat template; leave out --chat, or use an instruction-tuned model"
            )
        tokenizer.chat_template = tokenizer.chat_template or PLAIN_CHAT
        self._model, self._tokenizer = to_device(model, chosen), tokenizer
        self._transcript, self._turns = Transcript(tokenizer, system), 0
        self._history: list[Message] = []
        self._documents: list[str] = []
        self._files: dict[Path, str | None] = {}  # their checksums when this chat or a fork last loaded or saved them
        self._context = SamplerState(unread=self._transcript.encode(self._transcript.prefix([])))
        if system:
            check_system_prompt(model, self._context.unread)

    @property
    def system(self) -> str | None:
        return self._transcript.system

    def reply(self, text: str, stream: Callable[[str], object] | None = None) -> str:
        """Answer the user's `text`. `stream` is called with each piece of the answer as it is written.

        After Ctrl-C or an error, the chat holds the answer as far as it got, or else is as it was before the turn.
        """
        if stream is not None and not callable(stream):
            raise TypeError(f"stream must be a function that takes each piece of text, such as print; got {stream!r}")
        prompt, answer = self._transcript.prompt(self._history, _checked(text)), ""
        sampler, new = self._going_on(prompt)
        try:
            for piece in sampler.write(new):
                answer += piece
                if stream is not None:
                    stream(piece)
        except BaseException:
            if answer:  # the sampler's cache may be half updated, so the turn is read again later
                self._end_turn(text, answer, None, "")
            raise
        self._end_turn(text, answer, sampler.context, prompt + self._transcript.template.guarded(answer, "assistant"))
        return answer

    def read(self, document: str, progress: bool = False) -> bool:
        """Take in a document as a turn with no reply. Return False, and read nothing, if this chat has read it."""
        digest = hashlib.sha256(_checked(document).encode(errors="replace")).hexdigest()[:16]
        if digest in self._documents:
            return False
        prefix = self._transcript.prefix([*self._history, *exchange(document, _RECEIPT)])
        sampler, new = self._going_on(prefix)
        sampler.read(new, progress)
        self._end_turn(document, _RECEIPT, sampler.context, prefix)
        self._documents = [*self._documents, digest][-_DOCUMENTS:]
        return True

    def fork(self) -> "Chat":
        """An independent copy. It shares the model, and costs no memory until one of the two takes a turn."""
        return copy.copy(self)  # a turn works on a copy of the context, and replaces the lists

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one private safetensors file. It may replace a saved chat, but not turns that others have added."""
        description = {
            "folder": str(self._folder),
            "fingerprint": self._fingerprint,
            "system": self.system,
            "sampling": vars(self._sampling),
            "turns": self._turns,
            "history": self._history,
            "documents": self._documents,
            "unread": self._context.unread,
            "early": self._context.early,
        }
        file = resolve(path)
        self._files[file] = storage.write(file, description, self._context.cache, self._files.get(file))

    @classmethod
    def load(cls, path: str | os.PathLike[str], folder: str | os.PathLike[str] | None = None, **options: Any) -> "Chat":
        """Resume a saved chat. Give the model's `folder` if it has moved. `options` replace the saved keywords."""
        file = resolve(path)
        seen, (saved, tensors) = storage.FORMAT.header(file).get("sha256"), storage.FORMAT.read(file)
        if folder is None and not Path(saved["folder"]).is_dir():
            raise FileNotFoundError(f"{path} was saved with the model in {saved['folder']}; pass its new folder")
        if options.pop("system", saved["system"]) != saved["system"]:
            raise ValueError(
                f"{path} has another system prompt, which cannot change; leave it out, or start a new chat"
            )
        chat = cls(saved["folder"] if folder is None else folder, **saved["sampling"] | options)
        if chat._fingerprint != saved["fingerprint"]:
            raise ValueError(
                f"{path} belongs to another model than the one in {chat._folder}; "
                f"use the model that was in {saved['folder']} when it was saved, or start a new chat"
            )
        chat._transcript = Transcript(chat._tokenizer, saved["system"])  # the cache has read it, whatever its length
        chat._turns, chat._history, chat._documents = saved["turns"], saved["history"], saved["documents"]
        cache = storage.restore_cache(chat._model, tensors, saved["counts"])
        chat._context, chat._files = SamplerState(cache, saved["unread"], saved["early"]), {file: seen}
        return chat

    def _going_on(self, text: str) -> tuple[Sampler, list[int]]:
        """A sampler with a copy of the context, and the ids that it has to read to have read `text`."""
        seed, known = self._sampling.seed, self._transcript.prefix(self._history)
        seed = None if seed is None else (seed + self._turns) % 2**64
        sampler = Sampler(self._model, self._tokenizer, replace(self._sampling, seed=seed))
        if text.startswith(known):
            sampler.context, text = copy.deepcopy(self._context), text.removeprefix(known)
        return sampler, self._transcript.encode(text)

    def _end_turn(self, text: str, answer: str, context: SamplerState | None, known: str) -> None:
        """`context` has read `known`. If the template now renders the turn otherwise, the turn is read again."""
        history = [*self._history, *exchange(text, answer)]
        prefix = self._transcript.prefix(history)
        if context is not None and prefix.startswith(known):
            context.unread += self._transcript.encode(prefix.removeprefix(known))
        else:
            sampler, new = self._going_on(prefix)
            sampler.context.unread += new
            if context is not None and sampler.context.unread:  # after an interruption, the next turn reads it
                sampler.read([])
            context = sampler.context
        self._context, self._history, self._turns = context, self._transcript.shortened(history), self._turns + 1


def _checked(text: str) -> str:
    if not isinstance(text, str):
        raise TypeError(f"a turn must be a string, got {type(text).__name__}")
    if not text.strip():
        raise ValueError("the text is empty; a turn needs something to read")
    return text
