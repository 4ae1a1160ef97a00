import warnings
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

from kla import KalmanMultiheadAttention

both_modes = pytest.mark.parametrize("causal", [True, False])


def make(**options):
    return KalmanMultiheadAttention(8, 2, **{"batch_first": True, "dtype": torch.float64} | options)


def tokens(*shape):
    return torch.randn(shape, dtype=torch.float64)


@pytest.mark.parametrize("options", [{}, {"batch_first": True}, {"kdim": 5, "vdim": 3, "bias": False}], ids=str)
@pytest.mark.parametrize("average", [True, False])
def test_takes_the_weights_and_the_call_of_softmax(options, average):
    softmax, kalman = nn.MultiheadAttention(8, 2, **options), KalmanMultiheadAttention(8, 2, **options)
    kalman.load_state_dict(softmax.state_dict())
    assert all(torch.equal(kalman.state_dict()[name], t) for name, t in softmax.state_dict().items())
    axis = 0 if softmax.batch_first else 1
    rows = [[torch.randn(n, width) for n, width in ((4, 8), (6, softmax.kdim), (6, softmax.vdim))] for _ in range(3)]
    batch, hidden = [torch.stack(parts, axis) for parts in zip(*rows, strict=True)], torch.rand(3, 6) < 0.3
    out, weights = kalman(*batch, hidden, True, None, average)
    assert [out.shape, weights.shape] == [t.shape for t in softmax(*batch, hidden, True, None, average)]
    assert_close(kalman(*rows[1], hidden[1], True, None, average), (out.select(axis, 1), weights[1]))
    assert kalman(*batch)[1] is None


def test_unmasked_attention_is_gaussian_process_regression():
    attention, query, memory = make(bias=False), tokens(1, 3, 8), tokens(1, 7, 8)
    nn.init.eye_(attention.out_proj.weight)
    nn.init.zeros_(attention.heads.noise_proj.weight)
    nn.init.zeros_(attention.heads.noise_proj.bias)
    q, k, v = (x[0] @ w[:4].T for x, w in zip((query, memory, memory), attention.in_proj_weight.chunk(3), strict=True))
    q, k = F.normalize(q), F.normalize(k)
    weights = q @ k.T @ (k @ k.T + torch.eye(7)).inverse()
    out = attention.filter(query, memory, memory, is_causal=False)
    assert_close(out.mean[0, :, :4], weights @ v)
    assert_close(out.var[0, :, 0], 1 - (weights @ k * q).sum(-1))


@both_modes
def test_weights_give_the_output(causal):
    attention, x, value = make(), tokens(2, 40, 8), tokens(2, 40, 8)
    out, weights = attention(x, x, value, need_weights=True, average_attn_weights=False, is_causal=causal)
    v = F.linear(value, attention.in_proj_weight[16:], attention.in_proj_bias[16:]).unflatten(-1, (2, 4))
    assert_close(attention.out_proj(torch.einsum("bhls,bshd->blhd", weights, v).flatten(2)), out)
    assert_close(attention(x, x, value, is_causal=causal)[0], out)
    assert weights.triu(1).any() != causal


@both_modes
@pytest.mark.parametrize("hide", [True, -torch.inf, -1e9])
def test_hidden_keys_might_as_well_be_absent(causal, hide):
    attention, x, hidden = make(), tokens(1, 7, 8), torch.tensor([1, 0, 0, 1, 0, 0, 1]).bool()
    keys, short = x.masked_fill(hidden[:, None], torch.nan), x[:, ~hidden]
    out = attention(
        x, keys, keys, hidden[None] if hide is True else torch.where(hidden, hide, 0)[None], is_causal=causal
    )
    assert_close(out[0][:, ~hidden], attention(short, short, short, is_causal=causal)[0])
    assert out[0].isfinite().all()


def test_a_finite_mask_counts_a_key_as_softmax_would():
    attention, query, memory = make(), tokens(1, 2, 8), tokens(1, 3, 8)
    doubled = attention(query, memory, memory, torch.tensor([[1.0, 2, 1]]).double().log())[0]
    assert_close(doubled, attention(query, memory[:, [0, 1, 1, 2]], memory[:, [0, 1, 1, 2]])[0])


def test_causal_masks_and_decoding_equal_is_causal():
    attention, x, state = make(), tokens(2, 6, 8), None
    expected, mask = attention.filter(x, x, x), nn.Transformer.generate_square_subsequent_mask(6)
    for form in (mask, mask.isinf(), mask.expand(4, 6, 6)):
        assert_close(attention(x, x, x, attn_mask=form)[0], expected.mean)
    assert_close(attention(x, x, x, attn_mask=torch.zeros(6, 6))[0], attention(x, x, x)[0])
    for t in range(6):
        mean, var, state = attention.filter(*[x[:, t : t + 1]] * 3, state)
        assert_close((mean[:, 0], var[:, 0]), (expected.mean[:, t], expected.var[:, t]))


@pytest.mark.parametrize("additive", [True, False])
def test_one_wrong_entry_in_a_large_mask_is_found(additive):
    attention, x, mask = make(), tokens(1, 300, 8), torch.ones(300, 300).bool().triu(1)

    def attend(mask):
        return attention(x, x, x, attn_mask=torch.where(mask, -torch.inf, 0) if additive else mask)[0]

    assert_close(attend(mask), attention(x, x, x, is_causal=True)[0])
    for place in [(200, 3), (3, 200), (130, 131), (299, 299)]:
        wrong = mask.clone()
        wrong[place] = ~mask[place]
        with pytest.raises(ValueError, match="causal or empty"):
            attend(wrong)


def test_dropout_is_unbiased_and_only_in_training():
    attention, x = make(dropout=0.3), tokens(1, 5, 8).expand(4000, 5, 8)
    drawn, expected = attention(x, x, x)[0], attention.eval()(x[:2], x[:2], x[:2])[0]
    assert drawn.std(0).min() > 0.01
    plain = make()
    plain.load_state_dict(attention.state_dict())
    assert torch.equal(expected, plain(x[:2], x[:2], x[:2])[0])
    assert_close(drawn.mean(0), expected[0], atol=0.02, rtol=0)


@pytest.mark.filterwarnings("ignore:.*nested tensors")
def test_put_into_an_encoder_by_hand_it_survives_the_fast_path():
    encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, dropout=0, batch_first=True), 2)
    encoder.layers[0].self_attn = make(dtype=None)
    x, hidden = torch.randn(2, 5, 8), torch.arange(5) >= torch.tensor([[5], [3]])
    expected = encoder(x, src_key_padding_mask=hidden)
    with torch.no_grad():
        assert_close(encoder.eval()(x, src_key_padding_mask=hidden)[~hidden], expected[~hidden])


def test_meta_device_then_reset():
    attention = make(device="meta", kdim=3).to_empty(device="cpu")
    for parameter in attention.parameters():
        parameter.detach().fill_(torch.nan)
    attention.reset_parameters()
    assert all(parameter.abs().max() <= 7 for parameter in attention.parameters())


def test_dropping_the_mask_after_causal_training_warns_once_even_after_loading():
    attention, loaded, x = make(), make(), tokens(2, 4, 8)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        attention(x, x, x)
        attention(x, x, x, is_causal=True)
        assert not seen
        loaded.load_state_dict(attention.state_dict())
        for module in (attention, attention, loaded, loaded):
            module.eval()(x, x, x)
    assert ["no mask" in str(warning.message) for warning in seen] == [True, True]


def test_a_mask_that_cannot_be_read_still_chooses_the_attention():
    attention, x = make(), tokens(2, 4, 8)
    compiled = torch.compile(attention, fullgraph=True, backend="eager")
    for mask in (torch.zeros(4, 4), nn.Transformer.generate_square_subsequent_mask(4)):
        assert_close(compiled(x, x, x, attn_mask=mask)[0], attention(x, x, x, attn_mask=mask)[0])
    with pytest.raises(RuntimeError, match="causal or empty"):
        compiled(x, x, x, attn_mask=torch.randn(4, 4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: make()(x, x, x, attn_mask=nn.Parameter(torch.zeros(4, 4))), "trainable"),
        (lambda x: torch.func.jvp(lambda b: make()(x, x, x, attn_mask=b)[0], *[(torch.zeros(4, 4),)] * 2), "trainable"),
        (lambda x: make()(x, x, x, attn_mask=torch.zeros(3, 4, 4)), r"\[4, 4\] or \[4, 4, 4\]"),
        (lambda x: make(add_bias_kv=True), "add_bias_kv"),
        (lambda x: make(add_zero_attn=True), "add_zero_attn"),
        (lambda x: make()(x, x, x, attn_mask=torch.eye(4).bool()), "causal or empty"),
        (lambda x: make()(x, x, x, attn_mask=torch.randn(4, 4), is_causal=True), "causal or empty"),
        (lambda x: make()(x[:, :1], x, x, is_causal=True), "one key for each query"),
        (lambda x: make()(x, x, x[:, :3]), r"value must have shape \[B=2, S=4, V=8\]"),
        (lambda x: make()(x, x, x, torch.zeros(4, 2).bool()), r"key_padding_mask must have shape \[2, 4\]"),
    ],
)
def test_what_a_filter_cannot_express_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(tokens(2, 4, 8))


@pytest.mark.parametrize("name", ["in_proj_weight", "out_proj.weight"])
@pytest.mark.parametrize("tool", [partial(prune.l1_unstructured, amount=0.5), parametrizations.weight_norm])
def test_a_computed_weight_is_fresh_in_every_call(tool, name):
    attention, x = KalmanMultiheadAttention(8, 2, batch_first=True), torch.randn(2, 5, 8)
    owner, _, name = name.rpartition(".")
    tool(attention.get_submodule(owner), name)
    optimiser = torch.optim.SGD(attention.parameters(), 0.1)
    for _ in range(2):
        attention.filter(x, x, x).mean.square().sum().backward()
        optimiser.step()
    with torch.no_grad():
        first = attention.filter(*[x[:, :4]] * 3)
        last = attention.filter(*[x[:, 4:]] * 3, first.state)
        torch.testing.assert_close(torch.cat([first.mean, last.mean], 1), attention(x, x, x, is_causal=True)[0])
        torch.testing.assert_close(torch.cat([first.var, last.var], 1), attention.filter(x, x, x).var)
