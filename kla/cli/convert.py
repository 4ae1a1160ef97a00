"""Give a pretrained transformer a cache of constant size: swap its attention, and fit the new layers to the old."""

import argparse
from pathlib import Path
from time import monotonic


def main(argv: list[str]) -> int:
    started = monotonic()
    parser = argparse.ArgumentParser(prog="kla convert", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("name", metavar="MODEL", help="a transformers folder, or a name on the hub")
    add("--out", type=lambda text: Path(text).expanduser(), required=True, metavar="DIR", help="the new model's folder")
    add("--layers", type=int, nargs="+", metavar="N", help="which layers to swap, from 0 (default: all)")
    add("--memory", metavar="SIZE", help="the cache of one sequence, such as 13.7MB; it sets --window and --keep")
    add("--window", type=int, metavar="N", help="recent tokens that stay exact; 0 for none (default: 128)")
    add("--keep", type=int, metavar="N", help="older tokens that stay exact, as the heads' mean (default: 128)")
    add("--device", help="default: a GPU if there is one")
    add("--steps", type=int, metavar="N", help="of fitting (default: 16, or 500 with no window)")
    add("--minutes", type=float, metavar="M", help="the time for the whole command, apart from a download")
    add("--lr", type=float, default=0.02, help="scales Adam's peak rates (default: 0.02)")
    add("--seed", type=int, default=0, metavar="N")
    add("--data.source", metavar="SOURCE", help="the text, as in kla train (default: the model writes its own)")
    add("--data.seq_len", type=int, metavar="N", help="tokens in a sample (default: 1,024, or 512 with no window)")
    add("--data.batch_size", type=int, default=1, metavar="N", help="samples in a step (default: 1)")
    add("--data.val_fraction", type=float, default=0.1, metavar="F", help="the share held out (default: 0.1)")
    add("--data.column", default="text", metavar="NAME", help="the column or key that holds the text")
    add("--data.encoding", metavar="NAME", help="of the files (default: UTF-8 or marked UTF-16)")
    add("--data.subset", metavar="NAME", help="the hub data set's configuration")
    add("--data.split", default="train", metavar="NAME", help="the hub data set's split")
    add("--data.streaming", action="store_true", help="read the hub data set as it arrives")
    add("--data.max_tokens", type=int, metavar="N", help="read no more than this")
    add("--data.cache_dir", metavar="DIR", help="where tokens are kept")
    options = vars(parser.parse_args(argv))
    data = {key.removeprefix("data."): options.pop(key) for key in list(options) if key.startswith("data.")}

    from kla.convert.fit.options import ConvertOptions
    from kla.convert.fit.run import convert

    convert(ConvertOptions(**options), data, started)
    return 0
