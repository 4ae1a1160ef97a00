import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from kla.layers import documents
from kla.layers.cache import LayerCache
from kla.layers.softmax import SoftmaxAttention


@pytest.mark.parametrize("attend", [documents._one_by_one, documents._by_labels])
@given(T=st.integers(1, 70), share=st.sampled_from([0.0, 0.1, 1.0]), padding=st.sampled_from([0.0, 0.3, 1.0]))
def test_documents_equal_the_dense_mask(attend, T, share, padding):
    torch.manual_seed(T)
    qkv, real = torch.randn(3, 2, 2, T, 4, requires_grad=True), torch.rand(2, T) >= padding
    document = torch.where(real, (torch.rand(2, T) < share).cumsum(1), -1)
    dense = F.scaled_dot_product_attention(*qkv, (document[:, None] == document[..., None]).tril()[:, None])
    found, expected = (y.transpose(1, 2)[real] for y in (attend(*qkv, document), dense))
    assert_close(found, expected)
    if real.any():
        assert_close(*(torch.autograd.grad(y.sin().sum(), qkv) for y in (found, expected)))


@pytest.mark.parametrize("window", [None, 8])
def test_packed_documents_and_windows_keep_nothing_quadratic(window):
    def kept(T):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            SoftmaxAttention(8, 2, sliding_window=window)(torch.randn(1, T, 8), None, torch.arange(T)[None] == T // 2)
        return sum(sizes)

    assert kept(1024) < 2.1 * kept(512)


@torch.no_grad()
def test_the_cache_grows_in_place():
    layer, x, cache, moves, outputs = SoftmaxAttention(8, 2), torch.randn(2, 200, 8), LayerCache(), 0, []
    for token in x.split(1, 1):
        before = cache.state
        outputs.append(layer(token, cache=cache))
        moves += before is None or before.keys.data_ptr() != cache.state.keys.data_ptr()
    assert_close(torch.cat(outputs, 1), layer(x))
    assert moves < 15


def test_a_reset_clears_a_nan_from_the_cache():
    layer, x, cache = SoftmaxAttention(8, 2), torch.randn(1, 9, 8), LayerCache()
    x[0, 1, 0], reset = torch.nan, (torch.arange(9) == 6)[None]
    layer(x[:, :4], cache=cache)
    out = layer(x[:, 4:], None, reset[:, 4:], cache=cache)
    torch.testing.assert_close(out[:, 2:], layer(x[:, 6:]))
    assert out[:, :2].isnan().all()


def by_loop(layer, x, mask, reset):
    """One row, with lists."""
    (H, KV, _), document, outputs = layer.heads, [], []
    for token, is_real, starts in zip(x, mask, reset, strict=True):
        if not is_real:
            outputs.append(torch.zeros_like(token))
            continue
        document = [token] if starts else [*document, token]
        q, k, v = (
            layer.qkv_proj(torch.stack(document[-(layer.window or 999) :]))
            .unflatten(1, (H + 2 * KV, -1))
            .split([H, KV, KV], 1)
        )
        q, k = (torch.complex(*t.chunk(2, 2)) for t in (q[-1:], k.repeat_interleave(H // KV, 1)))
        if layer.rope_theta:  # only the distance counts
            speeds = layer.rope_theta ** -(torch.arange(k.shape[2], dtype=x.dtype) / k.shape[2])
            k = k * (1j * torch.arange(1 - len(k), 1)[:, None, None] * speeds).exp()
        weights = ((q * k.conj()).real.sum(2, keepdim=True) / v.shape[2] ** 0.5).softmax(0)
        outputs.append(layer.out_proj((weights * v.repeat_interleave(H // KV, 1)).sum(0).flatten()))
    return torch.stack(outputs)


@given(
    window=st.sampled_from([None, 1, 3, 17]),
    kv_heads=st.sampled_from([None, 1, 2]),
    theta=st.sampled_from([None, 50.0]),
    marks=st.sampled_from(["", "mask", "reset", "mask reset"]),
    cuts=st.lists(st.integers(0, 50), max_size=3),
)
def test_pieces_equal_the_loop_with_every_option(window, kv_heads, theta, marks, cuts):
    torch.manual_seed(len(cuts))
    layer = SoftmaxAttention(16, 4, "auto", kv_heads, theta, window).double()
    x, cache, pieces = torch.randn(2, 50, 16, dtype=torch.float64, requires_grad=True), LayerCache(), []
    mask, reset = torch.rand(2, 50) > 0.3 * ("mask" in marks), torch.rand(2, 50) < 0.05 * ("reset" in marks)
    for part, real, starts in zip(*(t.tensor_split(sorted(cuts), 1) for t in (x, mask, reset)), strict=True):
        pieces.append(layer(part, None if real.all() else real, starts if starts.any() else None, cache=cache))
        assert cache.state is None or cache.state.keys.shape[2] <= (window or 50)
    found, expected = (
        torch.cat(pieces, 1),
        torch.stack([by_loop(layer, *row) for row in zip(x, mask, reset, strict=True)]),
    )
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(y.sin().sum(), x) for y in (found, expected)))


@torch.no_grad()
def test_a_window_is_as_exact_after_a_billion_tokens():
    layer, x = SoftmaxAttention(8, 2, sliding_window=4), torch.randn(1, 20, 8)
    assert_close(layer(x, positions=torch.arange(20)[None] + 10**9), layer(x))
