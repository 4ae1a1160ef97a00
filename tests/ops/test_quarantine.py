"""A value that is not finite stays inside its document: across padding, in single steps and in the backward pass."""

import pytest
import torch

import kla
from kla.ops.inputs import previous
from tests.ops.cases import Scan, assert_same, cast, differentiate, fast_backends


def assert_nan_stays_inside(scan, poison, starts, bad, T, names):
    """Of three documents, the second has `poison` at token `bad`, and ends in padding. Each input has a row."""
    x, tokens = scan.inputs("state", "dt", B=len(names), T=T, M=2, S=2), torch.arange(T)
    x["reset"] = torch.isin(tokens, torch.tensor(starts)).expand(len(names), T)
    x["attention_mask"] = (tokens != starts[1] - 1).expand(len(names), T)
    x |= {name: x[name] / 50 for name in ("precision", "log_decay", "process_var")}  # so that little is forgotten
    loop = Scan(scan.covariance, "reference")
    expected = differentiate(loop, cast(x, torch.float64))
    for row, name in enumerate(names):
        x[name][row, bad] = poison
    found = differentiate(lambda x: [t * (1 + 0 * t.detach()) for t in scan(x)], x)  # a NaN output gets a NaN gradient
    assert torch.equal(found["output 0"].isfinite()[x["attention_mask"]], loop(x)[0].isfinite()[x["attention_mask"]])

    assert not found["output 0"][~x["attention_mask"]].any()

    def others(results):
        """Without the second document, and without the gradients of the dynamics that all three share."""
        outside = (tokens < starts[0]) | (tokens >= starts[1])
        return {name: t[:, outside] if t.shape[1] == T else t for name, t in results.items() if len(t) == len(names)}

    assert_same(others(found), others(expected))


@fast_backends
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_other_documents_keep_their_values_and_gradients(scan, poison):
    names = ["k", "v", "precision", "q", "dt" if scan.covariance == "diagonal" else "process_var"]
    assert_nan_stays_inside(scan, poison, starts=(3, 9), bad=5, T=13, names=names)


@fast_backends
@torch.no_grad()
def test_one_token_drops_a_spoilt_state_only_at_a_real_reset(scan):
    x = scan.inputs("state", B=5, T=1)
    x["mean"][:3], x["cov"][:3], x["k"][4] = torch.nan, torch.inf, torch.nan
    x["attention_mask"], x["reset"] = torch.tensor([[1, 1, 0, 1, 1], [1, 0, 1, 1, 1]]).bool()[..., None]
    found, expected = scan(x), Scan(scan.covariance, "reference")(x)
    torch.testing.assert_close([t[[0, 3]] for t in found], [t[[0, 3]] for t in expected], atol=1e-5, rtol=1e-4)
    assert found[0][[1, 4]].isnan().all()
    assert found[2][[1, 2, 4]].isnan().all()


@fast_backends
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
@pytest.mark.parametrize("trains", [True, False])
def test_earlier_outputs_stay_as_they_are(scan, poison, trains):
    names = ["k", "v", "precision", "q", "dt" if scan.covariance == "diagonal" else "process_var"]
    x = scan.inputs("dt", B=len(names), T=7, M=2, S=2)
    expected = scan(x)
    for row, name in enumerate(names):
        x[name][row, 5] = poison
    found = scan(x | {"q": x["q"].requires_grad_(trains)})
    torch.testing.assert_close([t[:, :5] for t in found[:2]], [t[:, :5] for t in expected[:2]])
    assert not found[0][:2, 5:].isfinite().all(-1).any()


@pytest.mark.parametrize("T", [8, 40])
@pytest.mark.parametrize("kind", ["full", "rotating", "steady", "compiled", "compiled torch", "drop-in"])
def test_a_causal_layer_spares_the_tokens_before_a_nan(kind, T):
    def attend(x):
        return layer(x, x, x, is_causal=True, need_weights=False)[0] if kind == "drop-in" else layer(x)

    rotate, backend = {"rotating": True, "steady": kind}.get(kind, False), "torch" if "torch" in kind else "auto"
    layer = kla.KalmanLinearAttention(32, covariance="full", rotate=rotate, backend=backend)
    layer.requires_grad_(backend == "auto")  # with no gradient, the graph holds the torch backend's own operations
    layer = kla.KalmanMultiheadAttention(32, 2, batch_first=True) if kind == "drop-in" else layer
    layer = torch.compile(layer, fullgraph=True, backend="aot_eager") if "compiled" in kind else layer
    x = torch.randn(1, T, 32)
    found = attend(x.index_fill(1, torch.tensor(T - 2), torch.nan))
    torch.testing.assert_close(found[:, :-2], attend(x)[:, :-2])
    assert found[:, -2:].isnan().all()


def test_the_previous_flag():
    flags = torch.rand(20, 9) < torch.linspace(0, 1, 20)[:, None]
    expected = [[max((i + 1 for i in range(t) if row[i]), default=0) for t in range(9)] for row in flags]
    assert previous(flags, flags).tolist() == expected
