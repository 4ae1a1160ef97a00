"""From the bank's scores and answers to the network's inputs, which do not depend on the series' units."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kla.forecast.models.pretrained import bank
from kla.forecast.models.pretrained.bank import FILTERS, GUESSES, SLOPES

SETTING = 8
TOKEN = 3 * GUESSES + 2 * FILTERS + SLOPES + 13 + SETTING
QUESTION = GUESSES + SLOPES + 17
SKILL = slice(GUESSES)  # of a token's features: the log of each guess's usual error
_STEP_LENGTHS = np.log([1 / 24, 1, 30.4, 91.3, 365.25])  # in days


def setting(seasons: Sequence[float], days: float | None) -> np.ndarray:
    """[SETTING]: the two shortest seasons, and how near a step of so many `days` is to an hour, a day, and so on."""
    nearness = [
        np.interp(math.log(days), _STEP_LENGTHS, corner) if days else 0.0 for corner in np.eye(len(_STEP_LENGTHS))
    ]
    first, second = [*sorted(seasons), 1.0, 1.0][:2]
    return np.array([min(math.log(first), 6) / 2, min(math.log(second), 8) / 4, first > 1, *nearness])


def unit(scores: np.ndarray) -> np.ndarray:
    """[T]: about the recent error of the best guess. In a run of zeros, it keeps to the size of the other values."""
    best, change = scores[:, bank.FAST, : bank.LOWEST].min(1), scores[:, bank.SLOW, bank.LAST]
    facts = scores[:, bank.FACTS].T
    share = 0.4 * facts[bank.ZEROS] * facts[bank.RECENT_ZEROS] + np.where(change > 0, 1e-12, 1e-3)
    return best + 0.05 * change + share * facts[bank.SIZE] + 1e-150


def tokens(scores: np.ndarray, settings: np.ndarray) -> Tensor:
    """[T, TOKEN] from scores [T, 8, GUESSES] and settings [T, SETTING]."""
    scale, facts = unit(scores)[:, None], scores[:, bank.FACTS].T
    count, value = facts[bank.COUNT], facts[bank.VALUE]
    cost = np.log(scores[:, bank.VARIANCE, :FILTERS] + 1e-300) + scores[:, bank.LOG_DET, :FILTERS]
    linear = cost[:, :2].min(1, keepdims=True)
    cost = np.where(facts[bank.LOW, :, None] > 0, cost, np.where(bank.ON_LOGS, linear, cost))
    evidence = (cost - cost.min(1, keepdims=True)) * np.minimum(count, 125)[:, None] / 4
    sizes = np.stack([value, facts[bank.SIZE], facts[bank.HIGH] - value], 1)
    signed = [
        scores[:, bank.ERROR],
        scores[:, bank.BIAS, :FILTERS],
        4 * scores[:, bank.TREND, FILTERS - SLOPES : FILTERS],
    ]
    shares = [facts[i] for i in (bank.ZEROS, bank.RECENT_ZEROS, bank.REPEATS, bank.RISES)]
    plain = [*shares, facts[bank.LOW] >= 0, facts[bank.LOW] == 0, 2 / np.sqrt(count)]
    lengths = np.stack([np.minimum(count, 1000) / 30, facts[bank.GAP], 1 + facts[bank.QUIET]], 1)
    parts = [
        _tensor(np.c_[scores[:, bank.SLOW], scores[:, bank.FAST]] / scale).add_(0.02).log_().clamp_(max=6),
        _squash(_tensor(np.concatenate(signed, 1) / scale)),
        _squash(_tensor(evidence)) / 2,
        _squash(_tensor(sizes / scale)) / 2,
        _tensor(lengths).log_().clamp_(-4, 6) / 2,
        _tensor(np.c_[np.stack(plain, 1), settings]),
    ]
    return torch.cat(parts, 1)


def questions(
    answers: np.ndarray, scale: np.ndarray, facts: np.ndarray, lead: np.ndarray, periods: np.ndarray
) -> tuple[Tensor, Tensor]:
    """The guesses and slopes [K, GUESSES + SLOPES], in units from the last value, and the features [K, QUESTION].

    `scale` [K] and `facts` [K, GUESSES] are those at each origin, and `periods` [K, 2] the two shortest seasons or 0.
    """
    last, cycles = facts[:, bank.VALUE, None], answers[:, GUESSES + SLOPES :]
    moves = _tensor(np.c_[answers[:, :GUESSES] - last, answers[:, GUESSES : GUESSES + SLOPES]] / scale[:, None])
    turns = lead[:, None] / np.where(periods > 0, periods, np.inf)
    heights = answers[:, [2, FILTERS + 2, bank.LAST - 4]] / (facts[:, bank.SIZE, None] + 1e-150)
    plain = [np.log(np.maximum(lead, 0.1)) / 2, 1 / np.maximum(lead, 0.5), np.log1p(lead / facts[:, bank.COUNT])]
    rest = np.c_[
        np.stack(plain, 1), np.cos(2 * np.pi * turns), turns / (1 + turns), cycles[:, 1::3], cycles[:, 2::3] / 4
    ]
    relative = _tensor(np.c_[cycles[:, ::3] / scale[:, None], 3 * heights])
    # Guesses are seen from a sensible one, since the last value is noisy, and may lie at another phase.
    centred = torch.cat([moves[:, :GUESSES] - moves[:, 2:3], moves[:, GUESSES:], moves[:, 3:4] - moves[:, 10:11]], 1)
    return moves, torch.cat([_squash(centred), _squash(relative), _tensor(rest)], 1)


def _tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(array.clip(-1e9, 1e9).astype(np.float32))


def _squash(x: Tensor) -> Tensor:
    return x.abs().log1p_().clamp_(max=7).copysign_(x)
