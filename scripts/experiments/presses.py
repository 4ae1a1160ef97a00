"""Give the presses of kvpress the quizzes and the memory of `conversion.py curve`, and plot recall against memory.

python scripts/experiments/presses.py HuggingFaceTB/SmolLM2-135M recall.json docs/images/recall.png

kvpress needs an older transformers, so run this where only `pip install kvpress matplotlib` has run. Each press reads
the prose with a full cache and compresses it before it sees a question. The questions' tokens are not charged to it.
"""

import argparse
import copy
import json
from collections.abc import Iterator
from pathlib import Path

import torch
from kvpress import ExpectedAttentionPress, KVzipPress, StreamingLLMPress
from matplotlib.figure import Figure
from torch import nn
from transformers import AutoModelForCausalLM, DynamicCache, PreTrainedModel


def pressed_caches(
    model: PreTrainedModel, prose: torch.Tensor, ratios: list[float]
) -> Iterator[tuple[str, DynamicCache]]:
    """One reading serves every press at every ratio."""
    attentions, whole, masks = [layer.self_attn for layer in model.model.layers], DynamicCache(), []
    kinds = {"StreamingLLM": StreamingLLMPress, "Expected Attention": ExpectedAttentionPress}
    caches = {(name, ratio): DynamicCache() for name in kinds for ratio in ratios}

    def press(module: nn.Module, args: tuple, kwargs: dict, output: tuple) -> None:
        layer, module.rotary_emb = whole.layers[module.layer_idx], model.model.rotary_emb
        for (name, ratio), cache in caches.items():
            kept = kinds[name](ratio).compress(module, kwargs["hidden_states"], layer.keys, layer.values, None, kwargs)
            cache.update(*kept, module.layer_idx)

    class EveryRatio(KVzipPress):
        def compress_post(self, model: PreTrainedModel) -> None:
            for self.compression_ratio in ratios:
                super().compress_post(model)
                masks.append([module.masked_key_indices for module in attentions])

    with EveryRatio(ratios[0])(model):
        hooks = [module.register_forward_hook(press, with_kwargs=True) for module in attentions]
        model.model(input_ids=prose, past_key_values=whole)
        for hook in hooks:
            hook.remove()
    for mask in masks:  # KVzip hides the dropped keys, and does not free them
        for module, hidden in zip(attentions, mask, strict=True):
            module.masked_key_indices = hidden
        yield "KVzip", copy.deepcopy(whole)
    for module in attentions:
        module.masked_key_indices = None
    yield from ((name, cache) for (name, _), cache in caches.items())


@torch.no_grad()
def measure(name: str, saved: dict) -> None:
    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    sizes, found = [size for size, _ in saved["recalled"]["KLA"]], {}
    for quiz in saved["quizzes"]:
        ids, end = torch.tensor([quiz["ids"]]), quiz["prose"]
        ratios = [1 - size / saved["token"] / end for size in sizes]
        for index, (label, cache) in enumerate(pressed_caches(model, ids[:, :end], ratios)):
            positions = torch.arange(end, ids.shape[1])[None]
            likeliest = model(ids[:, end:], past_key_values=cache, position_ids=positions).logits[0].argmax(1)
            right = sum(all(likeliest[t - 1 - end] == ids[0, t] for t in answer) for answer in quiz["answers"])
            found.setdefault(label, [[size, 0] for size in sizes])[index % len(sizes)][1] += right
    saved["recalled"] |= found


def plot(saved: dict, path: Path) -> None:
    figure = Figure((7, 3.8), layout="constrained")
    axes, asked = figure.add_subplot(), sum(len(quiz["answers"]) for quiz in saved["quizzes"])
    [(whole, best)] = saved["recalled"]["original"]
    axes.axhline(best, color="0.4", linestyle=":", label=f"the original, {whole / 1e6:.0f} MB")
    for label, points in saved["recalled"].items():
        if label != "original":
            sizes, recalled = zip(*((size / 1e6, count) for size, count in points), strict=True)
            axes.plot(sizes, recalled, "o-" if label == "KLA" else "s--", label=label.replace("KLA", "kla convert"))
    axes.set(xscale="log", xlabel="cache (MB, float32)", ylabel=f"facts recalled, of {asked}", ylim=(-1, asked + 1))
    axes.set_xticks(sizes, [f"{size:.1f}" for size in sizes])
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("results", type=Path)
    parser.add_argument("image", type=Path)
    args = parser.parse_args()
    saved = json.loads(args.results.read_text())
    if "KVzip" not in saved["recalled"]:
        measure(args.model, saved)
        args.results.write_text(json.dumps(saved))
    print(saved["recalled"])
    plot(saved, args.image)


if __name__ == "__main__":
    main()
