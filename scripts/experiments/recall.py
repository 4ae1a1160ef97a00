"""Associative recall with one layer of width 64: train on 24 key-value pairs, then test on 24 and on 48.

A sequence lists the pairs, then asks for every key again in a new order. The answers are never shown.
"""

import argparse

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from kla import KalmanLinearAttention

VOCABULARY, WIDTH = 256, 64


def draw(batch: int, pairs: int) -> tuple[Tensor, Tensor]:
    """Tokens [batch, 3·pairs], and the answers to the last third. Keys and values each take half the vocabulary."""
    keys = torch.rand(batch, VOCABULARY // 2).argsort(1)[:, :pairs]
    values = torch.randint(VOCABULARY // 2, VOCABULARY, (batch, pairs))
    order = torch.rand(batch, pairs).argsort(1)
    return torch.cat([torch.stack([keys, values], 2).flatten(1), keys.gather(1, order)], 1), values.gather(1, order)


def run(covariance: str, expand: int, steps: int) -> list[float]:
    """Both covariances keep the same number of state means."""
    layer = KalmanLinearAttention(WIDTH, covariance=covariance, expand=expand, num_heads=1, d_state=WIDTH)
    body = nn.Sequential(nn.Embedding(VOCABULARY, WIDTH), nn.LayerNorm(WIDTH), layer)
    head = nn.Linear(WIDTH, VOCABULARY)
    head.weight = nn.init.normal_(body[0].weight, std=0.3)  # tied
    optimiser = torch.optim.Adam([*body.parameters(), head.bias], betas=(0.9, 0.99), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, steps, pct_start=0.1, cycle_momentum=False)

    def predict(batch: int, pairs: int) -> tuple[Tensor, Tensor]:
        tokens, answers = draw(batch, pairs)
        return head(body(tokens)[:, -pairs:]).flatten(0, 1), answers.flatten()

    for _ in range(steps):
        optimiser.zero_grad()
        F.cross_entropy(*predict(16, 24)).backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        tests = [predict(500, pairs) for pairs in (24, 48)]
    return [(logits.argmax(1) == answers).float().mean().item() for logits, answers in tests]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("covariances", nargs="*", default=["full", "diagonal"])
    parser.add_argument("--expand", type=int, default=2)
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    for covariance in args.covariances:
        torch.manual_seed(args.seed)
        short, long = run(covariance, args.expand, args.steps)
        print(f"{covariance}: {short:.1%} at 24 pairs, {long:.1%} at 48", flush=True)


if __name__ == "__main__":
    main()
