"""`KalmanStateSpace` on each backend, against SciPy, FilterPy and its own other ways of running."""

import copy
import io
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import kla
from kla.belief import map_tensors

backends = pytest.mark.parametrize("backend", ["reference", "torch", "cpu"])
directions = pytest.mark.parametrize("causal", [True, False])


def build(backend="cpu", dtype=torch.float64, **options):
    layer = kla.KalmanStateSpace(3, **{"d_state": 4, "d_control": 2} | options, backend=backend, dtype=dtype)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.2 * torch.randn_like(parameter)
    return layer


def draw(B=2, T=11, dtype=torch.float64):
    x = torch.randn(B, T, 3, dtype=dtype).masked_fill(torch.rand(B, T, 3) < 0.3, math.nan)
    return dict(x=x, dt=3 * torch.rand(B, T, dtype=dtype), control=torch.randn(B, T, 2, dtype=dtype))


def cut(inputs, *index):
    return {name: t[index] for name, t in inputs.items()}


def gradients(layer, *outputs):
    return torch.autograd.grad(sum(t.sin().sum() for t in outputs), list(layer.parameters()))


@backends
@directions
def test_equals_filterpy_on_the_system_that_it_reports(backend, causal):
    layer, inputs = build(backend, num_heads=1, causal=causal), draw(1)
    x, dt, control = (t[0].numpy() for t in inputs.values())
    A, B, C, W, Q, R = (t.detach().squeeze().numpy() for t in layer.system(inputs["x"]))
    peer, steps = KalmanFilter(4, 1), []
    peer.x, pulled = np.zeros(4), np.zeros(4)
    for t in range(len(x)):
        van_loan = expm(np.block([[-A, Q], [0 * A, A.T]]) * dt[t])
        F = van_loan[4:, 4:].T
        push = np.linalg.solve(A, F - np.eye(4)) @ B
        peer.predict(control[t], push, F, F @ van_loan[:4, 4:])
        pulled = F @ pulled + push @ control[t]  # FilterPy's smoother knows no control
        for channel in np.flatnonzero(~np.isnan(x[t])):
            peer.update(x[t, channel], R[t, channel], C[None, channel])
        steps.append((peer.x - pulled, peer.P, F, F @ van_loan[:4, 4:], pulled))
    means, covs, Fs, Qs, response = map(np.array, zip(*steps, strict=True))
    if not causal:
        means, covs = peer.rts_smoother(means, covs, Fs, Qs)[:2]
    out = layer.filter(**inputs)
    np.testing.assert_allclose(out.mean[0].detach(), (means + response) @ W.T, atol=1e-8)
    np.testing.assert_allclose(out.var[0].detach(), np.einsum("di,tij,dj->td", W, covs, W), atol=1e-8)
    assert_close(layer(**inputs), out.mean)


@given(st.integers(1, 7), st.integers(1, 13), st.integers(1, 3), st.integers(1, 7))
def test_backends_agree_in_values_and_gradients(B, T, heads, size):
    torch.manual_seed(B * T)
    layer, inputs = build(num_heads=heads, d_state=size), draw(B, T)
    state = map_tensors(lambda t: t.detach().requires_grad_(), layer.filter(**inputs).state)
    leaves = [*(t.requires_grad_() for t in inputs.values()), *state.belief, *layer.parameters()]
    flags = {name: torch.rand(B, T) < p for name, p in dict(attention_mask=0.8, reset=0.2, observed=0.8).items()}
    found = []
    for layer.backend in ("reference", "torch", "cpu"):
        mean, var, (belief, _) = layer.filter(**inputs, **flags, state=state)
        found.append((mean, var, belief, torch.autograd.grad(sum(t.sin().sum() for t in (mean, var, *belief)), leaves)))
    assert_close(found[1], found[0])
    assert_close(found[2], found[0])


@backends
@directions
def test_padding_and_packing_equal_separate_runs(backend, causal):
    layer, inputs = build(backend, causal=causal), draw(1, 12)
    mask, reset = torch.ones(1, 12, dtype=torch.bool), torch.zeros(1, 12, dtype=torch.bool)
    mask[0, [0, 3, 6, 11]], reset[0, [3, 7]] = False, True
    for t in inputs.values():
        t[~mask] = math.nan
    packed = layer.filter(**inputs, attention_mask=mask, reset=reset)
    for steps in ([1, 2, 4, 5], [7, 8, 9, 10]):
        alone = layer.filter(**cut(inputs, slice(None), steps))
        assert_close((packed.mean[:, steps], packed.var[:, steps]), alone[:2])
        assert_close(
            gradients(layer, layer(**inputs, attention_mask=mask, reset=reset)[:, steps]), gradients(layer, alone.mean)
        )
    assert_close(packed.state, alone.state)
    assert not packed.mean[~mask].any() and not packed.var[~mask].any()


@backends
def test_chunks_and_steps_equal_one_pass(backend):
    layer, inputs = build(backend), draw()
    whole, state, parts = layer.filter(**inputs), None, []
    for piece in (slice(0, 4), slice(4, 4), slice(4, 9)):
        mean, _, state = layer.filter(**cut(inputs, slice(None), piece), state=state)
        parts.append(mean)
    for t in (9, 10):
        x, dt, control = cut(inputs, slice(None), t).values()
        mean, var, state = layer.step(x, state, dt=dt, control=control)
        parts.append(mean[:, None])
    assert_close((torch.cat(parts, 1), var, state), (whole.mean, whole.var[:, -1], whole.state))
    assert_close(gradients(layer, *parts), gradients(layer, whole.mean))
    assert layer(**cut(inputs, slice(0))).shape == (0, 11, 3)


@backends
def test_reset_clears_nan(backend):
    layer, inputs = build(backend), draw()
    state = map_tensors(lambda t: t * math.nan, layer.filter(**inputs).state)
    inputs["x"][:, 2] = math.inf
    out = layer.filter(**inputs, state=state, reset=(torch.arange(11) == 5).expand(2, -1))
    assert_close(out.mean[:, 5:], layer(**cut(inputs, slice(None), slice(5, None))))


def test_an_unobserved_step_only_lets_time_pass():
    layer, x = build(d_control=0), torch.randn(2, 3).double()
    start = layer.step(x).state
    waited = layer.step(x, start, observed=False, dt=0.5).state
    assert_close(layer.step(x, waited, dt=2), layer.step(x, start, dt=2.5))


@backends
@pytest.mark.parametrize("drift", ["zero", "repeated", "defective", "undamped"])
@pytest.mark.parametrize("log_precision", [-30, 0, 14])
def test_extremes_stay_close_to_float64(backend, drift, log_precision):
    layer, inputs = build(backend, torch.float32, d_state=2), draw(dtype=torch.float32)
    with torch.no_grad():
        layer.log_rate.zero_()
        layer.coupling.copy_(torch.tensor([[0, 0.5], [0, 0]]) * (drift in ("defective", "undamped")))
        layer.damping.copy_(torch.tensor({"repeated": [1, 1], "defective": [1, 0]}.get(drift, [0, 0])).diag())
        layer.precision_proj.bias.fill_(log_precision / 2)
    inputs["dt"][:, 1:7] = torch.tensor([0, 1e-9, 1e3, 1e6, 0, math.inf])
    exact = copy.deepcopy(layer).double()
    exact.backend = "reference"
    out, want = layer.filter(**inputs), exact.filter(**{name: t.double() for name, t in inputs.items()})
    assert_close(out[:2], want[:2], check_dtype=False, atol=1e-4, rtol=1e-3)
    assert all(g.isfinite().all() for g in gradients(layer, out.mean, out.var))


def test_100000_steps_in_float32():
    layer, inputs = build(dtype=torch.float32, d_state=3), draw(1, 100_000, torch.float32)
    with torch.no_grad():
        out = layer.filter(**inputs)
        layer.backend = "reference"
        assert_close(out.mean[:, -1], layer(**cut(inputs, slice(None), slice(-500, None)))[:, -1])
    assert out.var.gt(0).all() and torch.linalg.eigvalsh(out.state.belief.cov).gt(0).all()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_keeps_a_float32_belief(dtype):
    layer, x, state = build(dtype=dtype, d_control=0), torch.randn(2, 200, 3, dtype=dtype), None
    for x_t in x.unbind(1):
        mean, var, state = layer.step(x_t, state)
    assert (mean.dtype, var.dtype, state.belief.cov.dtype) == (dtype, dtype, torch.float32)
    assert_close(state, layer.filter(x).state, atol=1e-2, rtol=1e-2)
    with torch.autocast("cpu", dtype):
        assert_close(layer.float()(x.float())[:, -1], mean, atol=0.05, rtol=0.05)


def test_compile_export_checkpoint_and_transforms():
    layer, x, longer = build(d_control=0), draw()["x"], draw(T=17)["x"]
    want = gradients(layer, layer(longer))
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager", dynamic=True)
    assert_close(gradients(layer, compiled(longer)), want)
    assert_close(gradients(layer, checkpoint(layer, longer, use_reentrant=False)), want, atol=0, rtol=0)
    exported = torch.export.export(layer, (x,), dynamic_shapes=[{1: torch.export.Dim.DYNAMIC}])
    assert_close(exported.module()(longer), layer(longer))
    layer.backend = "auto"
    assert_close(torch.vmap(layer)(x[:, None])[:, 0], layer(x))
    assert torch.autograd.gradgradcheck(layer, torch.randn(1, 2, 3).double().requires_grad_(), fast_mode=True)


def test_opcheck():
    eye, steps = torch.eye(2).double(), torch.rand(2, 3, 1, 2).double()
    floats = -eye[None], steps[..., 0, 0], steps, steps, steps.diag_embed(), steps[:, 0], steps[:, 0].diag_embed()
    torch.library.opcheck(
        torch.ops.kla.dense_scan, (*(t.clone().requires_grad_() for t in floats), torch.rand(2, 3) < 0.5)
    )


def test_meta_device():
    layer = kla.KalmanStateSpace(3, d_control=2, device="meta")
    assert layer(**{name: t.to("meta") for name, t in draw(dtype=torch.float32).items()}).shape == (2, 11, 3)
    for parameter in layer.to_empty(device="cpu").parameters():
        parameter.data.fill_(math.nan)
    layer.reset_parameters()
    assert torch.linalg.eigvals(layer.system().drift).real.lt(0).all()
    assert all(parameter.isfinite().all() for parameter in layer.parameters())


def test_threads_and_a_saved_state():
    layer, inputs, file = build(), draw(20, 100), io.BytesIO()
    want = layer.filter(**inputs)
    with ThreadPoolExecutor(3) as pool:
        assert all(torch.equal(out, want.mean) for out in pool.map(lambda _: layer(**inputs), range(3)))
    torch.save(want.state.detach(), file)
    assert_close(torch.load(io.BytesIO(file.getvalue())), want.state)


def test_refusals():
    layer, inputs = build(), draw()
    state = layer.filter(**inputs).state
    for message, call in {
        "cannot be negative": lambda: layer(**inputs | {"dt": -1.0}),
        "d_control is 2": lambda: layer(inputs["x"]),
        "d_control is 0": lambda: build(d_control=0)(**inputs),
        "control must have shape": lambda: layer(**inputs | {"control": inputs["x"]}),
        "state.belief.mean must have shape": lambda: layer.filter(**draw(3), state=state),
        "pass the whole sequence": lambda: build(causal=False).filter(**inputs, state=state),
        "backend must be one of": lambda: build("triton"),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
