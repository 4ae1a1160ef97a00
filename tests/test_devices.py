"""What a GPU needs of the layers and models, checked on tensors that hold no values.

Reading a value of such a tensor is an error, just where a GPU would make the host wait.
"""

import json
from contextlib import nullcontext
from importlib.util import find_spec
from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from transformers import AutoModelForCausalLM, LlamaConfig, LlamaForCausalLM

import kla
from kla.layers.inputs import TokenInfo
from kla.layers.window import SoftmaxOptions, Tokens
from kla.models.loading import pick_device
from kla.models.readout import seeded
from kla.ops.full import rounding

needs_triton = pytest.mark.skipif(find_spec("triton") is None, reason="Triton is not installed")


class Watch(TorchDispatchMode):
    """Collects every tensor that an operation takes or makes."""

    def __init__(self):
        super().__init__()
        self.tensors, self.operations = [], 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **kwargs or {})
        self.tensors += [t for t in tree_leaves((args, kwargs, result)) if isinstance(t, torch.Tensor)]
        self.operations += 1
        return result


def layer(backend, **options):
    module, x, flags = (
        kla.KalmanLinearAttention(16, backend=backend, **options),
        torch.randn(2, 3, 16),
        torch.ones(2, 3),
    )
    return module, (x, flags.bool(), flags.bool(), flags.bool(), flags), {}


def multihead(backend, masked=True, **options):
    module, x = kla.KalmanMultiheadAttention(16, 2, batch_first=True, backend=backend, **options), torch.randn(2, 3, 16)
    masks = {"key_padding_mask": torch.zeros(2, 3).bool(), "attn_mask": torch.ones(3, 3).triu(1).bool()}
    return module, (x, x, x), masks if masked else {}


def language_model(backend):
    mixers = ["softmax", "diagonal", "full"]
    config = kla.KLAConfig(hidden_size=16, num_hidden_layers=3, mixers=mixers, backend=backend, readout_samples=2)
    ids = torch.ones(2, 3).long()
    return kla.KLAForCausalLM(config), (ids,), {"attention_mask": ids, "position_ids": ids, "labels": ids}


def swapped(backend, **options):
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "num_key_value_heads": 1}
    model, ids = LlamaForCausalLM(LlamaConfig(vocab_size=8, num_hidden_layers=1, **sizes)), torch.ones(2, 3).long()
    return kla.replace_attention(model, **options), (ids,), {"attention_mask": ids, "use_cache": False}


CASES = {
    "diagonal": lambda backend: layer(backend, selective=True),
    "full": lambda backend: layer(backend, covariance="full", num_heads=2),
    "both ways": lambda backend: layer(backend, causal=False),
    "multihead": multihead,
    "unmasked": lambda backend: multihead(backend, masked=False),
    "window": lambda backend: multihead(backend, window=2, keep=1),
    "language model": language_model,
    "swapped": swapped,
    "swapped with a window": lambda backend: swapped(backend, window=2, keep=1),
}


def without_values(name, backend="auto"):
    module, args, kwargs = CASES[name](backend)
    return (
        module.to("meta"),
        [t.to("meta") for t in args],
        {k: t if t is False else t.to("meta") for k, t in kwargs.items()},
    )


@pytest.mark.parametrize("name", CASES)
def test_no_forward_pass_waits_or_asks_an_apple_gpu_for_float64(name, monkeypatch):
    module, args, kwargs = without_values(name)
    module(*args, **kwargs)
    monkeypatch.setattr(rounding, "WITHOUT_FLOAT64", ("meta",))
    with Watch() as watch, torch.no_grad():
        module(*args, **kwargs)
    assert watch.tensors
    assert not any(t.dtype == torch.float64 and t.is_meta for t in watch.tensors)


@needs_triton
@pytest.mark.parametrize("name", ["diagonal", "full", "multihead", "language model"])
def test_the_compiler_gets_one_graph_with_the_scan_as_one_node(name):
    (module, args, kwargs), graphs = without_values(name, "triton"), []
    torch.compile(module, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)(*args, **kwargs)
    assert "kla.scan" in graphs[0].code


@pytest.mark.parametrize("name", ["window", "swapped with a window"])
def test_the_compiler_gets_one_graph_of_a_window(name):
    (module, args, kwargs), graphs = without_values(name), []
    torch.compile(module, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)(*args, **kwargs)
    assert "scaled_dot_product_attention" in graphs[0].code


@torch.no_grad()
def test_a_window_decodes_in_few_operations_and_without_waiting():
    module = kla.KalmanMultiheadAttention(16, 2, batch_first=True, window=8, keep=4, device="meta")
    x = torch.empty(2, 1, 16, device="meta")
    state = module.filter(*[x.repeat(1, 20, 1)] * 3).state
    q = x.view(2, 2, 1, 8)
    for _ in range(2):  # the first call builds a mask that later ones share
        with Watch() as watch:
            module.heads(Tokens(x, q, q, q), SoftmaxOptions(1.0), state, TokenInfo(), inplace=True)
    assert watch.operations < 70  # views included, and the parts of attention on this device


@needs_triton
@pytest.mark.parametrize("name", ["diagonal", "full"])
@torch.no_grad()
def test_a_step_suits_a_cuda_graph(name):
    """Nothing comes from the host, and the state keeps its shapes, so that it can be copied back in place."""
    module, (x, mask, *_), _ = without_values(name, "triton")
    with Watch() as watch:
        first = module.step(x[:, 0], None, mask[:, 0]).state
        second = module.step(x[:, 0], first, mask[:, 0]).state
    assert all(t.is_meta for t in watch.tensors)
    assert [(t.shape, t.dtype) for t in tree_leaves(first)] == [(t.shape, t.dtype) for t in tree_leaves(second)]


@pytest.mark.parametrize("load", [kla.KLAForCausalLM.from_pretrained, AutoModelForCausalLM.from_pretrained])
def test_a_backend_stays_with_the_machine(tmp_path, load):
    kla.KLAForCausalLM(kla.KLAConfig(hidden_size=8, num_hidden_layers=1, backend="triton")).save_pretrained(tmp_path)
    saved = json.loads((tmp_path / "config.json").read_text())
    assert "backend" not in saved
    (tmp_path / "config.json").write_text(json.dumps(saved | {"backend": "triton"}))  # as the first release did
    assert load(tmp_path).base_model.layers[0].mixer.backend == "auto"
    assert load(tmp_path, backend="reference").base_model.layers[0].mixer.backend == "reference"


def test_commands_pick_an_apple_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch, "empty", lambda size, device: SimpleNamespace(device=device))
    assert (pick_device(None), pick_device("cpu")) == ("mps", "cpu")


def test_the_read_out_seeds_the_gpu_of_its_tensors(monkeypatch):
    gpu, seeds = SimpleNamespace(current=0), {}
    monkeypatch.setattr(torch.random, "fork_rng", lambda *args, **kwargs: nullcontext())
    monkeypatch.setattr(torch.cuda, "_exchange_device", lambda index: (gpu.current, setattr(gpu, "current", index))[0])
    monkeypatch.setattr(torch.cuda, "_maybe_exchange_device", torch.cuda._exchange_device)
    monkeypatch.setattr(torch.cuda, "manual_seed", lambda seed: seeds.update({gpu.current: seed}))
    with seeded(7, torch.device("cuda:1")):
        assert (seeds, gpu.current) == ({1: 7}, 0)
