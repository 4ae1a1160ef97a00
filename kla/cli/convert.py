"""Give a pretrained transformer a constant memory: swap its softmax attention, and fit the new layers to the old."""

import argparse
from pathlib import Path


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="kla convert", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("name", metavar="MODEL", help="a transformers folder, or a name on the hub")
    add("--out", type=lambda text: Path(text).expanduser(), required=True, metavar="DIR", help="the new model's folder")
    add("--layers", type=int, nargs="+", metavar="N", help="which layers to swap, from 0 (default: all)")
    add("--window", type=int, default=64, metavar="N", help="recent tokens that stay exact; 0 for none (default: 64)")
    add("--keep", type=int, metavar="N", help="older tokens that stay exact (default: 128, or 0 with no window)")
    add("--device", help="default: a GPU if there is one")
    add("--steps", type=int, metavar="N", help="of fitting (default: 500, or no limit with --minutes)")
    add("--minutes", type=float, metavar="M", help="end the fitting after this long")
    add("--lr", type=float, default=0.02, help="scales Adam's peak rates (default: 0.02)")
    add("--seed", type=int, default=0, metavar="N")
    add("--data.source", metavar="SOURCE", help="the text, as in kla train (default: Python's language reference)")
    add("--data.seq_len", type=int, metavar="N", help="tokens in a sample (default: 1,024, or 512 with no window)")
    add("--data.batch_size", type=int, default=1, metavar="N", help="samples in a step (default: 1)")
    add("--data.val_fraction", type=float, default=0.1, metavar="F", help="the share held out (default: 0.1)")
    add("--data.column", default="text", metavar="NAME", help="the column or key that holds the text")
    add("--data.encoding", metavar="NAME", help="of the files (default: detected)")
    add("--data.subset", metavar="NAME", help="the hub data set's configuration")
    add("--data.split", default="train", metavar="NAME", help="the hub data set's split")
    add("--data.streaming", action="store_true", help="read the hub data set as it arrives")
    add("--data.max_tokens", type=int, metavar="N", help="read no more than this")
    add("--data.cache_dir", metavar="DIR", help="where tokens are kept")
    options = vars(parser.parse_args(argv))
    data = {key.removeprefix("data."): options.pop(key) for key in list(options) if key.startswith("data.")}

    from kla.convert.run import convert

    convert(**options, data=data, report=lambda result: print(result, flush=True))
    print(f"model folder: {options['out']}")
    return 0
