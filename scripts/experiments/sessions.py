"""What a saved chat saves: the figures of docs/results.md.

python scripts/experiments/sessions.py chat wikipedia.txt
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from unittest import mock

from transformers import AutoTokenizer

import kla
from kla.convert.fit.scoring import cache_size
from kla.models.loading import load_model

TOKENS, QUESTION = 8000, "What is the text about?"


def first_piece(chat: kla.Chat) -> tuple[float, str]:
    """When the first piece of the answer came, and the whole answer."""
    times: list[float] = []
    answer = chat.reply(QUESTION, lambda _: times.append(perf_counter()))
    return times[0], answer


def main(folder: str, text: Path, session: Path) -> None:
    tokenizer = AutoTokenizer.from_pretrained(folder)
    document = tokenizer.decode(tokenizer(text.read_text(encoding="utf-8")[-6 * TOKENS :]).input_ids[:TOKENS])
    chat, started = kla.Chat(folder, temperature=0, max_new_tokens=24), perf_counter()
    chat.read(document)
    came, expected = first_piece(chat.fork())
    from_text, from_file = came - started, []
    chat.save(session)
    for _ in range(3):
        with mock.patch("kla.chat.chat.load_model", return_value=load_model(folder)):  # all else counts
            started = perf_counter()
            from_file.append(first_piece(kla.Chat.load(session))[0] - started)
    resumed = sorted(from_file)[1]
    print(f"first token: {from_text:.1f} s from the text, {resumed:.2f} s from the file; {from_text / resumed:.0f}×")
    print(f"file: {session.stat().st_size:,} bytes; cache: {cache_size(load_model(folder)[0].float())(TOKENS):,}")

    command = [sys.executable, "-m", "kla", "generate", folder, "--chat", "--session", str(session), "--prompt"]
    with subprocess.Popen(
        [*command, "Write a long story."], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
    ) as killed:
        killed.stdout.read(1)  # the reply has begun
        killed.kill()
    found = subprocess.run([*command, QUESTION], stdin=subprocess.DEVNULL, capture_output=True, text=True, check=True)
    print(f"after a kill in mid-turn, a new process gives the same reply: {found.stdout == expected + chr(10)}")
    print(expected)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("text", type=Path)
    with tempfile.TemporaryDirectory() as temporary:
        main(**vars(parser.parse_args()), session=Path(temporary, "session"))
