"""Measure a model from `kla convert` against its original: the figures of docs/results.md.

python scripts/experiments/conversion.py HuggingFaceTB/SmolLM2-135M converted wikipedia.txt input.txt CASE...

Only the last fifth of each text is used. The facts are others than those of the command's own table. An answer counts
if each of its tokens is the model's likeliest after the cue. `curve` writes recall.json, which presses.py adds to.
"""

import argparse
import copy
import json
import random
import statistics
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from time import perf_counter

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedModel

from kla.convert.fit import budgets, facts, scoring
from kla.convert.fit.fitting import resize
from kla.convert.swap.families import attention_layers, sizes
from kla.convert.swap.stand_ins import PlainWindow, standing_in
from kla.data.text import TextDataModule
from kla.layers.window import SINKS, Layout
from kla.models.compat import CACHE
from kla.models.tokenizer import encode

CUES = {
    "number": [
        "My library card has the number",
        "The garage door opens with",
        "The roof repair came to",
        "My sister's postcode is",
        "The museum's oldest exhibit is item",
        "The marathon had a field of",
        "The boiler's serial number is",
    ],
    "name": [
        "My violin teacher is called",
        "The tortoise answers to",
        "The wedding takes place in the town of",
        "The mountain hut is run by",
        "My cousin's band is named",
        "The winning racehorse was",
        "The river behind the farm is the",
    ],
    "word": [
        "The spare glasses are inside the",
        "My grandmother's favourite word is",
        "The team's mascot is the",
        "The mural in the hall depicts one",
        "The secret ingredient of the stew is",
        "The last clue of the crossword was",
    ],
}
BELONGINGS = {
    "number": ["postcode", "library number", "door code", "extension", "flight number", "salary", "locker number"],
    "name": ["name", "dog's name", "home town", "teacher's name", "boat's name", "street", "band's name"],
    "word": ["password", "favourite word", "nickname", "team's mascot", "lucky charm", "code word"],
}
WORDS = "armadillo bagpipe chandelier dirigible falafel gargoyle hammock iguana kayak lasso mandolin ocelot samovar"


class Experiment:
    def __init__(self, args: argparse.Namespace) -> None:
        self.original, self.model = (AutoModelForCausalLM.from_pretrained(n, dtype=torch.float32) for n in args.models)
        self.tokenizer, self.args = AutoTokenizer.from_pretrained(args.models[1]), args
        self.encode, self.layers = partial(encode, self.tokenizer), list(attention_layers(self.model).values())
        self.layouts = [layer.heads.layout for layer in self.layers]
        self.prices = budgets.Prices([sizes(layer) for layer in self.layers], torch.float32)
        self.bytes = self.prices.bytes(self.layouts)
        texts = (path.read_text(encoding="utf-8") for path in args.texts)
        self.texts = [self.encode(text[-(len(text) // 5) :]) for text in texts]

    def draw(self, text: int, length: int, index: int) -> tuple[list[int], list[facts.Fact], random.Random]:
        rng, prose = random.Random(f"{self.args.seed} {text} {length} {index}"), self.texts[text]
        return prose[rng.randrange(len(prose) - length) :][:length], facts.make_facts(rng, CUES, WORDS), rng

    def quiz(self, text: int, length: int, index: int, zone: tuple[float, float] = scoring.ZONE) -> facts.Quiz:
        prose, told, rng = self.draw(text, length, index)
        return facts.make_quiz(prose, told, self.encode, length, zone, rng)

    def report(self, label: str, model: PreTrainedModel, length: int, count: int) -> int:
        rows = [scoring.Row(label, 0).scored(model, [self.quiz(t, length, i) for i in range(count)]) for t in (0, 1)]
        parts = (f"{row.recalled} of {row.asked} facts, perplexity {row.perplexity:.2f}" for row in rows)
        print(f"{label} at {length}: {'; '.join(parts)}", flush=True)
        return sum(row.recalled for row in rows)

    @contextmanager
    def resized(self, layouts: list[Layout]) -> Iterator[None]:
        with standing_in(self.layers, [layer.heads for layer in self.layers]):
            resize(self.layers, layouts)
            yield

    def plain_window(self, size: int) -> PlainWindow:
        return PlainWindow(-(-size // self.prices.token) - SINKS)

    def ablation(self) -> None:
        """At equal bytes: what a variant does not spend on the filter goes to its window."""
        report = partial(self.report, length=4096, count=self.args.quizzes)
        report("original", self.original)
        with standing_in(self.layers, [self.plain_window(self.bytes)] * len(self.layers)):
            report("plain window", self.model)
        means = [replace(layout, covariance=()) for layout in self.layouts]
        spare = (self.bytes - self.prices.bytes(means)) // self.prices.token
        with self.resized([replace(layout, window=layout.window + spare + 2) for layout in means]):
            for layer in self.layers:  # the summary token and its sums took as much as two tokens
                layer.heads.logit_bias.fill_(-torch.inf)
            report("budgets alone", self.model)
        if means != self.layouts:
            with self.resized([replace(layout, window=layout.window + spare) for layout in means]):
                report("budgets and means", self.model)
        report(f"converted, {self.bytes / 1e6:.2f} MB", self.model)

    def longer(self) -> None:
        self.report("original", self.original, 8192, self.args.quizzes)
        self.report("converted", self.model, 8192, self.args.quizzes)

    def curve(self) -> None:
        """The scores and the filters were fitted at one size. At the others, only the budgets are shared anew."""
        scores: list[Tensor] = []

        def note(heads: nn.Module, args: tuple) -> None:
            scores.append((args[0].flatten(0, 1) @ heads.score_weight.T + heads.score_bias).T)

        with ExitStack() as hooks:
            for layer in self.layers:
                hooks.enter_context(layer.heads.register_forward_pre_hook(note))
            ids = TextDataModule(str(self.args.texts[0]), self.tokenizer, 512, seed=0).train_batch(range(8))[
                "input_ids"
            ]
            self.model(ids, use_cache=False, logits_to_keep=1)
        found = {"original": [[4096 * self.prices.token, self.report("original", self.original, 4096, 1)]], "KLA": []}
        for size in (self.bytes // 2, self.bytes, self.bytes * 2):
            window, keep = budgets.choose_sizes(self.prices, size, None, None)
            shared = budgets.share_budgets(scores, keep, budgets.context_for(keep, None))
            layouts = [Layout(window, layer) for layer in shared]
            with self.resized(self.layouts if size == self.bytes else layouts):
                size = self.prices.bytes([layer.heads.layout for layer in self.layers])
                found["KLA"].append([size, self.report(f"{size / 1e6:.1f} MB", self.model, 4096, 1)])
        quizzes = [self.quiz(text, 4096, 0) for text in (0, 1)]
        saved = [{"ids": q.ids.tolist(), "prose": q.prose, "answers": [list(a) for a in q.answers]} for q in quizzes]
        Path("recall.json").write_text(json.dumps({"token": self.prices.token, "quizzes": saved, "recalled": found}))

    def endless(self) -> None:
        """The facts lie 2,000 to 2,500 tokens before the questions, which end a text of 32,768."""
        for text in (0, 1):
            quiz, cache, resident = self.quiz(text, 32_768, 0, (0.928, 0.9375)), None, []
            for piece in quiz.ids[None].split(1024, 1):
                out = self.model(piece, use_cache=True, logits_to_keep=512, **{CACHE: cache})
                cache = out[CACHE]
                resident.append(int(Path("/proc/self/statm").read_text().split()[1]) * 4096 // 10**6)
            marks = quiz.marks(out.logits[0].argmax(1))
            print(
                f"at 32,768: {sum(marks)} of {len(marks)} facts; resident MB every 4,096: {resident[3::4]}", flush=True
            )

    def chat(self) -> None:
        """One turn tells some facts, and the next pastes 2,000 tokens. Each question goes to a copy of that chat.

        A small model often declines to answer, so its answer is started for it: in new words, and in the user's own.
        """
        starts, totals = ("Your {} is", "You said: My {} is"), Counter[tuple[str, str]]()
        render = partial(self.tokenizer.apply_chat_template, tokenize=False)
        for index in range(self.args.chats):
            prose, _, rng = self.draw(index % 2, 2000, index // 2)
            told = facts.make_facts(rng, BELONGINGS, WORDS)[: self.args.facts]
            turns = [" ".join(f"My {fact.cue} is {fact.answer}." for fact in told), "I will remember that."]
            turns += [f"Here is something that I am reading:\n\n{self.tokenizer.decode(prose)}", "Thank you."]
            messages = [{"role": ("user", "assistant")[i % 2], "content": turn} for i, turn in enumerate(turns)]
            read = self.encode(render(messages))
            for label, model in (("original", self.original), ("converted", self.model)):
                cache = model(torch.tensor([read]), use_cache=True, logits_to_keep=1)[CACHE]
                for fact, start in product(told, starts):
                    question = {"role": "user", "content": f"What is my {fact.cue}?"}
                    cue = render([*messages, question], add_generation_prompt=True) + start.format(fact.cue)
                    ids = self.encode(f"{cue} {fact.answer}")
                    answer = ids[len(self.encode(cue)) :]
                    new = torch.tensor([ids[len(read) : -1]])
                    logits = model(new, logits_to_keep=len(answer), **{CACHE: copy.deepcopy(cache)}).logits
                    totals[start, label] += logits[0].argmax(1).tolist() == answer
        for (start, label), count in sorted(totals.items()):
            print(f"in a chat, after {start!r}: {label} {count} of {self.args.chats * len(told)}", flush=True)

    def speed(self) -> None:
        """A decoded token's time is the mean over 32, so that it includes an eviction."""
        for length, turns in ((128, 5), (8192 - 32, self.args.quizzes)):
            ids, times = torch.tensor([self.texts[0][:length]]), {self.model: [], self.original: []}
            for model in [self.model, self.original] * turns:
                model(ids[:, :256], logits_to_keep=1)
                started = perf_counter()
                cache = model(ids, logits_to_keep=1, use_cache=True)[CACHE]
                read = perf_counter()
                for token in ids[:, :32].split(1, 1):
                    model(token, **{CACHE: cache})
                times[model].append((read - started, (perf_counter() - read) / 32))
            ours, theirs = (map(statistics.median, zip(*times[m], strict=True)) for m in (self.model, self.original))
            for name, a, b in zip(("prefill", "a decoded token"), ours, theirs, strict=True):
                print(f"{name} at {length}: {1e3 * a:.0f} ms against {1e3 * b:.0f}, {b / a:.2f}× as fast", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs=2, metavar="MODEL", help="the original, and the converted one")
    parser.add_argument("texts", nargs=2, type=Path, metavar="TEXT")
    parser.add_argument("cases", nargs="+", choices=["ablation", "longer", "curve", "endless", "chat", "speed"])
    parser.add_argument("--quizzes", type=int, default=2, help="of 20 facts, in each text; for speed, the long runs")
    parser.add_argument("--chats", type=int, default=5)
    parser.add_argument("--facts", type=int, default=8, help="in each chat, and at most 20")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with torch.no_grad():
        experiment = Experiment(args)
        for case in args.cases:
            getattr(experiment, case)()


if __name__ == "__main__":
    main()
