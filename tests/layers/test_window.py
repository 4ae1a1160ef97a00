"""Window attention against a loop over tokens that keeps lists, and a dense Kalman filter."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from kla import KalmanMultiheadAttention
from kla.layers.window import Scores, Tokens, WindowFilter, attention, exact
from kla.ops.window import FADE, LEVELS

H, G, S, D = 2, 2, 4, 3


def make(window, keep, dtype=torch.float64):
    module = WindowFilter(H * G, H, S, D, window, keep, dtype=dtype)
    for tensor in (*module.parameters(), *module.buffers()):
        tensor.detach().add_(0.3 * torch.randn_like(tensor))
    module.gate.detach()[:, 0] = 0
    return module


def tokens(B, T, dtype=torch.float64):
    shapes = [(H * G, S), (H, S), (H, D), (H * G, S), (H, S), (H * G, S)]
    return Tokens(*(torch.randn(B, heads, T, width, dtype=dtype) for heads, width in shapes))


def part(x, index):
    return Tokens(*(t[:, :, index] for t in x))


def by_loop(m, x, real, reset, scores, b, h):
    """The outputs [T, G, D] of one key-value head of one row."""

    def linear(layer, head, z):
        return z @ layer.weight[head] + layer.bias[head]

    def rms(z):
        return z / (z.square().sum() + 1e-12).sqrt() * len(z) ** 0.5

    outputs, eye, document = [], torch.eye(S, dtype=torch.float64), []
    for t in range(len(real[b])):
        if real[b, t]:
            document = [t] if reset[b, t] else [*document, t]
        place = len(document) - 1 - m.window
        entering = place + min(3, m.window)
        if real[b, t] and entering == 4:
            mean, cov, scored, own, surprises = torch.zeros(S, D, dtype=torch.float64), eye, {}, {}, []
        if real[b, t] and entering >= 4:
            k, v = (
                rms(x.bare_k[b, h, document[entering]] - m.k_centre[h]),
                x.v[b, h, document[entering]] - m.v_centre[h],
            )
            log_precision, pace, worth = linear(m.judge_out, h, F.silu(linear(m.judge_in, h, torch.cat([k, rms(v)]))))
            a, k = (-m.dynamics.log_rate[h].exp() * F.softplus(pace)).exp(), F.normalize(linear(m.k_map, h, k), dim=0)
            mean, cov = a * mean, a * a * cov + ((1 - a * a) * m.dynamics.log_stationary_var[h].exp() + 1e-4) * eye
            gain, innovation = cov @ k / (k @ cov @ k + (-log_precision).exp()), v - k @ mean
            mean, cov = mean + gain.outer(innovation), cov - gain.outer(k @ cov)
            surprises.append(innovation.square().sum().log() + log_precision / 2)
            own[entering] = surprises[-1] + worth
            if place >= 4:
                scored[place] = own[place] + 4 * sum(surprises[-7:]) / len(surprises[-7:]) + place * FADE / LEVELS
        kept = sorted(scored, key=scored.get, reverse=True)[: m.keep] if place >= 4 else []
        now, horizon = len(document) - 1, scores.horizon
        shown = {p for p in range(now + 1) if p < 4 or p > place or (p in kept and now - p <= horizon)}
        shown = [p for p in shown if now - p < (scores.span or math.inf)]
        for head in range(h * G, (h + 1) * G):
            if not shown:
                outputs.append(x.v.new_zeros(D))
                continue
            queries = [(x.far_q if p < 4 and p <= place and now > horizon else x.q)[b, head, t] for p in shown]
            logits = (torch.stack(queries) * x.k[b, h, [document[p] for p in shown]]).sum(1) * scores.scale
            logits = torch.cat([scores.softcap * (logits / scores.softcap).tanh(), scores.spare[head, None]])
            out = logits.softmax(0)[:-1] @ x.v[b, h, [document[p] for p in shown]]
            if place >= 4 and (scores.span or math.inf) > m.window:
                query = rms(x.bare_q[b, head, t] - m.q_centre[head])
                q, (logit, gain) = F.normalize(linear(m.q_map, head, query), dim=0), linear(m.gate_map, head, query)
                signs = [1, math.log((place - 3) / (place + 509)), logits.logsumexp(0) - m.lse_centre[head]]
                signs += [(q @ cov @ q + 1e-4).log(), ((q @ mean).square().mean() + 1e-6).log()]
                share = (logit + sum(w * sign for w, sign in zip(m.gate[head], signs, strict=True))).sigmoid()
                out = out + share * (m.v_centre[h] + F.softplus(gain) * (q @ mean) - out)
            outputs.append(out)
    return torch.stack(outputs).view(-1, G, D)


@pytest.mark.parametrize(("window", "keep", "span"), [(1, 0, None), (3, 2, None), (9, 5, 20), (6, 2, 4)])
def test_equals_the_loop_in_values_and_gradients(window, keep, span, monkeypatch):
    monkeypatch.setattr(exact, "BLOCK", 7), monkeypatch.setattr(attention, "PIECE", 25)
    module, x, real, reset = make(window, keep), tokens(2, 60), torch.rand(2, 60) < 0.85, torch.zeros(2, 60).bool()
    reset[1, [30, 33]] = real[1, [30, 33]] = True
    scores = Scores(0.7, 2.0, span, torch.randn(H * G, dtype=torch.float64), horizon=17)
    leaves = [*(t.requires_grad_() for t in x), *module.parameters()]
    found = module(x, None, real, reset, scores, "auto").mean[1]
    expected = torch.cat([by_loop(module, x, real, reset, scores, 1, h) for h in range(H)], 1)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(y.sin().sum(), leaves, materialize_grads=True) for y in (found, expected)))


@given(cuts=st.lists(st.integers(0, 90), max_size=5), window=st.sampled_from([1, 5, 70]), marked=st.booleans())
def test_pieces_equal_one_pass(cuts, window, marked):
    torch.manual_seed(window + len(cuts))
    module, x, scores = make(window, 3), tokens(2, 90), Scores(0.5, horizon=30)
    flags = (torch.rand(2, 90) < 0.8, torch.rand(2, 90) < 0.03) if marked else (None, None)
    edges, carried, pieces = [0, *sorted(cuts), 90], None, []
    for index in map(slice, edges, edges[1:]):
        *out, carried = module(
            part(x, index), carried, *(t if t is None else t[:, index] for t in flags), scores, "auto"
        )[:3]
        pieces.append(out)
    assert_close(
        [torch.cat(parts, 1) for parts in zip(*pieces, strict=True)], list(module(x, None, *flags, scores, "auto")[:2])
    )


@pytest.mark.parametrize(
    "scores", [Scores(0.5), Scores(0.5, 2.0, 12, torch.randn(H * G), 9), Scores(1, span=3)], ids=list("abc")
)
@pytest.mark.parametrize(("window", "keep"), [(1, 0), (5, 3), (21, 30)])
@torch.no_grad()
def test_the_fused_kernel_equals_the_plain_steps(scores, window, keep, monkeypatch):
    module, x = make(window, keep, torch.float32), tokens(3, 140, torch.float32)
    x = x if scores.horizon else x._replace(far_q=x.q)
    real, reset = (
        torch.arange(140) != torch.tensor([[-1], [3], [80]]),
        torch.arange(140) == torch.tensor([[80], [-1], [-1]]),
    )
    expected, carried = module(x, None, real, reset, scores, "torch"), None
    edges = [0, 3, 4, 5, 60, *range(61, 90), 140]
    for index in map(slice, edges, edges[1:]):
        before, unchanged = carried, copy.deepcopy(carried)
        with monkeypatch.context() as patch:
            if index.start not in (3, 80):  # marks take the plain steps
                patch.setattr(module, "_piece", None)
            *out, carried = module(part(x, index), before, real[:, index], reset[:, index], scores, "auto")[:3]
        assert_close(out, [expected.mean[:, index], expected.var[:, index]], atol=1e-4, rtol=1e-4)
        assert_close(before, unchanged, atol=0, rtol=0)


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
    assert [t.untyped_storage().nbytes() for t in short[1:]] == [t.untyped_storage().nbytes() for t in long[1:]]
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
    assert half.state.belief.cov.dtype == torch.float32
    assert_close([mixed, half.mean, compiled], [expected] * 3, check_dtype=False, atol=0.03, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, x: m(x, x, x), "causal self-attention"),
        (lambda m, x: m(x, x, x, need_weights=True, is_causal=True), "need_weights=False"),
        (lambda m, x: m(x, x, x, torch.rand(1, 5), is_causal=True), "not reweigh"),
        (lambda m, x: m.filter(x, x, x, drop_in(window=3)[1].filter(x, x, x).state), "state.keys must have shape"),
        (lambda m, x: drop_in(keep=3), "set window too"),
        (lambda m, x: drop_in(window=-1), "0 or more"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(drop_in(window=2)[1], torch.randn(1, 5, 8))
