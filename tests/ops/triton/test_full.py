"""The full-covariance kernels at sizes that reach every branch of their launcher, and where rounding matters."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F

from kla.ops.dispatch import run_scan
from kla.ops.full import triton as backend
from kla.ops.inputs import Options, check_inputs
from tests.ops.cases import Scan, assert_same, cast, differentiate

SCAN, REFERENCE = Scan("full", "triton"), Scan("full", "reference")
EVERYTHING = ("state", "mask", "reset", "missing")


def repeated_keys(T, precision):
    """Two keys in four dimensions, read precisely again and again, with no noise to hide rounding."""
    x = SCAN.inputs(B=1, T=T, M=2, S=4)
    x["q"] = x["k"] = F.normalize(torch.randn(2, 4), dim=-1)[torch.randint(2, (1, T, 1))]
    zeros = torch.zeros(1, T, 1)
    return x | {"precision": zeros + precision, "log_decay": zeros, "process_var": zeros}


def assert_covariance(cov):
    assert torch.equal(cov, cov.mT)
    assert torch.linalg.eigvalsh(cov.double()).min() >= 0


def layer_like(T=200, S=64, precision=1.0, keys=None, noise=1.0, rates=(0.1, 0.01, 0.001), recall=False):
    """In bfloat16, with a head for each rate of decay. `keys` is how many different keys there are."""
    H = len(rates)
    q, k, v = torch.randn(3, 1, T, H, S)
    if keys:
        book, which = torch.randn(keys, H, S), torch.randint(keys, (1, T))
        k, q = book[which], book[torch.randint(keys, (1, T))] + 0.3 * q
        v = torch.randn(keys, H, S)[which] + 0.1 * v if recall else v
    weight, speed, spread = F.softplus(0.5 * torch.randn(3, 1, T, H) + 0.54)
    x = {"q": F.normalize(q, dim=-1).bfloat16(), "k": F.normalize(k, dim=-1).bfloat16(), "v": v.bfloat16()}
    x |= {"precision": precision * weight, "log_decay": -torch.tensor(rates) * speed}
    return x | {"process_var": -(2 * x["log_decay"]).expm1() * spread * noise}


def worst_head(x, with_var):
    """The largest error of any head in the read-outs and their gradients, against that head's own norm."""

    def read_outs(scan, x):
        inputs = check_inputs("full", [t.to(scan.device) for t in x.values()], None, None, None, None)
        return [t.cpu() for t in run_scan("full", inputs, scan.backend, Options(with_var, unit=True))[: 1 + with_var]]

    found = differentiate(partial(read_outs, SCAN), x)
    expected = differentiate(partial(read_outs, REFERENCE), cast(x, torch.float64))

    def norms(t):
        return t.movedim(2, 0).flatten(1).norm(dim=1)

    return max((float((norms(found[name] - t) / norms(t)).max()), name) for name, t in expected.items())


def watch_first_build(monkeypatch, after, name):
    found, launch = [], backend.launch

    def watch(kernel, *args, **named):
        launch(kernel, *args, **named)
        if kernel.__name__ == after and not named["N"].TIER:
            found.append(named[name].tolist())

    monkeypatch.setattr(backend, "launch", watch)
    return found


@pytest.fixture
def finished(monkeypatch):
    """For each forward pass, how many tokens of each head needed no float64."""
    return watch_first_build(monkeypatch, "covariance", "finished")


@pytest.fixture
def tiers(monkeypatch):
    return watch_first_build(monkeypatch, "transition", "tiers")


@pytest.mark.parametrize(("B", "H", "M", "S"), [(2, 2, 20, 5), (1, 1, 3, 33), (1, 1, 130, 70), (1, 1, 70, 130)])
def test_several_heads_and_blocks(B, H, M, S):
    x = SCAN.inputs(*EVERYTHING, B=B, T=4, H=H, M=M, S=S)
    x["reset"][0, 2] = x["attention_mask"][0, 2] = True
    SCAN.check(x, 1e-5)


def test_several_chunks_stay_in_float32(finished):
    T = 136
    x = SCAN.inputs("state", "mask", B=1, T=T, M=64, S=64)
    SCAN.check(x | {name: x[name] / 50 for name in ("log_decay", "process_var")}, 1e-5)
    assert finished == [[T + 1]]


def test_one_head_turns_precise_and_earlier_outputs_keep_their_bits(finished):
    x = SCAN.inputs("state", B=1, T=40, H=2)
    precise = x | {"precision": x["precision"].clone()}
    precise["precision"][0, 35:, 1] = 1e8
    before, after = SCAN(x), differentiate(SCAN, precise)
    assert finished == [[41, 41], [41, 35]]
    assert torch.equal(before[0][:, :35], after["output 0"][:, :35])
    assert_same(after, differentiate(REFERENCE, cast(precise, torch.float64)), 1e-5)


def test_the_float64_kernels_cross_chunks(finished):
    x = SCAN.inputs("state", B=1, T=35, M=40, S=40)
    SCAN.check(x | {"precision": x["precision"] * 1e6}, 1e-6)
    assert finished == [[0]]


def test_without_process_noise_the_last_belief_is_rounded_up(finished):
    x = repeated_keys(3, 1e9)
    state = dict(zip(("mean", "cov"), SCAN(x)[2:], strict=True))
    assert_covariance(SCAN(repeated_keys(3, 1.0) | state)[3])
    assert finished == [[0], [3]]


def test_repeated_precise_keys():
    x = repeated_keys(40, 1e6)
    SCAN.check(x, 1e-3)
    _, var, _, cov = SCAN(x)
    assert_covariance(cov)
    torch.testing.assert_close(var.double(), REFERENCE(cast(x, torch.float64))[1], atol=0, rtol=1e-5)


def test_a_state_carried_in_float32_stays_a_covariance():
    x, state = repeated_keys(10, 1e8), {}
    for t in range(10):
        mean, var, *belief = SCAN(SCAN.tokens(x, slice(t, t + 1)) | state)
        state = dict(zip(("mean", "cov"), belief, strict=True))
        assert_covariance(state["cov"])
        assert 0 <= var < 1e-6
        assert mean.abs().max() < 10


def test_var_is_not_negative_even_from_a_bad_state():
    x = SCAN.inputs("state", B=1, T=1)
    assert SCAN(x | {"cov": -x["cov"] - torch.eye(3), "precision": x["precision"] * 0})[1] == 0


def test_slow_decays_are_not_rounded_to_one():
    x = SCAN.inputs("state", B=1, T=30)
    x |= {"log_decay": torch.full_like(x["log_decay"], -2e-8), "precision": x["precision"] * 0}
    assert_same({"mean": SCAN(x)[2]}, {"mean": x["mean"].double() * (1 - 30 * 2e-8)}, 1e-7)


def test_in_the_stock_interpreter():
    SCAN.check(SCAN.inputs(*EVERYTHING, B=1, T=2))


def test_a_long_sequence_with_every_option():
    x = SCAN.inputs("state", "mask", "missing", B=2, T=100, M=5, S=17)
    x |= {name: x[name] / 50 for name in ("log_decay", "process_var")}  # the first chunk still matters to the last
    x["reset"] = torch.arange(200).view(2, 100) == 140
    x["attention_mask"] |= x["reset"]
    SCAN.check(x, 1e-5)
    with torch.no_grad():
        assert_same(dict(enumerate(SCAN(x))), dict(enumerate(REFERENCE(cast(x, torch.float64)))), 1e-5)


@pytest.mark.parametrize(
    ("case", "with_var", "tier"),
    [
        ({}, False, 0),
        ({}, True, 0),
        ({"precision": 100, "keys": 8, "recall": True}, True, 1),
        ({"precision": 100, "keys": 1}, False, 1),
        ({"precision": 100, "keys": 1, "rates": (0.5,)}, False, 1),  # so much noise that no variance cancels
        ({"precision": 1e4, "keys": 8, "noise": 1e-4}, False, 2),
    ],
    ids=str,
)
def test_bfloat16_gradients_are_good_to_five_percent(case, with_var, tier, tiers):
    error, name = worst_head(layer_like(**{"T": 130, "rates": (0.01,)} | case), with_var)
    assert error < 0.05, name
    assert tiers == [[tier]]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_half_precision_with_every_option(dtype):
    x = SCAN.inputs(*EVERYTHING, B=1, T=70, M=70, S=17)
    x["q"] = torch.cat([x["q"], x["q"].flip(-1)], 2)
    SCAN.check(x | {name: x[name].to(dtype) for name in "qkv"}, 2e-2 if dtype == torch.bfloat16 else 2e-3)


def test_each_head_gets_its_own_build_also_when_they_take_turns_with_the_scratch_memory(tiers, monkeypatch):
    x = layer_like(T=40, S=16, keys=2, rates=(0.01,) * 3)
    x["precision"] *= torch.tensor([1e5, 0.01, 30])
    x["process_var"][..., 0] *= 1e-4
    together = differentiate(SCAN, x)
    monkeypatch.setattr(backend, "SCRATCH", 1)
    assert_same(differentiate(SCAN, x), together, 0)
    assert tiers == [[2, 0, 1]] * 2
    assert worst_head(x, with_var=True)[0] < 0.05


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32], ids=str)
def test_no_gradient_passes_a_reset(dtype):
    x = layer_like(T=70, S=16, rates=(0.01,))
    x |= {name: x[name].to(dtype) for name in "qkv"} | {"reset": torch.arange(70)[None] == 21}
    found = differentiate(lambda x: [t[:, 21:] for t in SCAN(x)[:2]], x)
    for name in x.keys() - {"reset"}:
        assert not found[f"gradient of {name}"][:, :21].any(), name
        assert found[f"gradient of {name}"][:, 21:].any(), name


def test_the_memory_kept_is_under_twice_that_of_the_tokens():
    with torch.device("meta"):
        tokens, each = torch.empty(8, 2048, 12, 64, dtype=torch.bfloat16), torch.empty(8, 2048, 12)
        x = check_inputs("full", (*[tokens] * 3, *[each] * 3), None, None, None, None)
    assert 4 * backend.checkpoint_size(x) < 2 * 3 * tokens.nbytes
