import copy

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from kla import KalmanLinearAttention
from kla.layers.inputs import TokenInfo

KINDS = {"diagonal": {}, "selective": {"selective": True}, "full": {"covariance": "full", "num_heads": 2}}
KINDS["rotating"] = KINDS["full"] | {"rotate": True}
KINDS["steady"] = KINDS["full"] | {"rotate": "steady"}
every_kind = pytest.mark.parametrize("kind", KINDS)
both_covariances = pytest.mark.parametrize("kind", ["diagonal", "full", "rotating", "steady"])
both_directions = pytest.mark.parametrize("causal", [True, False])


def make(kind, width=12, **options):
    layer = KalmanLinearAttention(width, **KINDS[kind], **{"dtype": torch.float64} | options)
    if layer.rotate is True:  # as after training; a zero would hide how resets and the first token use it
        torch.nn.init.normal_(layer.memory.first_mean)
    return layer


def tokens(B, T, width=12):
    return torch.randn(B, T, width, dtype=torch.float64, requires_grad=True)


def extras(B, T):
    flags = {"attention_mask": 0.8, "reset": 0.1, "observed": 0.8}
    return {name: torch.rand(B, T) < share for name, share in flags.items()} | {"dt": torch.rand(B, T) * 2}


def gradients(loss, layer, x):
    return torch.autograd.grad(loss, [x, *layer.parameters()])


@every_kind
@pytest.mark.parametrize("with_extras", [False, True])
def test_the_cpus_paths_equal_the_reference(kind, with_extras, monkeypatch):
    monkeypatch.setattr("kla.ops.pointwise._LARGE", 0)
    fused = make(kind, 44, dtype=torch.float32)
    plain = copy.deepcopy(fused).double()
    plain.backend = "reference"
    x, given = tokens(3, 70, 44), extras(3, 35) if with_extras else {}
    results = []
    for layer, inputs in ((fused, x.float()), (plain, x)):
        out = layer.filter(inputs[:, 35:], layer.filter(inputs[:, :35]).state, **given)
        results.append([out.mean, out.var, *gradients((out.mean.sin() + out.var).sum(), layer, x)])
    assert_close(*results, check_dtype=False, rtol=1e-3, atol=1e-4)
    assert all(gradient.any() for gradient in results[0])


def test_encoder_is_a_causal_convolution():
    conv, x = make("diagonal").conv, tokens(2, 9)
    expected = F.conv1d(F.pad(x.mT, (3, 0)), conv.weight.T.flip(1)[:, None], conv.bias, groups=12)
    assert_close(conv(x, None, TokenInfo())[0], F.silu(expected).mT)


@every_kind
@given(cuts=st.lists(st.integers(0, 14), max_size=4), conv_size=st.sampled_from([1, 2, 4]), plain=st.booleans())
def test_pieces_equal_one_pass(kind, cuts, conv_size, plain):
    layer, x, given = make(kind, conv_size=conv_size), tokens(2, 14), {} if plain else extras(2, 14)
    edges, state, pieces = [0, *sorted(cuts), 14], None, []
    for part in map(slice, edges, edges[1:]):
        *read_out, state = layer.filter(x[:, part], state, **{name: t[:, part] for name, t in given.items()})
        pieces.append(torch.stack(read_out))
    whole = layer.filter(x, **given)
    found, expected = torch.cat(pieces, 2), torch.stack(whole[:2])
    assert_close((found, state, layer(x, **given)), (expected, whole.state, whole.mean))
    assert_close(gradients(found.sin().sum(), layer, x), gradients(expected.sin().sum(), layer, x))


@every_kind
def test_steps_equal_one_pass(kind):
    layer, x, given, state = make(kind), tokens(2, 9), extras(2, 9), None
    whole = layer.filter(x, **given)
    for t in range(9):
        mean, var, state = layer.step(x[:, t], state, **{name: extra[:, t] for name, extra in given.items()})
        assert_close((mean, var), (whole.mean[:, t], whole.var[:, t]))


@both_covariances
@both_directions
def test_padded_rows_equal_those_rows_alone(kind, causal):
    layer, given = make(kind, causal=causal), extras(3, 10)
    real = torch.tensor([[0] * 4 + [1] * 6, [1] * 7 + [0] * 3, [1, 0, 0, 1, 1, 0, 1, 1, 0, 1]]).bool()
    x = tokens(3, 10).masked_fill(~real[..., None], torch.nan)
    out = layer.filter(x, **given | {"attention_mask": real.long()})
    assert not torch.stack(out[:2])[:, ~real].any()
    assert all(gradient.isfinite().all() for gradient in gradients(out.mean.sum() + out.var.sum(), layer, x))
    for row, keep in enumerate(real):
        alone = layer.filter(x[None, row, keep], **{name: given[name][None, row, keep] for name in list(given)[1:]})
        assert_close((out.mean[row, keep], out.var[row, keep]), (alone.mean[0], alone.var[0]))
        assert_close(
            [t[row] for t in (*out.state.belief, out.state.window)],
            [t[0] for t in (*alone.state.belief, alone.state.window)],
        )


@both_covariances
@both_directions
def test_packed_documents_equal_separate_runs(kind, causal):
    layer, x, dt = make(kind, causal=causal), tokens(1, 11), torch.rand(1, 11)
    parts = [slice(0, 5), slice(5, 7), slice(7, 11)]
    packed = layer(x, reset=torch.isin(torch.arange(11), torch.tensor([5, 7]))[None], dt=dt)
    assert_close(packed, torch.cat([layer(x[:, part], dt=dt[:, part]) for part in parts], 1))
    reached = torch.autograd.grad(packed[:, 5:7].sum(), x)[0].any(-1)
    assert reached[0].nonzero().flatten().tolist() == [5, 6]


@both_covariances
@both_directions
def test_only_a_non_causal_layer_sees_later_tokens(kind, causal):
    x = tokens(1, 110)
    reached = torch.autograd.grad(make(kind, causal=causal)(x)[:, 100].sum(), x)[0].any(-1)[0]
    assert reached[:101].all()
    assert reached[101:].any() != causal


@every_kind
def test_no_other_token_sees_an_unobserved_one(kind):
    layer, x, observed = make(kind), tokens(1, 10), torch.arange(10)[None] % 4 != 2
    changed = layer.filter(x.masked_fill(~observed[..., None], torch.nan), observed=observed)
    out = layer.filter(x, observed=observed)
    assert changed.mean.isfinite().all()
    assert_close((changed.mean[observed], changed.state), (out.mean[observed], out.state))


@both_covariances
def test_variance_is_that_of_outputs_drawn_from_the_belief(kind):
    layer, x = make(kind), tokens(1, 5).detach().expand(4000, 5, 12)

    def draw(module, inputs, out):
        deviation = out.var.sqrt().repeat_interleave(12 // out.var.shape[-1], -1)
        return out._replace(mean=out.mean + deviation * torch.randn_like(out.mean))

    expected = layer.filter(x[:1]).var[0]
    layer.memory.register_forward_hook(draw)
    assert_close(layer(x).var(0), expected, rtol=0.1, atol=0)


@both_covariances
def test_new_filter_keeps_listening_and_does_not_count_position(kind):
    layer = make(kind, 32, dtype=torch.float32)
    var = layer.filter(torch.randn(4, 2000, 32)).var
    assert var[:, :4].mean() / 8 < var[:, -200:].mean() < var[:, :4].mean()
    assert_close(var[:, 400:800].mean(), var[:, -400:].mean(), rtol=0.1, atol=0)


@both_covariances
@torch.no_grad()
def test_bfloat16_decoding_tracks_the_parallel_pass(kind):
    layer, x, state = make(kind, 16).bfloat16(), torch.randn(1, 2000, 16).bfloat16(), None
    for t in range(2000):
        mean, _, state = layer.step(x[:, t], state)
    exact = copy.deepcopy(layer).double().filter(x.double())
    assert (mean.dtype, state.belief.mean.dtype) == (torch.bfloat16, torch.float32)
    for found, expected in zip((mean, *state.belief), (exact.mean[:, -1], *exact.state.belief), strict=True):
        assert (found - expected).abs().max() < 0.03 * expected.abs().max()


@every_kind
def test_autocast(kind):
    layer, x = make(kind, dtype=torch.float32), torch.randn(2, 9, 12, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        out = layer.filter(x)
    assert_close(out[:2], layer.filter(x)[:2], check_dtype=False, atol=0.01, rtol=0.05)
    assert all(gradient.isfinite().all() for gradient in gradients(out.mean.sum(), layer, x))


@every_kind
def test_meta_device_then_reset(kind):
    layer = make(kind, device="meta").to_empty(device="cpu")
    for parameter in layer.parameters():
        parameter.detach().fill_(torch.nan)
    layer.reset_parameters()
    assert all(parameter.abs().max() <= 7 for parameter in layer.parameters())


@both_covariances
@pytest.mark.parametrize("shape", [(0, 3), (2, 0)])
def test_empty_input(kind, shape):
    assert make(kind).filter(tokens(*shape), **extras(*shape)).var.shape == (*shape, 12)


@both_covariances
def test_compile_export_and_checkpointing(kind):
    layer = make(kind, dtype=torch.float32)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    length = {1: torch.export.Dim("T", min=4)}
    exported = torch.export.export(layer, (torch.randn(2, 9, 12),), dynamic_shapes=(length,)).module()
    for T in (9, 40, 71):
        x, given = torch.randn(2, T, 12, requires_grad=True), extras(2, T)
        assert_close(exported(x), layer(x))
        expected = gradients(layer(x, **given).sin().sum(), layer, x)
        for out in (compiled(x, **given), checkpoint(layer, x, **given, use_reentrant=False)):
            assert_close(gradients(out.sin().sum(), layer, x), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KalmanLinearAttention(8, covariance="dense"), "covariance must be"),
        (lambda: KalmanLinearAttention(8, d_state=0), "d_state must be a positive integer"),
        (lambda: KalmanLinearAttention(8, covariance="full", num_heads=3), "num_heads must divide"),
        (lambda: make("full")(tokens(2, 3, 7)), r"x must have shape \[B, T, D=12\]"),
        (lambda: make("full").step(tokens(2, 1)), r"x_t must have shape \[B, D=12\]"),
        (lambda: make("full")(tokens(2, 3), observed=torch.ones(3).bool()), "observed must have shape"),
        (lambda: make("full", causal=False).step(tokens(2, 1)[:, 0]), "needs the whole sequence"),
        (lambda: make("full").filter(tokens(2, 3), make("full").filter(tokens(1, 3)).state), "state.window must"),
    ],
)
def test_bad_input_says_what_to_change(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@every_kind
@pytest.mark.parametrize("backend", ["cpu", "torch", "reference"])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
@torch.no_grad()
def test_a_reset_clears_what_is_not_finite(kind, backend, poison):
    layer, x = make(kind, backend=backend, dtype=torch.float32), torch.randn(2, 30, 12)
    x[0, 10, 3], reset = poison, (torch.arange(30) == 20).expand(2, -1)
    fresh, whole = layer.filter(x[:, 20:]), layer.filter(x, reset=reset)
    resumed = layer.filter(x[:, 20:], layer.filter(x[:, :20]).state, reset=reset[:, 20:])
    assert_close((whole.mean[:, 20:], whole.var[:, 20:], whole.state), tuple(fresh), atol=1e-4, rtol=1e-4)
    assert_close(resumed, fresh, atol=1e-4, rtol=1e-4)
    assert whole.mean[0, 10:20].isnan().all() and whole.mean[1].isfinite().all()
