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
    found, expected = (y.transpose(1, 2)[real] for y in (attend(*qkv, document, real), dense))
    assert_close(found, expected)
    if real.any():
        assert_close(*(torch.autograd.grad(y.sin().sum(), qkv) for y in (found, expected)))


def test_packed_documents_keep_nothing_quadratic():
    def kept(T):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            SoftmaxAttention(8, 2)(torch.randn(1, T, 8), None, torch.arange(T)[None] == T // 2)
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
