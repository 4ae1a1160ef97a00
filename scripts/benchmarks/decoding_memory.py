"""Plot the memory that a model keeps between decoded tokens, against the length of the text.

One mixer of each kind reads the text on the meta device, where tensors have sizes but no values. The bytes of its state
are then multiplied by the model's depth.
"""

import argparse

import torch
from contenders import LARGE
from matplotlib.figure import Figure
from torch.utils._pytree import tree_leaves

from kla import KLAConfig
from kla.layers.cache import LayerCache
from kla.models.block import Block

LENGTHS = [16, 128, 1024, 8192, 65_536]
LABELS = {"softmax": "softmax attention", "full": "KLA, full", "diagonal": "KLA, diagonal"}


@torch.no_grad()
def megabytes(mixer: str, length: int) -> float:
    config, cache = KLAConfig(mixers=mixer, **LARGE), LayerCache()
    with torch.device("meta"):
        Block(config, 0).mixer(torch.empty(1, length, config.hidden_size), cache=cache)
    return config.num_hidden_layers * sum(t.nbytes for t in tree_leaves(cache.state) if t is not None) / 1e6


def main(path: str) -> None:
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    for mixer, label in LABELS.items():
        sizes = [megabytes(mixer, length) for length in LENGTHS]
        print(f"{mixer}: " + ", ".join(f"{size:.2f} MB at {n:,}" for size, n in zip(sizes, LENGTHS, strict=True)))
        (line,) = axes.loglog(LENGTHS, sizes, "o-", markersize=4)
        text = f"{label}: {sizes[-1]:,.{1 if sizes[-1] < 100 else 0}f} MB"
        axes.annotate(
            text, (LENGTHS[-1], sizes[-1]), (8, 0), textcoords="offset points", va="center", color=line.get_color()
        )
    axes.set_xticks(LENGTHS, [f"{length:,}" for length in LENGTHS])
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.minorticks_off()
    axes.set(xlabel="tokens read", ylabel="memory for decoding (MB)")
    axes.set_title(f"{LARGE['num_hidden_layers']} layers of width {LARGE['hidden_size']}, in float32", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", metavar="PNG")
    main(parser.parse_args().path)
