"""Train each mixer by `--config shakespeare` on one thread, with MLPs whose widths make the models equally large.

python scripts/experiments/language.py --data.source input.txt

Every finished run is a line in the results file, and is not run again. Unknown options go to `kla train`.
"""

import argparse
import sys
from itertools import product
from pathlib import Path
from typing import Any

from peers import MODELS, run_missing, swap_in, train

from kla import KLAConfig, KLAForCausalLM

MIXERS = ["diagonal", "full", "rotating", "softmax", "deltanet"]


def mlp_width(model: str) -> int:
    """The multiple of 4 that comes nearest to the size of the default model, which is the config's."""
    mixers = MODELS[model].split()[1]
    default, other = KLAForCausalLM(KLAConfig()), KLAForCausalLM(KLAConfig(mixers=mixers, rotate=model == "rotating"))
    swap_in(model, other)
    config = default.config
    spare = (default.num_parameters() - other.num_parameters()) / (3 * config.hidden_size * config.num_hidden_layers)
    return 4 * round((config.intermediate_size + spare) / 4)


def measure(model: str, seed: int, budget: float | None, options: list[str]) -> dict[str, Any]:
    return train("shakespeare", model, seed, [f"--model.intermediate_size={mlp_width(model)}", *options], budget)[1]


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--models", nargs="+", choices=[*MIXERS, "gru"], default=MIXERS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--budget", type=float, help="train for this many CPU seconds, and not for the config's steps")
    parser.add_argument("--results", type=Path, default=Path("runs/language.jsonl"))
    args, options = parser.parse_known_args(argv)
    runs = product(args.seeds, args.models)
    keys = ({"model": model, "seed": seed, "budget": args.budget, "options": options} for seed, model in runs)
    run_missing(measure, keys, args.results)


if __name__ == "__main__":
    main(sys.argv[1:])
