"""Train `--config small-8m` with each mixer on the same tokens, and score it at 1, 4 and 16 times the trained length.

python scripts/experiments/larger.py SOURCE

A model takes about an hour of one core. Run the command again to go on after a stop. Unknown options go to `kla train`.
"""

import argparse
import sys
from pathlib import Path

import torch
from language import mlp_width
from peers import MODELS, run_missing, train
from tokenizers import ByteLevelBPETokenizer
from transformers import PreTrainedTokenizerFast

from kla.data.sources import Source
from kla.data.text import TextDataModule
from kla.data.tokens import IGNORE
from kla.training.language import LanguageModule

END = "<|endoftext|>"
RIVALS = ["diagonal", "softmax", "window", "deltanet", "full", "sparse-hybrid"]


def train_tokenizer(source: str, folder: Path, size: int = 8192) -> None:
    """A byte-level BPE, from the first four fifths of the text. The held-out part comes later."""
    text = "".join(piece for document in Source(source).documents() for piece in document)
    bpe = ByteLevelBPETokenizer()
    bpe.train_from_iterator([text[: len(text) * 4 // 5]], size, special_tokens=[END], show_progress=False)
    PreTrainedTokenizerFast(tokenizer_object=bpe._tokenizer, eos_token=END).save_pretrained(folder)


@torch.no_grad()
def held_out_loss(module: LanguageModule, data: TextDataModule, length: int) -> float:
    """Over the same tokens at every length."""
    data.seq_len, nats, tokens = length, 0.0, 0
    for sample in range(data.val_samples):
        batch = data.val_batch(range(sample, sample + 1))
        nats += module.lazy_logits(batch).cross_entropy(batch["labels"]).item()
        tokens += int((batch["labels"] != IGNORE).sum())
    return nats / tokens


def measure(model: str, seed: int, source: str, out: str, options: list[str]) -> dict[str, float]:
    width = mlp_width(model, hidden_size=256, num_hidden_layers=8)
    words = [f"--data.source={source}", f"--data.tokenizer={out}/tokenizer", f"--model.intermediate_size={width}"]
    words += ["--checkpoint-every=25", "--trainer.log_every_n_steps=25", *options]
    run, scores = train("small-8m", model, seed, words, out=Path(out, f"{model}-{seed}"))
    length = run.datamodule.seq_len
    return scores | {f"loss_at_{n}x": held_out_loss(run.model, run.datamodule, n * length) for n in (1, 4, 16)}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("source", help="about 3 million tokens of text, in any form that training takes")
    parser.add_argument("--models", nargs="+", choices=[*MODELS][1:], default=RIVALS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/larger"))
    args, options = parser.parse_known_args(argv)
    if not (args.out / "tokenizer").exists():
        train_tokenizer(args.source, args.out / "tokenizer")
    shared = {"seed": args.seed, "source": args.source, "out": str(args.out), "options": options}
    run_missing(measure, ({"model": model} | shared for model in args.models), args.out / "results.jsonl")


if __name__ == "__main__":
    main(sys.argv[1:])
