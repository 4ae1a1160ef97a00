"""What a release stores, how it is opened, and the outputs that are compared. Only public names are used."""

import shutil
from contextlib import contextmanager
from os import chdir
from pathlib import Path

import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM

import kla
from kla.cli import main

LAYERS = {
    "diagonal": lambda: kla.KalmanLinearAttention(8, d_state=4),
    "selective": lambda: kla.KalmanLinearAttention(8, d_state=4, selective=True, expand=2),
    "bidirectional": lambda: kla.KalmanLinearAttention(8, d_state=4, causal=False),
    "full": lambda: kla.KalmanLinearAttention(8, covariance="full", num_heads=2),
    "multihead": lambda: kla.KalmanMultiheadAttention(8, 2, batch_first=True),
    "separate": lambda: kla.KalmanMultiheadAttention(8, 2, kdim=6, vdim=4, batch_first=True),
}
MODELS = "mixers", "gpt2", "llama", "rotating", "steady", "windowed"
FORECASTERS = "structural", "network", "pretrained"
SINCE = {"rotating": 2, "steady": 2, "windowed": 2, "pretrained": 2}  # the first format that has them, if not 1
RESUMED_STEPS = 6


def open_layer(folder, name):
    layer = LAYERS[name]()
    layer.load_state_dict(load_file(folder / "layers" / f"{name}.safetensors"))
    return layer


def open_model(folder):
    model, report = AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True)
    assert not any(report.values()), report
    return model


@torch.no_grad()
def layer_outputs(layer):
    x = torch.arange(2 * 9 * 8.0).view(2, 9, 8).square().sin()
    if isinstance(layer, kla.KalmanLinearAttention):
        mean, var, _ = layer.filter(x)
        return {"mean": mean, "var": var}
    key, value = x[..., : layer.kdim], x[..., : layer.vdim]
    mean, var, _ = layer.filter(x, key, value)
    return {"mean": mean, "var": var, "unmasked": layer(x, key, value, is_causal=False)[0]}


@torch.no_grad()
def model_outputs(model):
    ids = torch.tensor([[3, 1, 4, 1, 5, 9, 2, 6]])
    text = model.eval().generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=6, do_sample=False)
    return {"logits": model(ids).logits[..., :16], "text": text}


def forecaster_outputs(forecaster):
    return {"forecast": torch.tensor(forecaster.predict().drop(columns=["series", "time"]).to_numpy())}


@contextmanager
def inside(folder):
    before = Path.cwd()
    chdir(folder)
    try:
        yield
    finally:
        chdir(before)


def resumed_outputs(folder, scratch):
    """Train a copy of the stored run for a few more steps."""
    shutil.copytree(folder / "run", scratch / "run")
    shutil.copy(folder / "text.txt", scratch)
    with inside(scratch):
        assert main(["train", "--resume", "--out", "run", "--trainer.max_steps", str(RESUMED_STEPS)]) == 0
    return model_outputs(open_model(scratch / "run" / "model"))
