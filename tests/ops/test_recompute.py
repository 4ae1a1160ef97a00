"""The torch backend keeps little for the backward pass, and still serves the compiler."""

import pytest
import torch

from kla import KalmanLinearAttention
from kla.ops.runtime.recompute import SEGMENT
from tests.ops.cases import Scan, assert_same, differentiate, scans


def kept_bytes(layer, x):
    storages = {}

    def pack(t):
        storages[t.untyped_storage().data_ptr()] = t.untyped_storage().nbytes()
        return t

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda t: t):
        layer(x)
    return sum(size for at, size in storages.items() if at not in {p.data_ptr() for p in layer.parameters()})


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_a_layer_keeps_at_most_twice_what_the_fused_kernels_do(covariance):
    x = torch.randn(1, 256, 512, requires_grad=True)
    plain, fused = (
        kept_bytes(KalmanLinearAttention(512, covariance=covariance, backend=b), x) for b in ("torch", "cpu")
    )
    assert plain <= 2 * fused


@scans("torch")
def test_compiled_and_under_hooks_on_saved_tensors(scan):
    x = scan.inputs("state", "dt", "mask", "reset", B=1, T=SEGMENT + 2)
    expected = differentiate(Scan(scan.covariance, "reference"), x)
    with torch.autograd.graph.save_on_cpu():
        assert_same(differentiate(scan, x), expected)
    assert_same(differentiate(torch.compile(lambda x: scan(x), fullgraph=True, backend="aot_eager"), x), expected)


@scans("torch")
def test_second_derivatives(scan):
    x = scan.inputs("state", B=1, T=3, M=2, S=2, H=1, dtype=torch.float64)
    leaves = [x[name].requires_grad_() for name in ("k", "precision")]
    assert torch.autograd.gradgradcheck(lambda k, p: tuple(scan(x | {"k": k, "precision": p})), leaves)
