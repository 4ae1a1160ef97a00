"""Train a network, go back to its best step and calibrate there. The steps that are left train further networks."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from kla.sequences.batches import Examples, Windows
from kla.sequences.heads import GaussianHead, HeadInput
from kla.sequences.network import Ensemble, SequenceNetwork

WARMUP = 50
AVERAGED = 100  # steps, at most, over which the weights are averaged
PATIENCE = 200  # steps without a new best, or half as many as it took to get there
MOST_MEMBERS = 5
WEIGHT_DECAY = 0.05
DYNAMICS_PACE = 3  # times the learning rate: rates and gains have further to go than weights


def train(build: Callable[[], SequenceNetwork], data: Examples, steps: int, lr: float) -> tuple[Ensemble, list[dict]]:
    """Also return the held-out log-loss at each check.

    A network that stops early has overfitted, and much of its error is chance. So the steps left go to further ones,
    which hold out other data, and each get about as many as the first one needed.
    """
    ensemble, history, rng = Ensemble(), list[dict](), np.random.default_rng(torch.initial_seed())
    first = min(steps, max(800, steps // 3)) if data.whole else steps  # few targets are soon learned by heart
    done, plan, order = 0, [first] * bool(steps), rng.permutation(len(data.x.lengths))
    while plan:
        network, held = build(), data.held_out(len(ensemble), order)
        validation, weight = list(data.fixed(data.weight * held)), data.weight * ~held
        losses = _train_one(network, data.training(weight, rng), validation, plan.pop(), lr)
        if isinstance(network.head, GaussianHead):
            found = _collect(network, islice(data.training(weight, rng), 32), lambda _, summary: summary)
            network.head.remember(HeadInput(*(t[None] for t in found)))
        _calibrate(network, validation)
        history += [{"step": done + step, "val_loss": loss, "member": len(ensemble)} for step, loss in losses.items()]
        done += max(losses)
        if not ensemble and network.encoder is None:  # there is only the user's one encoder
            needed = max(PATIENCE, min(losses, key=losses.__getitem__))
            count = min(MOST_MEMBERS - 1, round((steps - done) / needed))
            plan = [min(needed * 5 // 4, (steps - done) // count) for _ in range(count)]
        ensemble.append(network)
    return ensemble or Ensemble([build()]), history


@torch.enable_grad()
def _train_one(network: SequenceNetwork, batches: Iterator, validation: list, steps: int, lr: float) -> dict:
    """What is validated, and left in `network`, is a running average of the weights. Return each check's loss."""
    dynamics = dict.fromkeys(p for part in (network.bank, *network.layers) for p in part.parameters(recurse=False))
    others = [p for p in network.train().parameters() if p not in dynamics]
    groups = [{"params": others, "pace": 1}, {"params": list(dynamics), "weight_decay": 0, "pace": DYNAMICS_PACE}]
    optimizer = torch.optim.AdamW(groups, lr, (0.9, 0.99), weight_decay=WEIGHT_DECAY, fused=True)
    average, losses, best, best_step, typical = copy.deepcopy(network), {0: math.inf}, {}, 0, 1e-9
    interval = max(10, sum(mask.numel() for _, _, mask, *_ in validation) // 600)  # so that checks take little time
    for step, batch in enumerate(tqdm(islice(batches, steps), total=steps, leave=False, disable=None), 1):
        for group in optimizer.param_groups:
            group["lr"] = lr * group["pace"] * min(1, step / WARMUP) * (1 + math.cos(math.pi * (step - 1) / steps)) / 2
        x, dt, mask, y, weight = (t.to(network.spikes.device) for t in batch)
        typical += (float(weight.sum()) - typical) / step  # by its own sum, a light batch would count as much
        if weight.any():
            optimizer.zero_grad()
            (network.head.loss(network(x, dt, mask)[0], y, weight) / typical).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimizer.step()
        for old, new in zip(average.parameters(), network.parameters(), strict=True):
            old.detach().lerp_(new.detach(), max(1 / AVERAGED, 10 / (step + 9)))
        if step % interval == 0 or step == steps:
            average.load_state_dict(dict(network.named_buffers(remove_duplicate=False)), strict=False)
            losses[step] = _calibrate(average, validation)
            if losses[step] < losses[best_step] - 1e-4:
                best_step, best = step, copy.deepcopy(average.state_dict())
            if step - best_step >= max(PATIENCE, best_step // 2):
                break
    if not best:
        raise ValueError("training gave no finite loss; try a lower lr, and check what the encoder returns")
    network.load_state_dict(best)
    return {step: loss for step, loss in losses.items() if step}


@torch.no_grad()
def _collect(network: SequenceNetwork, batches: Iterable[Windows], pick: Callable) -> list[Tensor]:
    """The tensors that `pick` makes from a batch and its summary, at the steps that have a weight."""
    placed = ([t.to(network.spikes.device) for t in batch] for batch in batches)
    found = [[t[b[4].any(2)] for t in pick(b, network.eval().summarise(*b[:3])[0])] for b in placed]
    return [torch.cat(parts) for parts in zip(*found, strict=True)]


def _calibrate(network: SequenceNetwork, validation: list[Windows]) -> float:
    *outputs, y, weight = _collect(network, validation, lambda batch, summary: (*network.head(summary), *batch[3:]))
    return network.head.calibrate(outputs, y, weight)
