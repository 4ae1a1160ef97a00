"""What is special to `rotate=True`. test_attention.py and test_derivatives.py hold it to the layer's guarantees."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from kla import Belief, KalmanLinearAttention
from kla.kalman import kalman_filter
from kla.layers.inputs import TokenInfo
from kla.ops.rotations import torch as quaternions
from kla.ops.rotations.dispatch import into_frames, turned


def rotation(quaternion):
    """As the exponential of angle × axis, which shares no formula with the layer."""
    length = quaternion[..., 1:].norm(dim=-1, keepdim=True)
    vector = quaternion[..., 1:] / length * 2 * torch.atan2(length, quaternion[..., :1])
    eye = torch.eye(3, dtype=vector.dtype).expand(*vector.shape, 3)
    return torch.linalg.matrix_exp(torch.linalg.cross(eye, vector[..., None, :]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@torch.no_grad()
def test_equals_the_kalman_filter_with_dense_transitions(dtype):
    T, H, S, D = 40, 2, 25, 4
    layer = KalmanLinearAttention(H * D, covariance="full", num_heads=H, d_state=S, rotate=True, dtype=torch.float64)
    layer.memory.first_mean.normal_()
    memory, (features, v, x) = layer.memory, torch.randn(3, 1, T, H * D, dtype=torch.float64)
    q, k = (F.normalize(p(features).view(T, H, S), dim=-1) for p in (memory.q_proj, memory.k_proj))
    precision, log_decay, noise = (t.view(T, H, 1, 1) for t in memory.heads.noise(features, TokenInfo()))
    turns = rotation(memory.turn_proj(x).view(T, H, 2, 4) + torch.tensor([1, 0, 0, 0]))
    eye = torch.eye(S, dtype=torch.float64)
    A = eye.repeat(T, H, 1, 1)
    A[..., :3, :3], A[..., 3:6, 3:6] = turns.unbind(2)
    A, Q, first = A * log_decay.exp(), noise * eye, F.pad(memory.first_mean, (0, 0, 0, S - 6))

    exact = kalman_filter(  # the batch axes are D and H, and its transition t comes after token t
        *(A.roll(-1, 0), None, Q.roll(-1, 0)),
        *(k[:, :, None], None, 1 / precision),
        *((A[0] @ first).permute(2, 0, 1), A[0] @ A[0].mT + Q[0]),
        v.view(T, H, D).mT[..., None],
    )
    means, covs = exact.filtered_means.permute(0, 2, 3, 1), exact.filtered_covs[:, 0]
    expected = torch.einsum("ths,thsd->thd", q, means).flatten(1), torch.einsum("ths,thsr,thr->th", q, covs, q)
    mean, var, belief = memory.to(dtype)(features.to(dtype), v.to(dtype), None, TokenInfo(), "auto", True, x.to(dtype))
    found, tolerance = [t[0] for t in (mean, var, *belief)], 1e-5 if dtype == torch.float32 else 1e-10
    assert_close(found, [*expected, means[-1], covs[-1]], check_dtype=False, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("threads", [1, 2])
def test_the_kernel_equals_the_plain_form(threads, monkeypatch):
    monkeypatch.setattr("kla.ops.rotations.cpu.team_size", lambda work: threads)
    inputs, reset = [torch.randn(3, 67, 2, 2, 4), *torch.randn(2, 3, 67, 2, 7)], torch.rand(3, 67) < 0.05
    inputs[0][0, 5] = 0
    results = []
    for dtype in (torch.float32, torch.float64):
        leaves = [t.detach().to(dtype).requires_grad_() for t in inputs]
        out = into_frames(*leaves, reset, "auto")
        assert ("Fused" in out[0].grad_fn.name()) == (dtype == torch.float32)
        results.append([*out[:2], *torch.autograd.grad(sum(t.sin().sum() for t in out[:2]), leaves, retain_graph=True)])
        results[-1].append(torch.autograd.grad(quaternions.matrix(out[2]).sin().sum(), leaves[0]))
    assert_close(*results, check_dtype=False, atol=1e-4, rtol=1e-4)


def test_the_scan_is_a_sound_op():
    a, b = (torch.randn(2, 7, 3, 4, dtype=torch.float64, requires_grad=True) for _ in range(2))
    torch.library.opcheck(torch.ops.kla.quaternion_scan.default, (a, b), test_utils=("test_schema", "test_faketensor"))
    assert torch.autograd.gradgradcheck(torch.ops.kla.quaternion_scan, (a, b), fast_mode=True)


def test_the_fused_turn_of_a_belief_equals_the_plain_form():
    root = torch.randn(3, 2, 7, 7)
    inputs, results = [torch.randn(3, 2, 2, 4), torch.randn(3, 2, 7, 5), root @ root.mT], []
    for dtype in (torch.float32, torch.float64):
        leaves = [t.detach().to(dtype).requires_grad_() for t in inputs]
        out = turned(*leaves, "auto")
        assert ("Fused" in out[0].grad_fn.name()) == (dtype == torch.float32)
        results.append([*out, *torch.autograd.grad(sum(t.sin().sum() for t in out), leaves)])
    assert_close(*results, check_dtype=False, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_a_repeated_rotation_neither_grows_nor_shrinks_the_belief(backend):
    """One token over and over, so that a bias in the rounding would add up: to 1e-4, were U rounded to float32."""
    frames, mean = F.normalize(torch.randn(1, 8, 1, 4), dim=-1), torch.randn(1, 8, 3, 3)
    belief = first = Belief(mean, torch.eye(3).expand(1, 8, 3, 3))
    for _ in range(1000):
        belief = Belief(*turned(frames, *belief, backend))
    assert_close(belief.mean.norm(dim=2), first.mean.norm(dim=2), atol=0, rtol=1e-5)
    assert_close(belief.cov, first.cov, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("backend", "timed", "steps"), [("cpu", False, 5000), ("cpu", True, 700), ("torch", False, 700)]
)
@torch.no_grad()
def test_decoding_does_not_drift(backend, timed, steps):
    """Nothing washes an error out here. A covariance that was rounded upwards at each step would gain 1e-7 a step."""
    layer, x = KalmanLinearAttention(4, covariance="full", d_state=3, rotate=True), torch.randn(1, steps, 4)
    layer.memory.heads.dynamics.log_rate.fill_(-30)
    expected, layer.backend, state = copy.deepcopy(layer).double().filter(x.double()).state, backend, None
    for token in x.unbind(1):
        state = layer.step(token, state, dt=torch.ones(1) if timed else None).state  # dt rules out the fused step
    assert_close(state, expected, check_dtype=False, atol=1e-5, rtol=0)


@torch.no_grad()
def test_a_fused_turn_keeps_a_nearly_singular_covariance_valid():
    layer, x = KalmanLinearAttention(4, covariance="full", d_state=5, rotate=True), torch.randn(300, 8, 4)
    layer.memory.heads.noise_proj.bias.copy_(torch.tensor([-99, -99, -99]))
    state, root = layer.step(x[0]).state, torch.randint(-9, 9, (8, 1, 5, 2)).float()
    state = state._replace(belief=Belief(state.belief.mean, root @ root.mT))
    for token in x:
        state = layer.step(token, state).state
        assert torch.equal(state.belief.cov, state.belief.cov.mT)
        assert torch.linalg.eigvalsh(state.belief.cov.double()).min() >= -1e-12


def test_only_a_head_whose_slots_all_turn_starts_from_a_random_mean():
    for slots in (3, 4):
        layer = KalmanLinearAttention(4, covariance="full", d_state=slots, rotate=True)
        layer(torch.randn(2, 9, 4)).square().sum().backward()
        assert layer.memory.first_mean.any() == (slots == 3)
        assert layer.memory.first_mean.grad.all()


@torch.no_grad()
def test_100_000_tokens_track_float64():
    layer = KalmanLinearAttention(4, covariance="full", d_state=3, rotate=True)
    layer.memory.heads.dynamics.log_rate.fill_(-30)  # nothing is forgotten, errors included
    x = torch.randn(1, 100_000, 4)
    found, expected = layer.filter(x), copy.deepcopy(layer).double().filter(x.double())
    assert expected.state.belief.mean.abs().max() > 0.5
    assert_close(found, expected, check_dtype=False, atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "a diagonal covariance cannot hold"), ({"covariance": "full", "d_state": 2}, "d_state must be at least 3")],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        KalmanLinearAttention(8, rotate=True, **options)
