"""The byte tokenizer, and what training needs to know of any other."""

from typing import TypeVar

from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoTokenizer, PreTrainedTokenizerBase, PreTrainedTokenizerFast

Text = TypeVar("Text", str, list[int])
_END = "<|endoftext|>"
# The chat template of our own models, if their tokenizer has none.
PLAIN_CHAT = (
    "{% for m in messages %}{{ m.role | capitalize }}: {{ m.content }}\n\n{% endfor %}"
    "{% if add_generation_prompt %}Assistant: {% endif %}"
)


def _byte_vocabulary() -> dict[str, int]:
    """`ByteLevel` spells a printable byte as itself, and the others as the characters from 256 on."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    spare = (character for character in alphabet if ord(character) > 255)
    return {chr(byte) if chr(byte) in alphabet else next(spare): byte for byte in range(256)} | {_END: 256}


def byte_tokenizer() -> PreTrainedTokenizerBase:
    """Ids 0 to 255 are the bytes of UTF-8. Id 256 separates documents, and pads."""
    backend = Tokenizer(models.BPE(_byte_vocabulary(), []))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    backend.decoder = decoders.ByteLevel()
    return PreTrainedTokenizerFast(
        tokenizer_object=backend, bos_token=_END, eos_token=_END, pad_token=_END, padding_side="left"
    )


def is_byte_tokenizer(tokenizer: PreTrainedTokenizerBase) -> bool:
    return len(tokenizer) == 257 and tokenizer.get_vocab() == _byte_vocabulary()


def load_tokenizer(name: str) -> PreTrainedTokenizerBase:
    """The byte tokenizer for "bytes"; otherwise a transformers tokenizer, from a folder or the hub."""
    if name == "bytes":
        return byte_tokenizer()
    try:
        return AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    except Exception as error:  # the tokenizers library raises bare Exceptions
        raise ValueError(f"cannot load the tokenizer {name!r}: {' '.join(str(error).split())[:300]}") from error


def encode(tokenizer: PreTrainedTokenizerBase, text: str, as_text: bool = False) -> list[int]:
    """With no special token added. `as_text` reads the spelling of one as plain text."""
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ValueError("the prompt is not valid UTF-8") from None
    return tokenizer(text, add_special_tokens=False, split_special_tokens=as_text, verbose=False)["input_ids"]


def shared_start(first: Text, second: Text) -> Text:
    differences = (i for i, (a, b) in enumerate(zip(first, second, strict=False)) if a != b)
    return first[: next(differences, len(second))]


def document_marks(tokenizer: PreTrainedTokenizerBase) -> tuple[int, int]:
    """The ids that start and end a document. Often they are the same."""
    starts = [i for i in (tokenizer.bos_token_id, tokenizer.cls_token_id) if i is not None]
    ends = [i for i in (tokenizer.eos_token_id, tokenizer.sep_token_id) if i is not None]
    if not starts + ends:
        raise ValueError("the tokenizer has no token to separate documents; give it an eos_token and save it again")
    return (starts + ends)[0], (ends + starts)[0]
