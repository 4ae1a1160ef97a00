"""The exact filter's CPU kernels where float32 is only just enough, where it is not, and with the layers' options."""

import pytest
import torch
import torch.nn.functional as F

from kla.ops.full import conditioning, cpu
from kla.ops.full.conditioning import condition_on_all
from kla.ops.full.quadratic import attend_at_once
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


def conditioned(x, backend="auto"):
    mean, var, belief = condition_on_all(**x, backend=backend, with_var=True)
    return [mean, var, *belief]


def unordered_inputs(T, S, rank, precision):
    x = {"q": torch.randn(2, 37, 2, S), "k": 3 * of_rank(rank, 2, T, 2, S), "v": torch.randn(2, T, 2, 7) + 1}
    return x | {"precision": precision * torch.rand(2, T, 2) * (torch.rand(2, T, 2) < 0.9)}


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """With backend="triton", unmasked attention on the CPU then takes a GPU's way."""
    monkeypatch.setattr(conditioning, "SLOW_FLOAT64", ("cpu",))


@pytest.mark.parametrize(("T", "S", "rank"), [(1, 3, 3), (45, 20, 20), (300, 32, 2), (2000, 64, 64), (5000, 16, 1)])
@pytest.mark.parametrize("precision", [0.1, 10, 1e6])
@pytest.mark.parametrize("backend", ["cpu", "triton"])
def test_unordered_equals_the_plain_float64(T, S, rank, precision, backend, as_on_a_gpu):
    x = unordered_inputs(T, S, rank, precision)
    expected = differentiate(conditioned, cast(x, torch.float64))
    assert_same(differentiate(lambda x: conditioned(x, backend), x), expected)


@pytest.mark.parametrize("ill", [0, 1])
def test_a_gpu_gives_float64_only_to_the_heads_that_need_it(ill, as_on_a_gpu, monkeypatch):
    x, calls, condition = unordered_inputs(20, 8, 2, 1), [], conditioning._condition
    x["precision"][1, :, 0] *= 1e6**ill
    expected = differentiate(conditioned, cast(x, torch.float64))
    compiled = torch.compile(conditioned, fullgraph=True, backend="aot_eager")
    assert_same(differentiate(lambda x: compiled(x, "triton"), x), expected)

    def spy(dtype, *heads):
        calls.append((dtype, len(heads[0])))
        return condition(dtype, *heads)

    monkeypatch.setattr(conditioning, "_condition", spy)
    assert_same(differentiate(lambda x: conditioned(x, "triton"), x), expected)
    assert calls == ([(torch.float32, 3), (torch.float64, 1)] if ill else [(torch.float32, 4)])


def at_once(x):
    return [attend_at_once(tuple(x.values())).mean]


@pytest.mark.parametrize(("T", "S", "rank"), [(1, 3, 3), (16, 16, 16), (35, 100, 100), (35, 100, 2), (100, 128, 1)])
@pytest.mark.parametrize("precision", [0.01, 1, 30, 1e6])
@pytest.mark.parametrize("noise", [0, 1])
def test_the_quadratic_form_equals_the_filter(T, S, rank, precision, noise):
    def filtered(x):
        return Scan("full", "reference")(x | {name: F.normalize(x[name], dim=-1) for name in "qk"})[:1]

    x = SCAN.inputs(T=T, S=S, M=21) | {"k": 3 * of_rank(rank, 2, T, 2, S)}
    x["precision"] *= precision
    x["process_var"] *= noise
    x["log_decay"] *= noise
    x["log_decay"][0, T // 2] = -1e30
    found, expected = differentiate(at_once, x), differentiate(filtered, cast(x, torch.float64))
    assert_same(found, expected)


def test_the_quadratic_form_skips_missing_tokens_and_lets_no_token_change_an_earlier_output():
    x = SCAN.inputs(T=40, S=64)
    x["precision"][:, 5], x["k"][:, 9] = 0, 0
    (before,) = at_once(x)
    torch.testing.assert_close(before, SCAN(x)[0])
    assert all(t.isfinite().all() for t in differentiate(at_once, x).values())
    x["precision"][:, 20:], x["k"][:, 20:] = 1e9, x["k"][:, :1]
    assert torch.equal(at_once(x)[0][:, :20], before[:, :20])
