"""Window attention against a loop over tokens that keeps lists, and a weighted least-squares fit."""

import copy
import io
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from kla import KalmanMultiheadAttention
from kla.layers.inputs import TokenInfo
from kla.layers.window import Layout, Rotary, SoftmaxOptions, Tokens, WindowAttention, attention, eviction, summary

H, G, S, D, WIDTH = 3, 2, 4, 3, 5
PLAIN = SoftmaxOptions(0.5)


def make(window, keep=(3, 0, 0), covariance=(0, 2), dtype=torch.float64):
    module = WindowAttention(Layout(window, keep, covariance), WIDTH, H * G, S, D, torch.empty(0, dtype=dtype))
    for tensor in (*module.parameters(), *module.buffers()):
        tensor.detach().normal_(0, 0.3)
    return module


def tokens(B, T, dtype=torch.float64):
    """The layer's input, and then q, k and v."""
    shapes = [(T, WIDTH), (H * G, T, S), (H, T, S), (H, T, D)]
    return [torch.randn(B, *shape, dtype=dtype) for shape in shapes]


def by_filter(m, h, g, q, k, v, weight):
    """The summary's key, value and added logit, and the variance of its prediction."""
    count = weight.sum()
    key, value = weight @ k / count, weight @ v / count
    noise = (weight @ (v - value).square().mean(1) / count).clamp(min=1e-12)
    predicted, var = value * (1 + m.value_gain[h]) + noise.sqrt() * m.value_bias[h], noise / count
    if h in m.layout.covariance:
        cov = (k - key).T @ ((k - key) * weight[:, None]) / count
        prior = summary.PRIOR * cov.trace() / S + 1e-5 * (weight @ k.square().mean(1)) / count + 1e-12
        X, P = k.new_zeros(S, D), torch.eye(S, dtype=k.dtype) / (prior * count)
        for row, target, precision in zip(k - key, v - value, weight, strict=True):  # a Kalman filter, token by token
            gain = P @ row / (row @ P @ row + 1 / precision)
            X, P = X + gain.outer(target - row @ X), P - gain.outer(row @ P)
        where = (1 + m.slope_gain[m.layout.covariance.index(h), g]) * cov @ q / (1 + q @ cov @ q).sqrt()
        predicted, var = predicted + where @ X, var + noise * where @ P @ where
    return key * (1 + m.key_gain[h]), predicted, count.log() + m.logit_bias[h, g], var


def by_loop(m, x, q, k, v, real, reset, options, h):
    """The outputs and variances [T, G, D + 1] of one key-value head of one row."""
    raw, layout = (x @ m.score_weight[h] + m.score_bias[h]).tolist(), m.layout
    outputs, document, first, kept, gone = [], [], 0, [], {}

    def priority(p):
        if p < 4:
            return math.inf
        own = [raw[t] for t in document]
        near = sum(own[p - 3 : p + 4]) / 7 if layout.window >= 3 else own[p]
        return (own[p] + near) / 2 + eviction.FADE * p

    for t in range(len(x)):
        if real[t] and reset[t]:
            document, first, kept, gone = [], 0, [], {}
        document += [t] * bool(real[t])
        if len(document) - first == layout.window + layout.block:
            ranked = sorted([*kept, *range(first, first + layout.block)], key=priority, reverse=True)
            kept, first = ranked[: 4 + layout.keep[h]], first + layout.block
            gone = {p: w * 0.5 ** (layout.block / summary.HALF_LIFE) for p, w in gone.items()}
            gone |= dict.fromkeys(ranked[len(kept) :], 1.0)
        reach = options.sliding_window or math.inf
        shown = [document[p] for p in (*kept, *range(first, len(document))) if len(document) - p <= reach]
        for g in range(G):
            query, keys, values, bias, var = q[h * G + g, t] * options.scale, k[h, shown], v[h, shown], 0, 0
            if gone and reach > layout.window:
                old, weight = [document[p] for p in gone], k.new_tensor(list(gone.values()))
                key, value, bias, var = by_filter(m, h, g, query, k[h, old], v[h, old], weight)
                keys, values = torch.cat([keys, key[None]]), torch.cat([values, value[None]])
            logits = (
                keys @ query if options.softcap is None else options.softcap * (keys @ query / options.softcap).tanh()
            )
            logits = logits + bias * (torch.arange(len(keys)) == len(shown))
            spare = k.new_tensor([-1e30]) if options.sink_logit is None else options.sink_logit[h * G + g, None]
            weights = torch.cat([logits, spare]).softmax(0)[:-1]
            outputs.append(torch.cat([weights @ values, (weights[len(shown) :].sum() ** 2 * var)[None]]))
    return torch.stack(outputs).view(-1, G, D + 1)


@pytest.mark.parametrize(
    ("window", "options"),
    [
        (1, PLAIN),
        (8, PLAIN),
        (5, SoftmaxOptions(0.7, 2.0, 20, torch.linspace(-1, 1, H * G).double())),
        (6, SoftmaxOptions(0.7, sliding_window=4)),
    ],
)
def test_equals_the_loop_in_values_and_gradients(window, options, monkeypatch):
    monkeypatch.setattr(attention, "PIECE", (24, 1)), monkeypatch.setattr(eviction, "FADE", 0.01)
    module, x, real, reset = make(window), tokens(2, 56), torch.rand(2, 56) < 0.85, torch.zeros(2, 56).bool()
    reset[1, [33, 36]] = real[1, [33, 36]] = True
    real[1, 0] = False
    leaves = [*(t.requires_grad_() for t in x[1:]), *module.parameters()]
    mean, var, _ = module(Tokens(*x), options, None, TokenInfo(real, reset), with_var=True)
    found, row = torch.cat([mean[1], var[1, ..., None]], 2), [t[1] for t in (*x, real, reset)]
    expected = torch.cat([by_loop(module, *row, options, h) for h in range(H)], 1)
    assert_close(found, expected, atol=1e-6, rtol=1e-6)
    gradients = (torch.autograd.grad(y.sin().sum(), leaves, materialize_grads=True) for y in (found, expected))
    assert_close(*gradients, atol=1e-5, rtol=1e-5)


def in_pieces(module, x, edges, options=PLAIN, flags=(None, None, None), **keywords):
    state, outputs = None, []
    for part in map(slice, edges, edges[1:]):
        before, unchanged = state, copy.deepcopy(state)
        marks = [t if t is None else t[:, part] for t in flags]
        marks[:2] = (
            t if t is not None and (t != usual).any() else None for t, usual in zip(marks, (1, 0), strict=False)
        )
        *out, state = module(
            Tokens(*(t[..., part, :] for t in x)), options, state, TokenInfo(*marks), with_var=True, **keywords
        )
        outputs.append(out)
        if not keywords:
            assert_close(before, unchanged, atol=0, rtol=0, equal_nan=True)
    return [torch.cat(parts, 1) for parts in zip(*outputs, strict=True)], state


@given(cuts=st.lists(st.integers(0, 90), max_size=5), window=st.sampled_from([1, 5, 12, 70]), marked=st.booleans())
@torch.no_grad()
def test_pieces_and_steps_equal_one_pass(cuts, window, marked):
    torch.manual_seed(window + len(cuts))
    module, x, bonus = make(window), tokens(2, 150), torch.rand(2, 150) + eviction.PINNED * (torch.arange(150) < 6)
    module.rotary = Rotary((1.0,), 1, True, 40)
    options = PLAIN if len(cuts) % 2 else SoftmaxOptions(0.7, 2.0, 20, torch.randn(H * G).double())
    flags = (torch.rand(2, 150) < 0.9, torch.rand(2, 150) < 0.02) if marked else (None, None)
    whole, _ = in_pieces(module, x, [0, 150], options, (*flags, bonus))
    inplace = {"inplace": True} if window == 12 else {}
    found, _ = in_pieces(module, x, [0, *sorted(cuts), *range(90, 115), 150], options, (*flags, bonus), **inplace)
    assert_close(found, whole)


@torch.no_grad()
def test_no_head_is_padded_to_the_largest():
    state = make(8, (1000, 0, 0), (), torch.float32)(
        Tokens(*tokens(1, 30, torch.float32)), PLAIN, None, TokenInfo()
    ).state
    assert state.keys.shape == (1, 1000 + H * (11 + 4 + 1), S)
    torch.save(state, file := io.BytesIO())
    assert_close(torch.load(io.BytesIO(file.getvalue())).detach().to("cpu"), state)


def kept_by_first_head(module, scores, **keywords):
    x = tokens(1, len(scores))
    module.score_weight.fill_(1 / WIDTH), module.score_bias.zero_()
    x[0] = scores[None, :, None].expand_as(x[0])
    state = module(Tokens(*x, **keywords), PLAIN, None, TokenInfo()).state
    positions = state.positions[0, module.layout.summaries.stop :]
    return set(positions[: 4 + module.layout.keep[0]].tolist())


@torch.no_grad()
def test_old_scores_fade_but_pinned_tokens_hold_their_place(monkeypatch):
    monkeypatch.setattr(eviction, "FADE", 0.01)
    module, scores = make(8, (12, 0, 0)), torch.zeros(900).double()
    scores[50:100], scores[800] = 5, 3
    assert 800 in kept_by_first_head(module, scores) and 90 in kept_by_first_head(module, scores[:300])
    pinned = eviction.PINNED * (torch.arange(900)[None] < 10)
    assert {*range(10), 800} <= kept_by_first_head(module, scores, bonus=pinned)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("edges", [[0, 60], [0, 40, 60], [0, 35, *range(38, 45), 60]])
@torch.no_grad()
def test_a_reset_clears_what_is_not_finite(bad, edges):
    module, x = make(6), tokens(1, 60)
    for tensor in x:
        tensor[..., [2, 20, 38], :] = bad
    found, _ = in_pieces(module, x, edges, flags=(None, torch.arange(60)[None] == 40, None))
    assert_close([t[:, 40:] for t in found], in_pieces(module, [t[..., 40:, :] for t in x], [0, 20])[0])


def drop_in(**options):
    softmax = nn.MultiheadAttention(8, 2, batch_first=True)
    ours = KalmanMultiheadAttention(8, 2, batch_first=True, **options)
    ours.load_state_dict(softmax.state_dict())
    return softmax, ours


def test_the_drop_in_is_softmax_until_a_token_leaves_and_then_keeps_a_constant_state():
    (softmax, ours), x, hidden = drop_in(window=12, keep=3), torch.randn(2, 40, 8), torch.rand(2, 40) < 0.2
    hidden[:, 0], mask = False, torch.ones(40, 40).bool().triu(1)
    found, expected = (module(x, x, x, hidden, False, mask)[0] for module in (ours, softmax))
    assert_close(found[:, :16], expected[:, :16])
    assert not torch.allclose(found, expected, atol=1e-3)
    short, long = (ours.filter(*[x[:, :T]] * 3).state for T in (2, 40))
    assert [t.untyped_storage().nbytes() for t in short] == [t.untyped_storage().nbytes() for t in long]
    found.sum().backward()
    assert all(parameter.grad.any() for parameter in ours.parameters())


def test_memory_for_the_backward_pass_is_linear():
    def kept(T):
        sizes, x = [], torch.randn(1, T, 8)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            drop_in(window=4, keep=4)[1](x, x, x, is_causal=True)
        return sum(sizes)

    assert kept(1024) < 2.1 * kept(512)


def test_half_precision_autocast_and_compilation():
    ours, x = drop_in(window=4, keep=20)[1], torch.randn(2, 24, 8)
    expected = ours(x, x, x, is_causal=True)[0]
    with torch.autocast("cpu", torch.bfloat16):
        mixed = ours(x, x, x, is_causal=True)[0]
    compiled = torch.compile(ours, fullgraph=True, backend="eager")(x, x, x, is_causal=True)[0]
    half = ours.bfloat16().filter(*[x.bfloat16()] * 3)
    assert half.state.sums.dtype == torch.float32
    assert_close([mixed, half.mean, compiled], [expected] * 3, check_dtype=False, atol=0.03, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, x: m(x, x, x), "causal self-attention"),
        (lambda m, x: m(x, x, x, need_weights=True, is_causal=True), "need_weights=False"),
        (lambda m, x: m(x, x, x, torch.rand(1, 5), is_causal=True), "not reweigh"),
        (lambda m, x: m.filter(x, x, x, drop_in(window=5)[1].filter(x, x, x).state), "state.keys must have shape"),
        (lambda m, x: drop_in(keep=3), "set window too"),
        (lambda m, x: drop_in(window=-1), "0 or more"),
        (lambda m, x: drop_in(window=10**9), "at most"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(drop_in(window=2)[1], torch.randn(1, 5, 8))
