"""What is special to `rotate="steady"`. test_attention.py and test_derivatives.py hold it to the layer's guarantees."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from kla import KalmanLinearAttention, KLAConfig
from kla.kalman import kalman_filter
from kla.layers.inputs import TokenInfo


def make(width=8, heads=4, **options):
    return KalmanLinearAttention(width, covariance="full", num_heads=heads, rotate="steady", **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("S", [1, 2, 5])
@torch.no_grad()
def test_equals_the_kalman_filter_with_dense_transitions(S, dtype):
    """Gaps reach beyond the heads' common period, and a head goes on turning through a missing token."""
    T, H, D = 40, 3, 4
    memory, (features, v) = make(H * D, H, d_state=S).memory.double(), torch.randn(2, 1, T, H * D, dtype=torch.float64)
    timing = TokenInfo(observed=torch.rand(1, T) < 0.8, dt=30 * torch.rand(1, T, dtype=torch.float64))
    precision, log_decay, noise = (t.view(T, H, 1, 1) for t in memory.heads.noise(features, timing))
    eye, spin = torch.eye(S, dtype=torch.float64), torch.zeros(H, S, S, dtype=torch.float64)
    for n in range(pairs := H * (S // 2)):
        spin[n % H, n // H * 2 + 1, n // H * 2] = math.pi * (n + 0.5) / pairs
    A, Q = torch.linalg.matrix_exp(log_decay * eye + timing.dt.view(T, 1, 1, 1) * (spin - spin.mT)), noise * eye
    C = F.normalize(eye[::2].sum(0), dim=0)

    exact = kalman_filter(  # the batch axes are D and H, and its transition t comes after token t
        *(A.roll(-1, 0), None, Q.roll(-1, 0)),
        *(C.expand(T, H, 1, S), None, 1 / precision.clamp(min=1e-30)),
        *(torch.zeros(D, H, S, dtype=torch.float64), A[0] @ A[0].mT + Q[0]),
        v.view(T, H, D).mT[..., None],
    )
    means, covs = exact.filtered_means.permute(0, 2, 3, 1), exact.filtered_covs[:, 0]
    expected = [(C @ means).flatten(1), C @ covs @ C, means[-1], covs[-1]]
    timing = timing._replace(dt=timing.dt.to(dtype))
    mean, var, belief = memory.to(dtype)(features.to(dtype), v.to(dtype), None, timing, "auto")
    found, tolerance = [t[0] for t in (mean, var, *belief)], 1e-5 if dtype == torch.float32 else 1e-10
    assert_close(found, expected, check_dtype=False, atol=tolerance, rtol=tolerance)


@torch.no_grad()
def test_the_last_read_out_of_a_new_layer_holds_one_token_for_each_head():
    H = 32
    impulses = torch.eye(H)[..., None].expand(H, H, H)  # sequence i has a one at place i, in every head
    weights = make(H, H).memory(torch.zeros(H, H, H), impulses, None, TokenInfo(), "auto").mean[:, -1]
    assert torch.linalg.cond(weights) < 10  # so every place can be read back


@pytest.mark.parametrize("gap", [1e30, math.inf])
@torch.no_grad()
def test_a_long_gap_does_not_stop_the_clock(gap):
    layer, x, fifth = make(), torch.randn(2, 12, 8), torch.arange(12).expand(2, -1) == 4
    assert_close(*(layer(x, dt=torch.where(fifth, length, 1)) for length in (gap, 1e5)))  # both forget everything


@torch.no_grad()
def test_decoding_does_not_drift():
    layer, x = make(), torch.randn(1, 2000, 8)
    layer.memory.heads.dynamics.log_rate.fill_(-30)  # nothing is forgotten, errors included
    expected, state = copy.deepcopy(layer).double().filter(x.double()).state, None
    for token in x.unbind(1):
        state = layer.step(token, state).state
    assert_close(state, expected, check_dtype=False, atol=1e-6, rtol=0)


def test_refusals():
    with pytest.raises(ValueError, match="rotate='steady' needs covariance='full'"):
        KalmanLinearAttention(8, rotate="steady")
    with pytest.raises(ValueError, match="True, False or 'steady', got 'yes'"):
        KalmanLinearAttention(8, covariance="full", rotate="yes")
    with pytest.raises(ValueError, match="mixers='steady'"):
        KLAConfig(mixers="full", rotate="steady")
