"""Gains and innovations against a Kalman filter in a loop, and grouped queries against copies of a head."""

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from kla import KalmanLinearAttention
from kla.layers.inputs import TokenInfo

KINDS = {
    "diagonal": {},
    "selective": {"selective": True},
    "full": {"covariance": "full", "num_heads": 2},
    "grouped": {"covariance": "full", "num_heads": 4, "num_key_value_heads": 2},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("precision", [0.0, 1e4])
@torch.no_grad()
def test_they_equal_a_loop(kind, precision):
    layer, x = KalmanLinearAttention(8, d_state=3, **KINDS[kind]), torch.randn(2, 20, 8)
    memory, is_full = layer.memory, layer.covariance == "full"
    (memory.heads.noise_proj.bias[:2] if is_full else memory.precision_proj.bias).add_(precision)
    mask, reset, observed, dt = (
        torch.rand(2, 20) < 0.8,
        torch.rand(2, 20) < 0.1,
        torch.rand(2, 20) < 0.8,
        torch.rand(2, 20),
    )
    found = layer.innovations(x, mask, reset, observed, dt)

    layer, x, dt, state = layer.double(), x.double() * mask[..., None], dt.double(), None
    features = layer.conv(layer.in_proj(x), None, TokenInfo(mask, reset, observed))[0]
    v, k = layer.v_proj(features), memory.k_proj(features) if is_full else memory.qk_proj(features)[..., 3:6]
    k = F.normalize(k.unflatten(2, (-1, 3)), dim=3)
    for t in range(20):
        info = TokenInfo(mask[:, [t]], reset[:, [t]], observed[:, [t]], dt[:, [t]])
        zero, one = (memory(features[:, [t]], v[:, [t]] + n, state, info, "reference").state for n in (0, 1))
        # The mean is linear in the value: raising that by 1 adds K, and the residual that is left is (1 − kᵀK)·e.
        if is_full:
            gain = (k[:, t] * (one.mean - zero.mean)[..., 0]).sum(2)
            innovation = (v[:, t].unflatten(1, (2, -1)) - (k[:, t, :, None] @ zero.mean)[:, :, 0]) / (
                1 - gain[..., None]
            )
        else:
            gain = k[:, t] * (one.mean - zero.mean)
            innovation = (v[:, t, :, None] - k[:, t] * zero.mean) / (1 - gain)
        expected, state = (gain, innovation * (mask & observed)[:, t, None, None]), zero
        assert_close((found.gain[:, t], found.innovation[:, t]), expected, check_dtype=False, atol=1e-4, rtol=1e-3)
    assert found.gain.min() == 0 and 0.1 < found.gain.max() <= 1


@pytest.mark.parametrize("rotate", [True, "steady"])
def test_the_innovation_ignores_the_future_and_the_gain_is_a_share(rotate):
    layer, x = KalmanLinearAttention(8, covariance="full", rotate=rotate), torch.randn(2, 12, 8)
    found, later = layer.innovations(x, reset=torch.arange(12).expand(2, -1) == 5), layer.innovations(x[:, 5:9])
    assert_close([t[:, 5:9] for t in found], [*later], atol=1e-4, rtol=1e-3)
    assert 0 < found.gain.min() < found.gain.max() < 1


@torch.no_grad()
def test_a_group_of_queries_equals_copies_of_its_belief():
    grouped, plain = (KalmanLinearAttention(16, covariance="full", num_heads=4, num_key_value_heads=n) for n in (2, 4))
    weights, x = grouped.state_dict(), torch.randn(2, 9, 16)
    for name, weight in weights.items():
        if weight.shape != plain.state_dict()[name].shape:
            weights[name] = (
                weight.unflatten(0, (3 if "noise" in name else 1, 2, -1)).repeat_interleave(2, 1).flatten(0, 2)
            )
    plain.load_state_dict(weights)
    assert_close(grouped.filter(x)[:2], plain.filter(x)[:2])
    assert grouped.filter(x).state.belief.cov.shape == (2, 2, 4, 4)
