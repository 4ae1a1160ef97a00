"""What every backend promises, for both covariances."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.ops.cases import Scan, assert_same, cast, differentiate, every_backend, fast_backends, scans

EVERYTHING = ("state", "dt_channels", "mask", "reset", "missing")


@fast_backends
@pytest.mark.parametrize("extras", [(), ("state", "dt"), EVERYTHING], ids=["plain", "state", "everything"])
def test_equals_the_reference(scan, extras):
    scan.check(scan.inputs(*extras))


@scans("torch", "cpu")
def test_float64_is_exact(scan):
    scan.check(scan.inputs(*EVERYTHING, dtype=torch.float64), 1e-10)


@scans("reference", "torch", "cpu")
def test_gradcheck(scan):
    x = scan.inputs("state", "dt_channels", "mask", "reset", T=6, M=2, S=2, dtype=torch.float64)
    x["reset"][0, 3] = x["attention_mask"][0, 3] = True
    names = [name for name, t in x.items() if t.is_floating_point()]
    leaves = [x[name].requires_grad_() for name in names]
    assert torch.autograd.gradcheck(lambda *floats: tuple(scan(x | dict(zip(names, floats, strict=True)))), leaves)


@scans("torch", "cpu")
@given(
    B=st.integers(1, 3),
    T=st.integers(1, 70),
    M=st.integers(1, 40),
    S=st.integers(1, 20),
    extras=st.sets(st.sampled_from((*EVERYTHING, "dt"))),
)
def test_any_shape_and_arguments(scan, B, T, M, S, extras):
    torch.manual_seed(T)
    scan.check(scan.inputs(*extras, B=B, T=T, M=M, S=S))


@fast_backends
@pytest.mark.parametrize(("T", "M", "S"), [(1, 7, 7), (3, 100, 1)])
def test_odd_sizes(scan, T, M, S):
    scan.check(scan.inputs("state", B=1, T=T, M=M, S=S))


@every_backend
@pytest.mark.parametrize(("B", "T"), [(0, 4), (2, 0)])
def test_empty_input_returns_the_state(scan, B, T):
    x = scan.inputs("state", B=B, T=T)
    found = differentiate(scan, x)
    assert found["output 0"].shape == x["v"].shape
    assert found["output 1"].shape == x["precision"].shape
    assert torch.equal(found["output 2"], x["mean"])
    assert torch.equal(found["output 3"], x["cov"])
    assert found["gradient of v"].shape == x["v"].shape


@fast_backends
def test_any_strides_and_inputs_are_left_alone(scan):
    x = scan.inputs("state", "dt", "mask", T=9)
    x["q"] = x["q"].transpose(0, 1).contiguous().transpose(0, 1)
    x["v"] = x["v"].repeat_interleave(2, -1)[..., ::2]
    x["precision"] = x["precision"][:1].expand_as(x["precision"])
    x["mean"] = x["mean"].mT.contiguous().mT
    before = {name: t.clone() for name, t in x.items()}
    scan.check(x)
    assert all(torch.equal(x[name], t) for name, t in before.items())


@every_backend
def test_padded_rows_equal_those_rows_alone(scan):
    x = scan.inputs("state", "dt", "reset", B=3, T=10)
    real = torch.tensor([[0] * 4 + [1] * 6, [1] * 7 + [0] * 3, [1, 0, 0, 1, 1, 0, 1, 1, 0, 1]]).bool()
    for name in ("q", "k", "v", "precision"):
        x[name][~real] = torch.nan
    x["reset"][~real] = True
    found = differentiate(scan, x | {"attention_mask": real.long()})
    assert all(t.isfinite().all() for t in found.values())
    assert not any(found[name][~real].any() for name in ("output 0", "output 1", "gradient of k", "gradient of v"))
    for row in range(3):
        alone = Scan(scan.covariance, "reference")(scan.tokens(x, real[row], slice(row, row + 1)))
        for i, wanted in enumerate(alone):
            got = found[f"output {i}"][row]
            torch.testing.assert_close(got[real[row]] if i < 2 else got, wanted[0], atol=1e-5, rtol=1e-4)


@every_backend
def test_packed_documents_do_not_see_each_other(scan):
    x = scan.inputs("state", T=12)
    x["reset"] = torch.arange(12).expand(2, 12) == 5
    leaves = [x[name].requires_grad_() for name in ("k", "v", "precision")]
    mean, var, *_ = scan(x)
    alone = scan({name: t for name, t in scan.tokens(x, slice(5, None)).items() if name not in ("mean", "cov")})
    torch.testing.assert_close((mean[:, 5:], var[:, 5:]), (alone[0], alone[1]))
    for gradient in torch.autograd.grad(mean[:, 5:].sum() + var[:, 5:].sum(), leaves):
        assert not gradient[:, :5].any()
        assert gradient[:, 5:].any()


@every_backend
def test_pieces_equal_one_pass(scan):
    def in_pieces(x):
        outputs = []
        for piece in (slice(0, 1), slice(1, 3), slice(3, 3), slice(3, 20)):
            outputs.append(scan(scan.tokens(x, piece)))
            x = x | {"mean": outputs[-1][2], "cov": outputs[-1][3]}
        return [torch.cat([out[i] for out in outputs], 1) for i in (0, 1)] + outputs[-1][2:]

    x = scan.inputs(*EVERYTHING, T=20)
    assert_same(differentiate(in_pieces, x), differentiate(scan, x))


@every_backend
def test_later_tokens_do_not_reach_earlier_outputs(scan):
    x, cut = scan.inputs(B=1), scan.length - 3
    changed = {name: t.clone() for name, t in x.items()}
    for name in ("k", "v", "precision"):
        changed[name][:, cut:] *= 3
    for before, after in zip(scan(x)[:2], scan(changed)[:2], strict=True):
        assert torch.equal(before[:, :cut], after[:, :cut])
        assert not torch.equal(before[:, cut:], after[:, cut:])


@fast_backends
@pytest.mark.parametrize(
    "extreme",
    [
        {"log_decay": 0.0, "process_var": 0.0},
        {"log_decay": -27.6},
        {"log_decay": -torch.inf},
        {"precision": 0.0},
        {"precision": 1e6},
        {"k": 0.0},
    ],
    ids=str,
)
def test_extreme_values(scan, extreme):
    x = scan.inputs("state", B=1, T=24)
    x |= {name: torch.full_like(x[name], value) for name, value in extreme.items()}
    scan.check(x, 2e-3 if extreme.get("precision") else 2e-4)


@fast_backends
def test_extreme_time_steps(scan):
    if scan.covariance == "full":
        pytest.skip("the full scan takes no dt")
    x = scan.inputs("state", "dt", B=1, T=12)
    x["dt"][0, :4] = torch.tensor([0, 1e-6, 1e3, 0])
    x["log_decay"][0] = torch.tensor([0, -1e-7, -27.6])
    scan.check(x)


@fast_backends
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_half_precision_keeps_a_float32_belief(scan, dtype):
    x = scan.inputs("dt", T=20, dtype=dtype)
    x["log_decay"] = x["log_decay"].float()
    found, expected = scan(x), Scan(scan.covariance, "reference")(cast(x, torch.float64))
    assert [t.dtype for t in found] == [dtype, dtype, torch.float32, torch.float32]
    assert_same(dict(enumerate(found[2:])), dict(enumerate(expected[2:])))
    scan.check(x, 1e-2)


@fast_backends
def test_repeats_are_bit_identical(scan):
    x = scan.inputs(*EVERYTHING)
    first, second = differentiate(scan, x), differentiate(scan, x)
    assert all(torch.equal(first[name], second[name]) for name in first)


@every_backend
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_reset_clears_what_is_not_finite(scan, poison):
    x = scan.inputs("state", "dt", B=9, T=12, M=2)
    x["reset"] = (torch.arange(12) == 7).expand(9, -1)
    names = ["v", "k", "precision", "mean", "cov", "q"]
    names += ["dt"] if scan.covariance == "diagonal" else ["log_decay", "process_var"]
    for row, name in enumerate(names):  # the last row stays clean
        x[name][row, 0 if name in ("mean", "cov") else 4] = poison
    later = {name: t for name, t in scan.tokens(x, slice(7, None)).items() if name not in ("mean", "cov", "reset")}
    (mean, var, *belief), loop = scan(x), Scan(scan.covariance, "reference")
    torch.testing.assert_close([mean[:, 7:], var[:, 7:], *belief], loop(later), atol=1e-4, rtol=1e-4)
    assert torch.equal(mean.isfinite().flatten(2).all(2), loop(x)[0].isfinite().flatten(2).all(2))
