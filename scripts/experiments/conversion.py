"""Measure a model from `kla convert` against its original: the figures of docs/converting.md.

python scripts/experiments/conversion.py HuggingFaceTB/SmolLM2-135M converted wikipedia.txt input.txt [CASE...]

The first text is the one that it was fitted on, and the second is of another kind. Only their last tenths are used.
"""

import argparse
import copy
import math
import random
import statistics
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

import kla  # noqa: F401
from kla.convert.fitting import standing_in
from kla.convert.lessons import Softmax
from kla.convert.scoring import cache_bytes, plain_window
from kla.models.compat import CACHE

TOKENS = 1024
SIZES = (64, 128), (64, 32), (128, 256)


def size(model: Any) -> str:
    return f"{cache_bytes(model, TOKENS) / 1e6:.1f} MB"


class Experiment:
    def __init__(self, args: argparse.Namespace) -> None:
        self.original, self.model = (
            AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32) for name in args.models
        )
        self.tokenizer, self.args = AutoTokenizer.from_pretrained(args.models[1]), args
        self.layers = [module for module in self.model.modules() if hasattr(module, "heads")]
        texts = [self.encode(path.read_text(encoding="utf-8")) for path in args.texts]
        self.texts = [ids[-(len(ids) // 10) :] for ids in texts]

    def encode(self, text: str) -> Tensor:
        return torch.tensor(self.tokenizer(text, add_special_tokens=False, verbose=False).input_ids)

    def perplexities(self, model: Any, texts: list[Tensor]) -> str:
        found = []
        for ids in texts:
            starts = torch.linspace(0, len(ids) - TOKENS, self.args.samples).long()
            rows = (ids[None, start : start + TOKENS] for start in starts)
            found.append(math.exp(statistics.mean(model(row, labels=row, use_cache=False).loss.item() for row in rows)))
        return ", ".join(f"{perplexity:.2f}" for perplexity in found)

    def quality(self) -> None:
        """The filters were fitted at the first size, and are used at the others as they are."""
        print(f"original: {size(self.original)}, {self.perplexities(self.original, self.texts)}")
        for index, (window, keep) in enumerate(SIZES):
            model, texts = copy.deepcopy(self.model), self.texts[: 1 if index else 2]
            layers = [module for module in model.modules() if hasattr(module, "heads")]
            for layer in layers:
                layer.heads.window, layer.heads.keep = window, keep
            plain = plain_window(model, layers, TOKENS)
            line = f"window {window}, keep {keep}: {size(model)}, {self.perplexities(model, texts)}"
            with standing_in(layers, [Softmax(plain.window)] * len(layers)):
                print(f"{line}; plain window of {plain.window}: {self.perplexities(model, texts)}", flush=True)

    def recalls(self, model: Any, length: int, trial: int) -> bool:
        """The number lies in the first three quarters of the prose, which is of either kind in turn."""
        rng, prose = random.Random(f"{self.args.seed} {length} {trial}"), self.texts[trial % 2]
        number, question = rng.randrange(10_000, 100_000), self.encode("\nThe secret number is ")
        planted, answer = self.encode(f"\nThe secret number is {number}. Remember it.\n"), self.encode(str(number))
        room = length - len(planted) - len(question) - len(answer)
        start, depth = rng.randrange(len(prose) - room), int(room * 0.75 * (trial + 0.5) / self.args.trials)
        ids = torch.cat([prose[start : start + depth], planted, prose[start + depth : start + room], question, answer])
        return torch.equal(
            model(ids[None, :-1], logits_to_keep=len(answer), use_cache=False).logits[0].argmax(-1), answer
        )

    def recall(self) -> None:
        for length in self.args.lengths:
            right = [self.recalls(self.model, length, trial) for trial in range(self.args.trials)]
            missed = [trial for trial, hit in enumerate(right) if not hit]
            also = [trial for trial in missed if not self.recalls(self.original, length, trial)]
            print(
                f"at {length}: {sum(right)} of {len(right)} right; missed {missed}; so did the original: {also}",
                flush=True,
            )

    def speed(self) -> None:
        def seconds(work: Callable[[], Any]) -> tuple[float, Any]:
            start = perf_counter()
            return (lambda result: (perf_counter() - start, result))(work())

        for length, turns in ((128, 7), (8192, 1)):
            ids, times = self.texts[0][None, : length - 8], {}
            for model in [self.model, self.original] * turns:
                model(ids[:, :80], logits_to_keep=1)
                prefill, out = seconds(lambda: model(ids, logits_to_keep=1, use_cache=True))  # noqa: B023
                steps = [seconds(lambda: model(ids[:, :1], **{CACHE: out[CACHE]}))[0] for _ in range(8)]  # noqa: B023
                times.setdefault(model, []).append((prefill, statistics.median(steps)))
            ours, theirs = (map(statistics.median, zip(*times[m], strict=True)) for m in (self.model, self.original))
            for name, a, b in zip(("prefill", "a decoded token"), ours, theirs, strict=True):
                print(
                    f"{name} at {length} tokens: {1e3 * a:.0f} ms against {1e3 * b:.0f} ms, {b / a:.2f}× as fast",
                    flush=True,
                )

    def long(self) -> None:
        """Each stretch is also scored from a new start, since parts of a text differ in difficulty."""

        def loss(first: int, cache: Any) -> tuple[float, Any]:
            out = self.model(self.texts[0][None, first : first + TOKENS], use_cache=True, **{CACHE: cache})
            return F.cross_entropy(out.logits[0], self.texts[0][first + 1 : first + TOKENS + 1]).item(), out[CACHE]

        cache, losses = None, []
        for first in range(0, 32_768, TOKENS):
            carried, cache = loss(first, cache)
            losses.append(carried)
            if (end := first + TOKENS) % 4096 == 0:
                fresh = loss(first, loss(first - TOKENS, None)[1])[0]
                resident = int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6
                print(
                    f"to {end}: loss {statistics.mean(losses[-4:]):.3f}; the last {TOKENS} tokens {carried:.3f}, "
                    f"and {fresh:.3f} after a new start; {resident:.0f} MB resident", flush=True
                )  # fmt: skip


def main() -> None:
    cases, parser = ["quality", "recall", "speed", "long"], argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs=2, metavar="MODEL", help="the original, and the converted one")
    parser.add_argument("texts", nargs=2, type=Path, metavar="TEXT")
    parser.add_argument("cases", nargs="*", metavar="CASE", default=cases, help=f"of {', '.join(cases)}")
    parser.add_argument("--samples", type=int, default=8, help="of 1,024 tokens, for each perplexity")
    parser.add_argument("--trials", type=int, default=20, help="planted numbers at each length")
    parser.add_argument("--lengths", type=int, nargs="+", default=[1024, 4096])
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with torch.no_grad():
        experiment = Experiment(args)
        for case in args.cases:
            getattr(experiment, case)()


if __name__ == "__main__":
    main()
