"""A value that is not finite stays inside its document: across padding, in single steps and in the backward pass."""

import pytest
import torch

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


def test_the_previous_flag():
    flags = torch.rand(20, 9) < torch.linspace(0, 1, 20)[:, None]
    expected = [[max((i + 1 for i in range(t) if row[i]), default=0) for t in range(9)] for row in flags]
    assert previous(flags, flags).tolist() == expected
