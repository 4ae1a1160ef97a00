"""Continue a prompt with a trained model."""

import argparse


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="kla generate", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("folder", metavar="DIR", help="a run folder or a model folder")
    add("--prompt", default="", help="the text to continue (default: start a new document)")
    add("--max-new-tokens", "--max_new_tokens", type=int, metavar="N", help="default: 300")
    add("--temperature", type=float, default=0.8, metavar="T", help="0 is greedy (default: 0.8)")
    add("--top-k", "--top_k", type=int, default=0, metavar="K", help="sample among the K likeliest tokens")
    add("--top-p", "--top_p", type=float, default=1.0, metavar="P", help="sample within this much probability")
    add("--seed", type=int, help="default: a new sample each time")
    add("--device", help="default: a GPU if there is one")
    options = vars(parser.parse_args(argv))

    from kla.models.loading import load_model, pick_device
    from kla.models.sampling import stream_text

    device = pick_device(options.pop("device"))
    model, tokenizer = load_model(options.pop("folder"))
    pieces = stream_text(model.to(device), tokenizer, **options)
    print(options["prompt"], end="", flush=True)
    for piece in pieces:
        print(piece, end="", flush=True)
    print()
    return 0
