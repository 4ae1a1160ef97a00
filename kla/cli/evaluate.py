"""Score a trained model on text."""

import argparse


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="kla evaluate", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("folder", metavar="DIR", help="a run folder or a model folder")
    add("name", metavar="SOURCE", help="a text, JSON Lines, CSV or Parquet file, a folder, a glob or a hub data set")
    add("--window", type=int, metavar="N", help="score independent pieces of N tokens (default: carry the state)")
    add("--readout-samples", type=int, metavar="N", help="of KLA+, or 0 (default: as trained)")
    add("--column", help="the column or key that holds the text (default: messages, or else text)")
    add("--encoding", help="of the files (default: UTF-8 or marked UTF-16)")
    add("--subset", help="the hub data set's configuration")
    add("--split", default="train", help="the hub data set's split (default: train)")
    add("--streaming", action="store_true", help="read the hub data set as it arrives")
    add("--device", help="default: a GPU if there is one")
    options = vars(parser.parse_args(argv))

    from kla.data.sources import Source
    from kla.models.loading import load_model, pick_device, to_device
    from kla.training.evaluation import evaluate

    device, window = pick_device(options.pop("device")), options.pop("window")
    samples = options.pop("readout_samples")
    model, tokenizer = load_model(options.pop("folder"))
    score = evaluate(to_device(model, device), tokenizer, Source(**options, prefix="--"), window, samples)
    context = f"in independent windows of {score.seq_len:,}" if score.seq_len else "with the state carried"
    print(f"loss: {score.loss:.4f} nats a token")
    print(f"perplexity: {score.perplexity:.3f}")
    print(f"bits per byte: {score.bits_per_byte:.4f}")
    print(f"scored: {score.tokens:,} tokens, {score.size:,} bytes, {context}")
    return 0
