"""On a GPU, a small model's time is its count of operations. Count them on the path that a GPU takes.

In a dispatch mode the library reads no values and uses no Numba kernel, as on a GPU. The Triton launchers do run, but
their kernels are only counted.
"""

from collections import Counter
from importlib import import_module

import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

import kla
from kla.ops.runtime import custom_op
from kla.training.loss import LazyLogits
from kla.training.optimizer import Muon, parameter_groups

FREE = "empty", "_unsafe_view", "_local_scalar_dense"
WAITS = "_local_scalar_dense", "nonzero", "lift_fresh"  # the last is a tensor that Python's numbers are copied into


class Count(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.launches, self.waits = Counter(), 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name, result = op.overloadpacket.__name__, op(*args, **kwargs or {})
        is_number = name == "scalar_tensor" or (name in ("full", "ones") and not result.ndim)
        if not (op.is_view or is_number or any(part in name for part in FREE)):
            self.launches[name] += 1
        is_indexing = name.strip("_") in ("index", "index_put", "index_put_impl")
        self.waits += name in WAITS or (is_indexing and any(i is not None and i.dtype == torch.bool for i in args[1]))
        return result


@pytest.fixture
def count(monkeypatch):
    """Also counts the diagonal kernels, and what their launcher does, on a GPU with room to split time."""
    pytest.importorskip("triton")
    count, backend = Count(), import_module("kla.ops.diagonal.triton")
    monkeypatch.setattr(custom_op, "is_traced", lambda *tensors: False)
    monkeypatch.setattr(backend, "multiprocessors", lambda device: 132)
    monkeypatch.setattr(backend, "launch", lambda kernel, *_, **__: count.launches.update([kernel.__name__]))
    return count


@pytest.mark.parametrize("padding", [0, 3])
def test_a_token_of_generate(count, padding):
    model = kla.KLAForCausalLM(kla.KLAConfig(num_hidden_layers=4, backend="triton")).eval()
    ids, totals = torch.ones(2, 8).long(), []
    mask = (torch.arange(8) >= torch.tensor([[padding], [0]])).long()
    for tokens in (3, 4):
        count.launches.clear()
        with count:
            model.generate(ids, attention_mask=mask, max_new_tokens=tokens, do_sample=False)
        totals.append(count.launches.copy())
    token = totals[1] - totals[0]
    assert token["step"] == 4
    assert token.total() <= 195


@pytest.mark.parametrize("flags", [["reset"], ["reset", "attention_mask"]], ids=" and ".join)
def test_a_training_pass_with_resets(count, flags):
    layer, x = kla.KalmanLinearAttention(32, backend="triton"), torch.randn(2, 256, 32, requires_grad=True)
    given = dict.fromkeys(flags, torch.rand(2, 256) < 0.5)
    with count:
        layer(x, **given).sum().backward()
    assert count.launches["carry_adjoint"] == 1
    assert count.launches.total() <= 165
    assert (count.launches["cummax"], count.waits) == (0, 0)


def test_the_quarantine():
    layer, x, counts = kla.KalmanLinearAttention(32, covariance="full"), torch.randn(2, 9, 32), []
    for reset in (None, torch.rand(2, 9) < 0.5):
        with Count() as count:
            layer(x, reset=reset).sum().backward()
        counts.append(count.launches.total())
    assert 0 < counts[1] - counts[0] <= 85  # with the shares of the convolution and of the scan itself
    assert (count.launches["cummax"], count.waits) == (0, 0)


def test_a_step_of_muon():
    model = kla.KLAForCausalLM(kla.KLAConfig(num_hidden_layers=4)).to("meta")
    optimizer = Muon(parameter_groups(model, 0.1, model.lm_head), foreach=True)
    for parameter in model.parameters():
        parameter.grad = torch.empty_like(parameter)
    optimizer.step()
    with Count() as count:
        optimizer.step()
    assert 0 < count.launches.total() <= 200


def test_the_loss_in_chunks_never_waits(monkeypatch):
    monkeypatch.setattr("kla.training.loss.CPU_CHUNK", 8 * 11)
    head, hidden, labels = torch.nn.Linear(4, 11), torch.randn(2, 15, 4, requires_grad=True), torch.randint(11, (2, 15))
    labels[0, :10] = labels[1, ::3] = -100  # one chunk has no label
    with Count() as count:
        loss = LazyLogits(hidden, head, 11).cross_entropy(labels, 0.1)
        found = torch.autograd.grad(loss, [hidden, *head.parameters()])
    assert (count.launches["_log_softmax"], count.waits) == (4, 0)
    plain = F.cross_entropy(head(hidden).flatten(0, 1), labels.flatten(), reduction="sum", label_smoothing=0.1)
    torch.testing.assert_close((loss, found), (plain, torch.autograd.grad(plain, [hidden, *head.parameters()])))


@pytest.mark.parametrize("numbers", [{"dt": 0.5}, {"dt": 2}, {"reset": True, "observed": False}], ids=str)
def test_a_plain_number_is_not_copied_from_the_host(count, numbers):
    layer, x = kla.KalmanLinearAttention(8, backend="triton"), torch.randn(2, 5, 8)
    with count:
        layer(x, **numbers)
        layer.step(x[:, 0], **numbers)
    assert (count.launches["scan"], count.waits) == (2, 0)


@pytest.mark.parametrize("mixer", ["diagonal", "full"])
@torch.no_grad()
def test_decoding_on_that_path_equals_each_document_alone(mixer):
    """With padding before and inside a document, a second document, and NaN in the first."""
    config = kla.KLAConfig(hidden_size=8, num_hidden_layers=2, mixers=mixer, backend="torch", initializer_range=0.5)
    model, x = kla.KLAModel(config).eval(), torch.randn(2, 10, 8)
    mask = torch.tensor([[0, 0, 1, 1, 0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 0, 1, 1, 1, 1, 1]])
    positions = torch.tensor([[0, 0, 0, 1, 0, 2, 3, 0, 4, 5], [0, 1, 2, 3, 0, 0, 1, 2, 3, 4]])
    x[1, 2] = torch.nan
    cache, outputs = None, []
    with Count():
        for t in range(10):
            new = slice(t, t + 1)
            hidden, cache = model(None, mask[:, : t + 1], positions[:, new], cache, x[:, new], return_dict=False)[:2]
            outputs.append(hidden[:, 0])
    found = torch.stack(outputs, 1)
    for row, tokens in [(0, mask[0].bool()), (1, slice(2)), (1, slice(5, None))]:
        torch.testing.assert_close(found[row, tokens], model(inputs_embeds=x[None, row, tokens])[0][0])
    assert found[1, 2:4].isnan().all()

    def go_on(hidden_tokens):
        shown = F.pad(mask, (0, 1), value=1)
        shown[1, :hidden_tokens] = 0
        model(None, shown, positions[:, -1:] + 1, cache, x[:, :1])

    with pytest.raises(ValueError, match="hides or shows"):
        go_on(hidden_tokens=3)
    go_on(hidden_tokens=5)  # all of the first document, which the state has forgotten
