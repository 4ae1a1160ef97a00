"""The full-covariance kernels at sizes that reach every branch of their launcher, and where rounding matters."""

import pytest
import torch
import torch.nn.functional as F
from triton.runtime import interpreter

from kla.ops.full import triton as backend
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


@pytest.fixture
def settled(monkeypatch):
    """For each forward pass, how many tokens of each task float32 served."""
    found, launch = [], backend.launch

    def watch(kernel, *args, **options):
        launch(kernel, *args, **options)
        if kernel.__name__ == "scan" and not args[-1].precise:
            found.append(args[5].tolist())

    monkeypatch.setattr(backend, "launch", watch)
    return found


@pytest.mark.parametrize(("B", "H", "M", "S"), [(2, 2, 20, 5), (1, 1, 3, 33), (1, 1, 70, 130)])
def test_several_heads_and_blocks(B, H, M, S):
    x = SCAN.inputs(*EVERYTHING, B=B, T=4, H=H, M=M, S=S)
    x["reset"][0, 2] = x["attention_mask"][0, 2] = True
    SCAN.check(x, 1e-5)


def test_several_segments_stay_in_float32(settled):
    T = backend.SEGMENT * backend.CHUNK + 40
    x = SCAN.inputs("state", "mask", B=1, T=T, M=64, S=64)
    SCAN.check(x | {name: x[name] / 50 for name in ("log_decay", "process_var")}, 1e-5)
    assert settled == [[T + 1]]


def test_one_head_turns_precise_and_earlier_outputs_keep_their_bits(settled):
    x = SCAN.inputs("state", B=1, T=40, H=2)
    precise = x | {"precision": x["precision"].clone()}
    precise["precision"][0, 35:, 1] = 1e8
    before, after = SCAN(x), differentiate(SCAN, precise)
    assert settled == [[41, 41], [41, 35]]
    assert torch.equal(before[0][:, :35], after["output 0"][:, :35])
    assert_same(after, differentiate(REFERENCE, cast(precise, torch.float64)), 1e-5)


def test_the_float64_kernels_cross_segments(monkeypatch, settled):
    monkeypatch.setattr(backend, "SEGMENT", 1)
    x = SCAN.inputs("state", B=1, T=35, M=40, S=40)
    SCAN.check(x | {"precision": x["precision"] * 1e6}, 1e-6)
    assert settled == [[0]]


def test_without_process_noise_the_last_belief_is_rounded_up(settled):
    x = repeated_keys(3, 1e9)
    state = dict(zip(("mean", "cov"), SCAN(x)[2:], strict=True))
    assert_covariance(SCAN(repeated_keys(3, 1.0) | state)[3])
    assert settled == [[0], [3]]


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


@pytest.mark.parametrize("precision", [1, 1e6])
def test_a_barrier_lies_between_a_store_and_any_other_access(monkeypatch, precision):
    """The interpreter runs a program as one thread, so it would hide a race."""
    builder, seen, barriers = interpreter.interpreter_builder, {"load": set(), "store": set()}, []

    def watch(kind, mask_position, rivals):
        def access(*args):
            addresses = set(args[0].data[args[mask_position].data].tolist())
            assert all(addresses.isdisjoint(seen[rival]) for rival in rivals)
            seen[kind] |= addresses
            return original(*args)

        original = getattr(builder, f"create_masked_{kind}")
        monkeypatch.setattr(builder, f"create_masked_{kind}", access)

    def barrier():
        barriers.append([addresses.clear() for addresses in seen.values()])

    if torch.cuda.is_available():
        pytest.skip("needs the interpreter")
    watch("load", 1, ["store"]), watch("store", 2, ["load", "store"])
    launch = backend.launch
    monkeypatch.setattr(builder, "create_barrier", barrier)
    monkeypatch.setattr(backend, "launch", lambda *args, **options: (launch(*args, **options), barrier()))
    monkeypatch.setattr(backend, "SEGMENT", 2)
    x = SCAN.inputs(B=1, T=66 if precision == 1 else 2, H=1 if precision == 1 else 2, M=17)
    differentiate(SCAN, x | {"q": x["q"].repeat(1, 1, 2, 1), "precision": x["precision"] * precision})
    assert len(barriers) > 50


def test_in_the_stock_interpreter():
    SCAN.check(SCAN.inputs(*EVERYTHING, B=1, T=2))


@pytest.fixture
def split(monkeypatch):
    """Splits of one chunk. For each forward pass, how many tokens of each task float32 served."""
    for name, value in {"SEGMENT": 1, "MIN_SPLITS": 2, "MIN_SPLIT_LENGTH": 1, "multiprocessors": lambda _: 9}.items():
        monkeypatch.setattr(backend, name, value)
    found, settled = [], backend.splits.settled
    monkeypatch.setattr(backend.splits, "settled", lambda *args: found.append(settled(*args)) or found[-1])
    return found


def test_split_time(split):
    x = SCAN.inputs("state", "mask", "missing", B=2, T=100, M=5, S=17)
    x |= {name: x[name] / 50 for name in ("log_decay", "process_var")}  # the first split still matters to the last
    x["reset"] = torch.arange(200).view(2, 100) == 140
    x["attention_mask"] |= x["reset"]
    SCAN.check(x, 1e-5)
    with torch.no_grad():
        assert_same(dict(enumerate(SCAN(x))), dict(enumerate(REFERENCE(cast(x, torch.float64)))), 1e-5)
    assert [counts.tolist() for counts in split] == [[101, 101]] * 2


def test_float64_takes_over_from_a_split_that_is_too_precise_or_starts_wrong(split, monkeypatch):
    def one_wrong(*args):
        elements = original(*args)
        elements.b[0, 0, 0] *= 1.01
        return elements

    original = backend._elements
    monkeypatch.setattr(backend, "_elements", one_wrong)
    x = SCAN.inputs("state", B=1, T=40, H=3)
    x["precision"][0, 35, 1] = 1e8
    SCAN.check(x, 1e-5)
    assert split[0].tolist() == [32, 35, 41]
