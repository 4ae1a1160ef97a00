"""Train each mixer by `--config shakespeare` on one thread, with MLPs whose widths make the models equally large.

python scripts/experiments/language.py --data.source input.txt

Every finished run is a line in the results file, and is not run again. Unknown options go to `kla train`.
"""

import argparse
import sys
from pathlib import Path

import yaml
from peers import MODELS, run_missing, swap_in, train

from kla import KLAConfig, KLAForCausalLM

# The best of the short sweep in docs/results.md.
RATES = {"diagonal": 0.01, "full": 0.01, "rotating": 0.01, "softmax": 0.02, "deltanet": 0.01}


def mlp_width(model: str, **sizes: int) -> int:
    """The multiple of 4 that comes nearest to the size of the diagonal model."""
    words = MODELS[model].split()
    options = {
        key.removeprefix("--model."): yaml.safe_load(value) for key, value in zip(words[::2], words[1::2], strict=True)
    }
    default = KLAForCausalLM(KLAConfig(**sizes))
    other = KLAForCausalLM(KLAConfig(**options, **sizes))
    swap_in(model, other)
    config = default.config
    spare = (default.num_parameters() - other.num_parameters()) / (3 * config.hidden_size * config.num_hidden_layers)
    return 4 * round((config.intermediate_size + spare) / 4)


def measure(model: str, seed: int, lr: float, budget: float | None, options: list[str]) -> dict[str, float]:
    words = [
        f"--model.intermediate_size={mlp_width(model)}",
        f"--model.lr={lr}",
        "--model.num_hidden_layers=4",
        *options,
    ]
    return train("shakespeare", model, seed, words, budget)[1]


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--models", nargs="+", choices=[*MODELS][1:], default=list(RATES))
    parser.add_argument("--rates", nargs="+", type=float, help="learning rates to try. Default: each mixer's best")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--budget", type=float, help="train for this many CPU seconds, and not for the config's steps")
    parser.add_argument("--results", type=Path, default=Path("runs/language.jsonl"))
    args, options = parser.parse_known_args(argv)
    keys = (
        {"model": model, "seed": seed, "lr": lr, "budget": args.budget, "options": options}
        for seed in args.seeds
        for model in args.models
        for lr in args.rates or [RATES.get(model, RATES["diagonal"])]
    )
    run_missing(measure, keys, args.results)


if __name__ == "__main__":
    main(sys.argv[1:])
