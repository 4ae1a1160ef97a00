"""The window attention of format 2, against a loop over tokens that keeps lists."""

import math
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from kla import KalmanMultiheadAttention
from kla.layers.window import SoftmaxOptions
from kla.old_formats.window import Format2Window

H, G, S, D, HORIZON = 2, 2, 4, 3, 17


def shaken(module):
    for tensor in (*module.parameters(), *module.buffers()):
        tensor.detach().add_(0.3 * torch.randn_like(tensor))
    return module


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
                scored[place] = own[place] + 4 * sum(surprises[-7:]) / len(surprises[-7:]) + place / 4096
        kept = sorted(scored, key=scored.get, reverse=True)[: m.keep] if place >= 4 else []
        now, horizon = len(document) - 1, HORIZON
        shown = {p for p in range(now + 1) if p < 4 or p > place or (p in kept and now - p <= horizon)}
        shown = [p for p in shown if now - p < (scores.sliding_window or math.inf)]
        for head in range(h * G, (h + 1) * G):
            if not shown:
                outputs.append(x.v.new_zeros(D))
                continue
            queries = [(x.far_q if p < 4 and p <= place and now > horizon else x.q)[b, head, t] for p in shown]
            logits = (torch.stack(queries) * x.k[b, h, [document[p] for p in shown]]).sum(1) * scores.scale
            logits = torch.cat([scores.softcap * (logits / scores.softcap).tanh(), scores.sink_logit[head, None]])
            out = logits.softmax(0)[:-1] @ x.v[b, h, [document[p] for p in shown]]
            if place >= 4 and (scores.sliding_window or math.inf) > m.window:
                query = rms(x.bare_q[b, head, t] - m.q_centre[head])
                q, (logit, gain) = F.normalize(linear(m.q_map, head, query), dim=0), linear(m.gate_map, head, query)
                signs = [1, math.log((place - 3) / (place + 509)), logits.logsumexp(0) - m.lse_centre[head]]
                signs += [(q @ cov @ q + 1e-4).log(), ((q @ mean).square().mean() + 1e-6).log()]
                share = (logit + sum(w * sign for w, sign in zip(m.gate[head], signs, strict=True))).sigmoid()
                out = out + share * (m.v_centre[h] + F.softplus(gain) * (q @ mean) - out)
            outputs.append(out)
    return torch.stack(outputs).view(-1, G, D)


@pytest.mark.parametrize(("window", "keep", "sliding"), [(1, 0, None), (3, 2, None), (9, 5, 20), (6, 2, 4)])
@torch.no_grad()
def test_pieces_equal_the_loop(window, keep, sliding):
    module = shaken(Format2Window(window, keep, H * G, H, S, D, torch.empty(0, dtype=torch.float64)))
    shapes = {"q": (H * G, S), "bare_q": (H * G, S), "far_q": (H * G, S), "k": (H, S), "bare_k": (H, S), "v": (H, D)}
    x = SimpleNamespace(**{name: torch.randn(2, n, 60, width).double() for name, (n, width) in shapes.items()})
    real, reset = torch.rand(2, 60) < 0.85, torch.zeros(2, 60).bool()
    reset[1, [30, 33]] = real[1, [30, 33]] = True
    options, state, found = SoftmaxOptions(0.7, 2.0, sliding, torch.randn(H * G).double()), None, []
    for part in (slice(20), slice(20, 21), slice(21, 60)):
        tokens = (t[:, :, part] for t in (torch.stack([x.q, x.bare_q, x.far_q], 3), x.k, x.bare_k, x.v))
        mean, _, state = module.attend(*tokens, options, HORIZON, state, real[:, part], reset[:, part])
        found.append(mean[1])
    assert_close(torch.cat(found), torch.cat([by_loop(module, x, real, reset, options, 1, h) for h in range(H)], 1))


def test_the_drop_in_loads_its_old_state_dict():
    old, new = (KalmanMultiheadAttention(8, 2, batch_first=True, window=3, keep=2) for _ in range(2))
    old.heads, x = shaken(Format2Window(3, 2, 2, 2, 4, 4, torch.empty(0))), torch.randn(1, 20, 8)
    new.load_state_dict(old.state_dict())
    assert_close(new.filter(x, x, x), old.filter(x, x, x))
