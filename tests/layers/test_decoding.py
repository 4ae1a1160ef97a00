"""The fused decode step against the layer's plain modules in float64."""

import copy
import inspect

import pytest
import torch
from torch import nn

from kla import KalmanLinearAttention, KalmanMultiheadAttention, KLAConfig, KLAForCausalLM
from kla.layers import LayerCache
from kla.layers.decoding import project
from kla.models.compat import CACHE
from kla.ops import decode
from kla.ops.runtime.cpu import launch
from tests.models.test_language import make


@pytest.fixture
def fused_calls(monkeypatch):
    calls = []
    for name in ("linear", "gated_mlp", "kalman_layer"):
        op = getattr(decode, name)
        monkeypatch.setattr(decode, name, lambda *args, op=op: calls.append(op.__name__) or op(*args))
    return calls


def shaken(layer):
    for parameter in layer.parameters():
        parameter.detach().add_(0.2 * torch.randn_like(parameter))
    return layer


@pytest.mark.parametrize(
    ("width", "options"), [(32, {}), (8, {"d_state": 3, "conv_size": 1}), (22, {"d_state": 35, "expand": 4})]
)
@pytest.mark.parametrize(("covariance", "rotate"), [("diagonal", False), ("full", False), ("full", True)])
@pytest.mark.parametrize("threads", [1, 2])
@torch.no_grad()
def test_steps_equal_the_reference(fused_calls, width, options, covariance, rotate, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    layer = shaken(KalmanLinearAttention(width, covariance=covariance, num_heads=2, rotate=rotate, **options))
    x, log_rate = torch.randn(3, 40, width), next(p for name, p in layer.named_parameters() if "log_rate" in name)
    log_rate[0], log_rate[1] = -30, 30 if covariance == "diagonal" else 0
    mask, reset = torch.rand(3, 40) < 0.9, torch.rand(3, 40) < 0.05
    reference = copy.deepcopy(layer).double()
    reference.backend = "reference"
    expected = reference.filter(x.double(), None, mask, reset)

    state = None
    for t in range(40):
        old, kept = state, copy.deepcopy(state)
        mean, var, state = layer.step(x[:, t], state, mask[:, t], reset[:, t])
        found, wanted = (mean, var), (expected.mean[:, t], expected.var[:, t])
        torch.testing.assert_close(found, wanted, check_dtype=False, atol=1e-4, rtol=1e-4)
        torch.testing.assert_close(old, kept, atol=0, rtol=0)
    torch.testing.assert_close(state, expected.state, check_dtype=False, atol=1e-4, rtol=1e-4)
    assert len(fused_calls) == (mask & ~reset)[:, 1:].all(0).sum() > 15  # the other steps take the scan


# Every argument of the layer, with values that change what it computes. A decoding layer is causal and on the CPU.
OPTIONS = {
    "d_model": [34],
    "covariance": ["diagonal", "full"],
    "d_state": [5],
    "expand": [3],
    "num_heads": [1],
    "num_key_value_heads": [1],
    "conv_size": [1, 6],
    "selective": [True],
    "rotate": [True, "steady"],
    "backend": ["cpu", "torch"],
    "dtype": [torch.float64],
}
ARGUMENTS = {
    "attention_mask": torch.tensor([[1, 1, 1, 0, 1, 1]]).bool(),
    "reset": torch.tensor([[0, 0, 0, 1, 0, 0]]).bool(),
    "observed": torch.tensor([[1, 1, 1, 0, 1, 1]]).bool(),
    "dt": torch.tensor([[1, 1, 1, 2.5, 0, 1]]),
}


def test_the_tables_hold_every_argument():
    """A new argument has to join them, and so the next test holds the fused step to it."""
    constructor, call = (
        inspect.signature(f).parameters for f in (KalmanLinearAttention, KalmanLinearAttention.forward)
    )
    assert constructor.keys() == {*OPTIONS, "causal", "device"}
    assert call.keys() == {*ARGUMENTS, "self", "x", "cache", "readout"}


@pytest.mark.parametrize("covariance", OPTIONS["covariance"])
@pytest.mark.parametrize("option", [{name: value} for name in OPTIONS for value in OPTIONS[name]], ids=str)
@torch.no_grad()
def test_decoding_equals_forward_with_every_option(fused_calls, covariance, option):
    needs_full = option.keys() & {"rotate", "num_key_value_heads"}
    options = {"d_model": 12, "num_heads": 2, "covariance": "full" if needs_full else covariance} | option
    layer = shaken(KalmanLinearAttention(**options))
    x, both = torch.randn(1, 6, layer.d_model, dtype=layer.skip.dtype), lambda mean, var: torch.stack([mean, var])
    for given in ({}, *({name: value} for name, value in ARGUMENTS.items())):
        cache, tokens = LayerCache(), [{name: value[:, [t]] for name, value in given.items()} for t in range(6)]
        steps = [layer(x[:, [t]], cache=cache, readout=both, **token) for t, token in enumerate(tokens)]
        torch.testing.assert_close(torch.cat(steps, 2), layer(x, readout=both, **given), atol=1e-5, rtol=1e-4)
    takes_scan = (layer.covariance == "diagonal" and "selective" in option) or "num_key_value_heads" in option
    assert bool(fused_calls) != (takes_scan or bool({*option.values()} & {"steady", "torch", torch.float64}))


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (7, 33), (1001, 530)])
@pytest.mark.parametrize("threads", [1, 3])
@torch.no_grad()
def test_a_projection_equals_torchs(fused_calls, rows, columns, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    linear, x = nn.Linear(columns, rows), torch.randn(3, 1, 2 * columns)[..., ::2]
    torch.testing.assert_close(project(linear, x, "auto"), linear(x))
    assert fused_calls == ["linear"]
    with pytest.raises(ValueError, match="does not fit"):
        project(linear, torch.ones(1, 1, columns + 1), "auto")


@pytest.mark.parametrize("backend", ["torch", "reference"])
def test_a_named_backend_decodes_without_numba(backend, monkeypatch):
    monkeypatch.setattr(launch, "current_team", None)  # every kernel needs it
    config = KLAConfig(hidden_size=32, num_hidden_layers=3, mixers=["diagonal", "softmax", "full"], backend=backend)
    prompt = torch.zeros(1, 4, dtype=torch.long)
    assert KLAForCausalLM(config).eval().generate(prompt, max_new_tokens=3).shape == (1, 7)


@pytest.mark.parametrize("options", [{}, {"kdim": 5, "vdim": 3, "bias": False}], ids=str)
@torch.no_grad()
def test_the_drop_in(options, monkeypatch):
    attention = shaken(KalmanMultiheadAttention(36, 2, **options))
    inputs = [torch.randn(30, 2, width) for width in (36, attention.kdim, attention.vdim)]
    expected = copy.deepcopy(attention).double().filter(*(t.double() for t in inputs))
    out = attention.filter(*(t[:1] for t in inputs))
    monkeypatch.setattr(attention, "_attend", None)
    for t in range(1, 30):
        out = attention.filter(*(x[t : t + 1] for x in inputs), out.state)
    wanted = expected.mean[-1:], expected.var[-1:], expected.state
    torch.testing.assert_close(tuple(out), wanted, check_dtype=False, atol=1e-4, rtol=1e-4)


@torch.no_grad()
def test_a_fused_step_keeps_a_covariance_under_precise_repeated_keys():
    attention, x = KalmanMultiheadAttention(4, 1), torch.randn(2, 1, 4)
    attention.heads.noise_proj.bias.copy_(torch.tensor([1e8, -99, -99]))
    state = attention.filter(x[0], x[0], x[0]).state
    for token in x[torch.randint(2, (300,))]:
        state = attention.filter(token, token, token, state).state
        assert torch.equal(state.cov, state.cov.mT)
        assert torch.linalg.eigvalsh(state.cov.double()).min() >= 0


@torch.no_grad()
def test_a_nan_stays_in_its_row():
    layer, x = KalmanLinearAttention(16, covariance="full", num_heads=2), torch.randn(3, 16)
    state = layer.step(x).state
    expected = layer.step(x, state).mean
    x[0] = torch.nan
    torch.testing.assert_close(layer.step(x, state).mean[1:], expected[1:])


@pytest.mark.parametrize(("middle", "filters"), [("full", 3), ("softmax", 2)])
@torch.no_grad()
def test_a_models_fused_blocks_equal_one_pass(fused_calls, middle, filters):
    model, ids, mask = (
        make(["diagonal", middle, "full"]),
        torch.randint(31, (2, 9)),
        torch.arange(9) != torch.tensor([[4], [-1]]),
    )
    out = [model(ids[:, :1])]
    for t in range(1, 9):
        out.append(model(ids[:, t : t + 1], mask[:, : t + 1], **{CACHE: out[0][CACHE]}))
    torch.testing.assert_close(torch.cat([o.logits for o in out], 1), model(ids, mask).logits)
    assert fused_calls.count("kalman_layer") == 7 * filters  # all but the first and the padded step


CHANGES = {
    "hook": lambda layer: layer.v_proj.register_forward_hook(lambda module, args, out: 2 * out),
    "wrapper": lambda layer: setattr(layer, "in_proj", nn.Sequential(layer.in_proj, nn.Tanh())),
    "new forward": lambda layer: setattr(layer.v_proj, "forward", torch.tanh),
    "bias": lambda layer: setattr(layer, "out_proj", nn.Linear(16, 16)),
    "weight norm": lambda layer: nn.utils.parametrizations.weight_norm(layer.memory.qk_proj),
}


@pytest.mark.parametrize("change", CHANGES)
@torch.no_grad()
def test_a_changed_module_is_not_bypassed(change):
    layer, x = shaken(KalmanLinearAttention(16)), torch.randn(2, 5, 16)
    CHANGES[change](layer)
    torch.testing.assert_close(layer.step(x[:, 4], layer.filter(x[:, :4]).state).mean, layer(x)[:, 4])


@torch.no_grad()
def test_a_state_of_another_size_is_named():
    x = torch.randn(2, 16)
    with pytest.raises(ValueError, match=r"state\.mean must have shape"):
        KalmanLinearAttention(16).step(x, KalmanLinearAttention(16, d_state=4).step(x).state)
