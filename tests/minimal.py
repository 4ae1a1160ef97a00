"""Uses all that must work with only torch, NumPy, einops and Numba. The arguments are modules to block."""

import sys

for name in sys.argv[1:]:
    sys.modules.setdefault(name, None)

import torch  # noqa: E402

import kla  # noqa: E402
from kla import kalman  # noqa: E402


def train(module, out):
    out.square().sum().backward()
    gradients = [p.grad for p in module.parameters() if p.grad is not None]
    assert gradients and all(gradient.isfinite().all() for gradient in gradients)


def layers():
    x = torch.randn(2, 40, 16)
    kinds = (
        {},
        {"covariance": "full"},
        {"covariance": "full", "rotate": True},
        {"covariance": "full", "rotate": "steady"},
    )
    for layer in (*(kla.KalmanLinearAttention(16, **options) for options in kinds), kla.KalmanStateSpace(16)):
        train(layer, whole := layer(x))
        with torch.no_grad():
            last = layer.step(x[:, -1], layer.filter(x[:, :-1]).state).mean
        torch.testing.assert_close(last, whole[:, -1], atol=1e-4, rtol=1e-4)
    for options, causal in (({}, True), ({}, False), ({"window": 8, "keep": 2}, True)):
        block = kla.replace_attention(torch.nn.TransformerEncoderLayer(16, 2, 16, batch_first=True), **options)
        assert isinstance(block.self_attn, kla.KalmanMultiheadAttention)
        train(block, block(x, is_causal=causal))


def scans():
    shapes = {
        kla.ops.diagonal_scan: [(2, 9, 3)] * 2 + [(2, 9, 4)] * 2 + [(4, 3)] * 2,
        kla.ops.full_scan: [(2, 9, 1, 4)] * 3 + [(2, 9, 1)] * 3,
    }
    for scan, sizes in shapes.items():
        q, k, v, precision, decay, noise = (torch.rand(size) for size in sizes)
        found = [scan(q, k, v, precision, decay.log(), noise, backend=name) for name in ("reference", "torch", "cpu")]
        for other in found[1:]:
            torch.testing.assert_close(other, found[0], atol=1e-4, rtol=1e-4)


def classical():
    walk = {"transition_matrix": [[1.0]], "transition_mean": None, "transition_cov": 0.1, "initial_mean": [0.0]}
    walk |= {"observation_matrix": [[1.0]], "observation_mean": None, "observation_cov": 1.0, "initial_cov": 1.0}
    y = torch.randn(20, 1)
    filtered, smoothed = kalman.kalman_filter(**walk, y=y), kalman.kalman_smoother(**walk, y=y)
    torch.testing.assert_close(smoothed.smoothed_means[-1], filtered.filtered_means[-1])


def the_rest_names_what_is_missing():
    from kla.cli import main

    for name, package in (("KLAForCausalLM", "transformers"), ("SequenceRegressor", "pandas")):
        try:
            getattr(kla, name)
        except ModuleNotFoundError as error:
            assert all(word in str(error) for word in (name, package, "pip install")), error
        else:
            raise AssertionError(f"{package} is not blocked")
    assert main(["train"]) == 1


torch.manual_seed(0)
layers()
scans()
classical()
the_rest_names_what_is_missing()
