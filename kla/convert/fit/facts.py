"""A test of recall: facts are planted in prose, and at the end the model has to complete each of them."""

import random
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Encode = Callable[[str], list[int]]

# After each cue comes a number, a made-up name, or one of the rare words.
CUES = {
    "number": [
        "The code of the bicycle lock is",
        "The hotel booking has the number",
        "The lighthouse keeper's badge reads",
        "The greenhouse cost exactly",
        "The ferry ticket is numbered",
        "The orchard has a tree count of",
        "The piano tuner's extension is",
    ],
    "name": [
        "The new neighbour is called",
        "The fishing boat was christened",
        "The choir is conducted by",
        "The bakery moved to the village of",
        "The grey kitten was named",
        "The letter was signed by",
        "The night train ends at",
    ],
    "word": [
        "The watchword for tonight is",
        "The attic trunk holds one old",
        "The raffle's first prize was the",
        "The tattoo on her wrist shows the",
        "The answer to the last riddle is",
        "The inn's sign shows the painted",
    ],
}
WORDS = "abacus bassoon cormorant gondola harpoon kumquat marzipan narwhal obelisk pangolin sextant tambourine walrus"


class Fact(NamedTuple):
    kind: str
    cue: str
    answer: str


class Quiz(NamedTuple):
    ids: Tensor  # the prose with its facts, and then each cue again with its answer
    prose: int  # the tokens before the questions
    answers: list[range]
    is_prose: Tensor  # false for the facts and the questions

    def marks(self, predicted: Tensor) -> list[bool]:
        """Whether each answer is right in every token. `predicted` holds the likeliest ids at the last positions."""
        first = len(self.ids) - len(predicted) + 1
        return [all(predicted[t - first] == self.ids[t] for t in answer) for answer in self.answers]


def make_facts(rng: random.Random, cues: dict[str, list[str]] = CUES, words: str = WORDS) -> list[Fact]:
    unused = iter(rng.sample(words.split(), len(cues["word"])))
    answers = {
        "number": lambda: str(rng.randrange(1000, 100_000)),
        "name": lambda: "".join(rng.choice("bdfgklmnprstvz") + rng.choice("aeiou") for _ in range(3)).title(),
        "word": lambda: next(unused),
    }
    facts = [Fact(kind, cue, answers[kind]()) for kind in cues for cue in cues[kind]]
    return rng.sample(facts, len(facts))


def make_quiz(
    prose: Sequence[int], facts: list[Fact], encode: Encode, length: int, zone: tuple[float, float], rng: random.Random
) -> Quiz:
    """About `length` tokens in all. The facts lie evenly between the two shares of the prose that `zone` names."""
    told = [encode(f". {fact.cue} {fact.answer}.") for fact in rng.sample(facts, len(facts))]
    asked = [(encode(f"\n{fact.cue}"), encode(f"\n{fact.cue} {fact.answer}")) for fact in facts]
    ids = list(prose[: max(0, length - sum(map(len, told)) - sum(len(whole) for _, whole in asked))])
    spots = torch.linspace(zone[0] * len(ids), zone[1] * len(ids), len(facts)).long().tolist()
    is_prose = [True] * len(ids)
    for spot, sentence in zip(reversed(spots), told, strict=True):
        ids[spot:spot], is_prose[spot:spot] = sentence, [False] * len(sentence)
    end, answers = len(ids), []
    for cue, whole in asked:
        answers.append(range(len(ids) + len(cue), len(ids) + len(whole)))
        ids += whole
    return Quiz(torch.tensor(ids), end, answers, torch.tensor(is_prose + [False] * (len(ids) - end)))
