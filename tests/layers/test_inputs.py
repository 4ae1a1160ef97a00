"""Time steps, plain numbers, and what a user can do with a state."""

import io
from typing import NamedTuple

import numpy as np
import pytest
import torch

import kla
from kla.belief import portable
from kla.layers.cache import LayerCache
from kla.layers.softmax import SoftmaxAttention

KINDS = [{}, {"covariance": "full"}, {"covariance": "full", "rotate": True}, {"covariance": "full", "rotate": "steady"}]
every_kind = pytest.mark.parametrize("options", KINDS, ids=str)


@every_kind
def test_a_negative_dt_is_refused(options):
    layer, x = kla.KalmanLinearAttention(8, backend="torch", **options), torch.randn(1, 3, 8)
    dt = torch.tensor([[1.0, -5.0, 1.0]])
    with pytest.raises(ValueError, match="cannot be negative, got -5"):
        layer(x, dt=dt)
    with pytest.raises(ValueError, match="cannot be negative"):
        layer.step(x[:, 0], dt=-1)
    assert layer(x, attention_mask=dt > 0, dt=dt).isfinite().all()
    with pytest.raises(ValueError, match="cannot be negative"):
        torch.func.vmap(lambda dt: layer.filter(x, dt=dt).var)(dt[None])


def test_a_graph_refuses_a_negative_dt_too():
    layer, x, dt = kla.KalmanLinearAttention(8, backend="torch"), torch.randn(1, 3, 8), torch.ones(1, 3)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for graph in (compiled, torch.export.export(layer, (x,), {"dt": dt}).module()):
        torch.testing.assert_close(graph(x, dt=dt), layer(x, dt=dt))
        with pytest.raises(RuntimeError, match="cannot be negative"):
            graph(x, dt=dt * torch.tensor([1, -1, 1]))


def test_the_scan_refuses_a_negative_dt_on_real_tokens():
    ones, dt = torch.ones(1, 2, 1), torch.tensor([[1.0, -1.0]])
    inputs = ones, ones, ones, ones, -torch.ones(1, 1), torch.ones(1, 1)
    with pytest.raises(ValueError, match="cannot be negative"):
        kla.ops.diagonal_scan(*inputs, dt=dt)
    assert kla.ops.diagonal_scan(*inputs, dt=dt, attention_mask=dt > 0, backend="torch").state.cov > 0


@pytest.mark.parametrize(
    ("dt", "observed"), [(0.1, False), (2, 1), (np.float32(0.5), np.False_), (torch.tensor(3.0), torch.tensor(True))]
)
def test_plain_numbers_count_for_every_row(dt, observed):
    layer, x = kla.KalmanLinearAttention(8, backend="torch").double(), torch.randn(2, 4, 8).double()
    state = layer.filter(x).state
    tensors = {"dt": x.new_full((2,), float(dt)), "observed": torch.full((2,), bool(observed))}
    expected = layer.step(x[:, 0], state, **tensors)
    torch.testing.assert_close(layer.step(x[:, 0], state, dt=dt, observed=observed), expected, atol=0, rtol=0)
    torch.testing.assert_close(layer.filter(x, state, dt=dt, observed=observed).mean[:, 0], expected.mean)


def states():
    x, cache = torch.randn(2, 5, 8), LayerCache()
    SoftmaxAttention(8, 2)(x, torch.ones(2, 5, dtype=torch.bool), cache=cache)
    drop_in = kla.KalmanMultiheadAttention(8, 2, backend="torch")
    return [kla.KalmanLinearAttention(8, backend="torch").filter(x).state, drop_in.filter(x, x, x).state, cache.state]


def test_states_pass_through_a_default_load():
    before, file = states(), io.BytesIO()
    torch.save(before, file)
    file.seek(0)
    after = torch.load(file)
    assert list(map(type, after)) == list(map(type, before))
    torch.testing.assert_close(after, before, atol=0, rtol=0)


def test_states_move_and_detach():
    leaves = torch.utils._pytree.tree_leaves
    for state in states():
        assert any(t.requires_grad for t in leaves(state))
        assert not any(t.requires_grad for t in leaves(state.detach()))
        moved = state.to("meta", torch.float64)
        assert type(moved) is type(state)
        for old, new in zip(leaves(state), leaves(moved), strict=True):
            assert new.is_meta and new.dtype == (torch.float64 if old.is_floating_point() else old.dtype)


def test_a_portable_state_may_hold_more_than_tensors():
    @portable
    class State(NamedTuple):
        parts: tuple
        count: int

    moved = State((torch.ones(1), None), 3).to(torch.float16)
    assert (moved.parts[0].dtype, moved.parts[1], moved.count) == (torch.float16, None, 3)
