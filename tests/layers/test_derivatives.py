"""Every mode of autograd on the default backend, at sizes that reach the fused kernels, against the float64 loop."""

import copy

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.testing import assert_close

from kla import KalmanLinearAttention, KalmanMultiheadAttention


class SelfAttention(KalmanMultiheadAttention):
    causal = True

    def forward(self, x):
        return super().forward(x, x, x, is_causal=self.causal)[0]


class Unmasked(SelfAttention):
    causal = False


LAYERS = {
    "diagonal": lambda: KalmanLinearAttention(32, d_state=4),
    "full": lambda: KalmanLinearAttention(32, covariance="full", num_heads=4),
    "rotating": lambda: KalmanLinearAttention(32, covariance="full", num_heads=4, rotate=True),
    "steady": lambda: KalmanLinearAttention(32, covariance="full", num_heads=4, rotate="steady"),
    "causal": lambda: SelfAttention(32, 4, batch_first=True),
    "unmasked": lambda: Unmasked(32, 4, batch_first=True),
}


def penalty(layer, x, v):
    (slope,) = torch.autograd.grad(layer(x.requires_grad_()).tanh().sum(), x, create_graph=True)
    return torch.autograd.grad(slope.square().sum(), [x, *layer.parameters()], materialize_grads=True)


def batched_gradients(layer, x, v):
    return torch.autograd.grad(layer(x.requires_grad_()), x, torch.stack([v, v * v]), is_grads_batched=True)


def vmap_of_a_backward_pass(layer, x, v):
    y = layer(x.requires_grad_())
    return torch.vmap(lambda g: torch.autograd.grad(y, x, g, retain_graph=True))(torch.stack([v, v * v]))


def forward_mode(layer, x, v):
    with torch.no_grad(), forward_ad.dual_level():
        return forward_ad.unpack_dual(layer(forward_ad.make_dual(x, v))).tangent


def per_sample_gradients(layer, x, v):
    def loss(weights, row):
        return func.functional_call(layer, weights, row[None]).square().sum()

    return torch.vmap(func.grad(loss), (None, 0))(dict(layer.named_parameters()), x)


def hessian_times_a_vector(layer, x, v):
    return func.jvp(func.grad(lambda z: layer(z).tanh().sum()), (x,), (v,))


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize(
    "mode",
    [penalty, batched_gradients, vmap_of_a_backward_pass, forward_mode, per_sample_gradients, hessian_times_a_vector],
    ids=lambda mode: mode.__name__,
)
def test_equals_the_reference(kind, mode):
    layer, (x, v) = LAYERS[kind](), torch.randn(2, 16, 9, 32)
    reference = copy.deepcopy(layer).double()
    reference.backend = "reference"
    assert_close(
        mode(layer, x.clone(), v), mode(reference, x.double(), v.double()), check_dtype=False, atol=2e-3, rtol=2e-3
    )


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", LAYERS)
def test_a_traced_layer_takes_other_sizes_and_trains(kind):
    layer, x = LAYERS[kind](), torch.randn(3, 21, 32, requires_grad=True)
    found, expected = torch.jit.trace(layer, torch.randn(2, 8, 32))(x), layer(x)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(y.square().sum(), x) for y in (found, expected)), atol=1e-4, rtol=1e-4)
