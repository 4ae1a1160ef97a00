"""Save tiny things of every stored kind with the installed release, with their outputs.

    python tests/promises/record.py tests/promises/formatN

Run it once for each new format version, and never write over an older folder.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import stored
import torch
import transformers
from safetensors.torch import save_file

import kla
from kla.cli import main

RUN = """
model: {mixers: [diagonal, softmax, full], hidden_size: 4, intermediate_size: 4, d_state: 2, lr: 3e-2, warmup_steps: 1}
data: {source: text.txt, cache_dir: cache, seq_len: 16, batch_size: 2}
trainer: {max_steps: 3, accelerator: cpu}
"""


@torch.no_grad()
def shaken(module):
    """No parameter keeps its first value, so one that fails to load changes the outputs."""
    for parameter in module.parameters():
        parameter.add_(0.3 * torch.randn_like(parameter))
    return module


def models():
    common = {"vocab_size": 16, "hidden_size": 8, "bos_token_id": None, "eos_token_id": None}
    heads = common | {"num_hidden_layers": 2, "num_attention_heads": 2}
    mixers = kla.KLAConfig(**common, num_hidden_layers=3, mixers=["diagonal", "softmax", "full"], d_state=4)
    gpt2 = transformers.GPT2Config(**heads, n_inner=8, n_positions=16)
    llama = transformers.LlamaConfig(**heads, intermediate_size=8, num_key_value_heads=1)
    yield "mixers", kla.KLAForCausalLM(mixers)
    yield "gpt2", kla.replace_attention(transformers.GPT2LMHeadModel(gpt2))
    yield "llama", kla.replace_attention(transformers.LlamaForCausalLM(llama), layers=[1])
    yield "rotating", kla.KLAForCausalLM(kla.KLAConfig(**common, num_hidden_layers=1, mixers="full", rotate=True))
    yield "steady", kla.KLAForCausalLM(kla.KLAConfig(**common, num_hidden_layers=1, mixers="steady"))
    qwen = transformers.Qwen2Config(**heads, intermediate_size=8, num_key_value_heads=1)
    yield "windowed", kla.replace_attention(transformers.Qwen2ForCausalLM(qwen), window=2, keep=2)


def record_run(folder, scratch):
    (folder / "text.txt").write_text("".join(f"the gain of filter {n} is {n * n}\n" for n in range(40)))
    (scratch / "run.yaml").write_text(RUN)
    (scratch / "text.txt").write_text((folder / "text.txt").read_text())
    with stored.inside(scratch):
        assert main(["train", "--config", "run.yaml", "--out", str(folder / "run")]) == 0
    config = folder / "run" / "config.yaml"  # it names its text by a path on this machine
    config.write_text(config.read_text().replace(f"{scratch}/", ""))
    for extra in (*folder.glob("run/*.png"), *folder.glob("run/.lock")):
        extra.unlink()


def record(folder, scratch):
    (folder / "layers").mkdir(parents=True)
    torch.manual_seed(0)
    outputs = {}
    for name, make in stored.LAYERS.items():
        layer = shaken(make())
        save_file(layer.state_dict(), folder / "layers" / f"{name}.safetensors")
        outputs[name] = stored.layer_outputs(layer)
    for name, model in models():
        shaken(model).save_pretrained(folder / name)
        outputs[name] = stored.model_outputs(model)
    days = pd.date_range("2024-01-01", periods=60, name="date")
    sales = pd.Series(100 + 20 * (days.day_of_week > 4) + np.random.default_rng(0).normal(0, 3, 60), days, name="sales")
    for name in stored.FORECASTERS:
        forecaster = kla.Forecaster(4, model=name, **({"steps": 10} if name == "network" else {})).fit(sales)
        forecaster.save(folder / name)
        outputs[name] = stored.forecaster_outputs(forecaster)
    record_run(folder, scratch)
    outputs["run"] = stored.model_outputs(stored.open_model(folder / "run" / "model"))
    (scratch / "resumed").mkdir()
    outputs["resumed"] = stored.resumed_outputs(folder, scratch / "resumed")
    flat = {f"{name}.{part}": t.contiguous() for name, parts in outputs.items() for part, t in parts.items()}
    save_file(flat, folder / "outputs.safetensors")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        record(Path(sys.argv[1]).absolute(), Path(temporary))
