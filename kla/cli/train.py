"""Train a language model, and show what it writes."""

import sys

from kla.models.loading import load_model
from kla.models.sampling import Sampling, stream_text
from kla.output import show
from kla.training.checkpoints import Interrupted
from kla.training.run import train


def main(argv: list[str]) -> int:
    try:
        result = train(argv)
    except Interrupted as stop:
        print(f"kla train: {stop}", file=sys.stderr)
        return stop.exit_code
    if result is None:
        return 0
    if result.validation:
        print(f"validation loss: {result.validation['val_loss']:.4f} nats a token, after {result.steps} steps")
        print(f"validation accuracy: {result.validation['val_accuracy']:.2%}")
    print(f"backend: {result.backend}")
    print(f"run folder: {result.out}")
    if result.can_sample:
        sample = "".join(stream_text(*load_model(result.out), "The ", Sampling(200, temperature=0.5, seed=0)))
        show(f"sample:\nThe {sample}\n")
    return 0
