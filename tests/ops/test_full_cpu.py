"""The exact filter's CPU kernels where float32 is only just enough, where it is not, and with the layers' options."""

import pytest
import torch
import torch.nn.functional as F

from kla.ops.full import cpu
from kla.ops.full.conditioning import condition_on_all
from tests.ops.cases import Scan, assert_same, cast, differentiate, fast_backends

SCAN = Scan("full", "cpu")


@pytest.fixture
def precise_segments(monkeypatch):
    """The flags of the last forward pass, for the first head."""
    flags, run = [], cpu._run

    def spy(kernel, x, plan, *args):
        run(kernel, x, plan, *args)
        flags[:] = plan.precise[0].tolist()

    monkeypatch.setattr(cpu, "_run", spy)
    return flags


def of_rank(rank, *shape):
    return F.normalize(torch.randn(*shape[:-1], rank) @ torch.randn(rank, shape[-1]), dim=-1)


@pytest.mark.parametrize("precision", [1, 100, 400, 1e4, 1e6])
@pytest.mark.parametrize("rank", [2, 32])
@pytest.mark.parametrize("noise", [0, 3e-5, 1e-2])
def test_every_precision_is_as_exact(precision, rank, noise):
    x = SCAN.inputs(B=1, T=200, H=1, M=4, S=32) | {"k": of_rank(rank, 1, 200, 1, 32)}
    x |= {name: torch.full((1, 200, 1), float(n)) for name, n in (("precision", precision), ("process_var", noise))}
    SCAN.check(x | {"log_decay": -x["process_var"] / 2})


def test_only_the_segment_of_a_precise_token_takes_float64_and_earlier_outputs_stay(precise_segments):
    x = SCAN.inputs("state", "mask", B=1, T=300, H=1)
    before = SCAN(x)
    assert precise_segments == [0, 0, 0, 0, 0]
    x["precision"][0, 100], x["attention_mask"][0, 100] = 1e6, True
    after = SCAN(x)
    assert precise_segments == [0, 1, 1, 0, 0]
    assert all(torch.equal(old[:, :100], new[:, :100]) for old, new in zip(before[:2], after[:2], strict=True))
    SCAN.check(x)


@fast_backends
def test_grouped_queries_equal_a_filter_for_each(scan):
    if scan.covariance != "full":
        pytest.skip("only the full scan has heads")
    x = scan.inputs("state", "mask", "reset", H=2)
    x["q"] = torch.randn(*x["q"].shape[:2], 6, 3)

    def one_by_one(x):
        outs = [Scan("full", "reference")(x | {"q": x["q"][:, :, g::3]}) for g in range(3)]
        return [torch.stack([out[i] for out in outs], 3).flatten(2, 3) for i in (0, 1)] + outs[0][2:]

    assert_same(differentiate(scan, x), differentiate(one_by_one, cast(x, torch.float64)))
    with pytest.raises(ValueError, match="2 heads of k, or a multiple"):
        scan(x | {"q": x["q"][:, :, :5]})


@pytest.mark.parametrize(("T", "S", "rank"), [(1, 3, 3), (45, 20, 20), (300, 32, 2), (2000, 64, 64), (5000, 16, 1)])
@pytest.mark.parametrize("precision", [0.1, 10, 1e6])
def test_unordered_equals_the_plain_float64(T, S, rank, precision):
    def condition(x):
        mean, var, belief = condition_on_all(**x, backend="auto", with_var=True)
        return [mean, var, *belief]

    x = {"q": torch.randn(2, 37, 2, S), "k": 3 * of_rank(rank, 2, T, 2, S), "v": torch.randn(2, T, 2, 7) + 1}
    x["precision"] = precision * torch.rand(2, T, 2) * (torch.rand(2, T, 2) < 0.9)
    assert_same(differentiate(condition, x), differentiate(condition, cast(x, torch.float64)))
