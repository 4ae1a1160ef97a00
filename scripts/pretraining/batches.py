"""Training batches: synthetic series, read by the bank, and packed end to end into rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from prior import Group, Prior, draw
from torch import Tensor

from kla.forecast.models.pretrained import bank, features

ROWS, LENGTH, ASKED = 16, 192, 2  # of a batch; and the questions of each token
POOL, GROUP = 40, 1500  # batches that are shuffled together, and values of series that are drawn together
_SHORTEST = 3  # values from which a forecast counts


class Batch(NamedTuple):
    tokens: Tensor
    dt: Tensor
    reset: Tensor
    moves: Tensor
    questions: Tensor
    truth: Tensor  # like `floor`, in units from the last value; NaN where it does not count
    floor: Tensor


def pool(rng: np.random.Generator, prior: Prior, count: int = POOL) -> Iterator[Batch]:
    groups: list[Batch] = []
    total = count * ROWS * LENGTH
    missing = total * np.array([family.share for family in prior.families])
    while sum(len(group.dt) for group in groups) < total:
        i = int(missing.argmax())
        groups.append(examples(rng, draw(rng, prior, prior.families[i], GROUP), prior.kept))
        missing[i] -= len(groups[-1].dt)
    packed = [torch.cat(parts)[:total].unflatten(0, (-1, LENGTH)) for parts in zip(*groups, strict=True)]
    for rows in torch.tensor(rng.permutation(count * ROWS)).split(ROWS):
        yield Batch(*(part[rows] for part in packed))


def examples(rng: np.random.Generator, group: Group, kept: int) -> Batch:
    """The last `kept` values of the group's series, one series after another, with no batch dimension."""
    parts, reach = [], len(group.steps) - group.length
    for values, seen in zip(group.values, group.seen, strict=True):
        at = np.flatnonzero(seen[: group.length])
        origin = np.arange(len(at))[-kept:].repeat(ASKED)
        share = rng.random(len(origin))
        # Near steps are asked about more often than far ones.
        target = at[origin] + np.maximum((reach + 3) ** share * 3 ** (1 - share) - 2, 1).astype(int)
        reader = bank.Bank(group.seasons)
        scores, answers = reader.read(group.steps[at], values[at], len(at), origin, group.steps[target])
        lead, first = group.steps[target] - group.steps[at[origin]], origin[::ASKED] == origin[0]
        parts.append((scores[-kept:], first, answers, lead, values[target]))
    scores, first, answers, lead, truth = map(np.concatenate, zip(*parts, strict=True))
    scale, facts = features.unit(scores).repeat(ASKED), scores[:, bank.FACTS].repeat(ASKED, 0)
    moves, questions = features.questions(answers, scale, facts, lead, reader.design.periods[None])
    counts = (facts[:, bank.COUNT] >= _SHORTEST) & (facts[:, bank.HIGH] > facts[:, bank.LOW])
    truth = np.where(counts, ((truth - facts[:, bank.VALUE]) / scale).clip(-1e5, 1e5), np.nan)
    floor = np.where(facts[:, bank.LOW] == 0, -facts[:, bank.VALUE] / scale, -1e9).clip(-1e9)
    asked = moves, questions, torch.tensor(truth).float(), torch.tensor(floor).float()
    return Batch(
        features.tokens(scores, np.tile(features.setting(group.seasons, group.days), (len(scores), 1))),
        torch.tensor(scores[:, bank.FACTS, bank.GAP]).float(),
        torch.tensor(first),
        *(part.unflatten(0, (-1, ASKED)) for part in asked),
    )
