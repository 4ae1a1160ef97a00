"""Exported graphs in onnxruntime against torch, at other sizes than those that they were exported with."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from kla import KalmanLinearAttention, KalmanMultiheadAttention
from kla.models.export import export_decoder
from tests.models.test_language import HYBRID, SAMBA, make

runtime = pytest.importorskip("onnxruntime")
AXES = {0: "batch", 1: "tokens"}


def run(path, *inputs):
    session = runtime.InferenceSession(path)
    feed = {given.name: t.numpy() for given, t in zip(session.get_inputs(), inputs, strict=True)}
    return [torch.from_numpy(array) for array in session.run(None, feed)]


class Layers(nn.Module):
    """All in one graph, since each export takes seconds."""

    def __init__(self):
        super().__init__()
        self.both_ways = KalmanLinearAttention(8, causal=False)
        self.rotating = KalmanLinearAttention(8, covariance="full", rotate=True)
        nn.init.normal_(self.rotating.memory.first_mean)
        self.steady = KalmanLinearAttention(8, covariance="full", num_heads=4, rotate="steady")
        self.drop_in = KalmanMultiheadAttention(8, 2, batch_first=True)

    def forward(self, x, real):
        attended = (self.drop_in(x, x, x, ~real, is_causal=causal)[0] for causal in (False, True))
        return self.both_ways(x, real), self.rotating(x, real, x[..., 0] > 1.5), self.steady(x, real), *attended


@torch.no_grad()
def test_layers(tmp_path):
    model, path, x, real = Layers().eval(), tmp_path / "m.onnx", torch.randn(3, 70, 8), torch.rand(3, 70) < 0.8
    example = x[:2, :9].clone(), real[:2, :9].clone()
    torch.onnx.export(model, example, path, dynamic_shapes=(AXES, AXES), verbose=False)
    assert_close(run(path, x, real), list(model(x, real)), atol=1e-4, rtol=0)


def test_the_language_model_with_default_settings(tmp_path):
    model, path, ids = make(), tmp_path / "m.onnx", torch.randint(31, (3, 70))
    torch.onnx.export(model, (ids[:2, :9].clone(),), path, dynamic_shapes={"input_ids": AXES}, verbose=False)
    for part in (ids, ids[:1, :1]):
        assert_close(run(path, part)[0], model(part).logits, atol=1e-4, rtol=0)


@pytest.mark.parametrize("mixers", [HYBRID, SAMBA], ids=str)
def test_200_decoded_tokens(tmp_path, mixers):
    model, ids = make(mixers), torch.randint(31, (3, 205))
    export_decoder(model, tmp_path / "m.onnx")
    session = runtime.InferenceSession(tmp_path / "m.onnx")
    state = {
        s.name: np.zeros([{"batch": 3, "past": 0}.get(n, n) for n in s.shape], s.type[7:-1].replace("float", "float32"))
        for s in session.get_inputs()[2:]
    }
    pieces, reset = [], torch.arange(205).expand(3, -1) == 0
    for piece in [slice(0, 5), *(slice(t, t + 1) for t in range(5, 205))]:
        logits, *after = session.run(
            None, {"input_ids": ids[:, piece].numpy(), "reset": reset[:, piece].numpy(), **state}
        )
        pieces.append(torch.from_numpy(logits))
        state = dict(zip(state, after, strict=True))
    assert_close(torch.cat(pieces, 1), model(ids).logits, atol=1e-4, rtol=0)
