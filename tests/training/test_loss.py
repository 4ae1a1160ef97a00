"""The loss in chunks, against the plain loss of the model's own logits."""

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import AutoConfig, AutoModelForCausalLM

from kla.training.loss import has_known_head, run_lazily

VOCABULARY = 101
HEADS = {"num_attention_heads": 2, "num_key_value_heads": 2, "head_dim": 4, "pad_token_id": 0, "eos_token_id": 1}
MODELS = {
    "tied": ("kla", {}),
    "untied": ("kla", {"tie_word_embeddings": False}),
    "sampled": ("kla", {"readout_samples": 3}),
    "biased": ("phi", HEADS),
    "capped": ("gemma2", HEADS | {"final_logit_softcapping": 0.5}),
    "scaled": ("granite", HEADS | {"logits_scaling": 3.0}),
}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr("kla.training.loss.CPU_CHUNK", 9 * VOCABULARY)


def make(name):
    family, options = MODELS[name]
    sizes = {"vocab_size": VOCABULARY, "hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
    torch.manual_seed(0)
    return AutoModelForCausalLM.from_config(AutoConfig.for_model(family, **sizes, **options, initializer_range=0.3))


def assert_like_the_plain_loss(model, known_head, share_ignored=0.3, smoothing=0.1, mixed=False, tolerance=1e-5):
    ids, labels = torch.randint(VOCABULARY, (2, 2, 31))
    labels[torch.rand(2, 31) < share_ignored] = -100

    def plain():
        logits = model(ids, use_cache=False).logits.float().flatten(0, 1)
        return F.cross_entropy(logits, labels.flatten(), reduction="sum", label_smoothing=smoothing)

    def chunked():
        return run_lazily(model, known_head, input_ids=ids, use_cache=False)[0].cross_entropy(labels, smoothing)

    results = []
    for function in (chunked, plain):
        torch.manual_seed(1)
        with torch.autocast("cpu", enabled=mixed):
            loss = function() / 62
        results.append((loss, torch.autograd.grad(loss, list(model.parameters()))))
    assert_close(*results, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("name", MODELS)
def test_loss_and_gradients_equal_the_plain_ones(name):
    model = make(name)
    assert has_known_head(model)
    assert_like_the_plain_loss(model, True)


@pytest.mark.parametrize("options", [{"smoothing": 0}, {"share_ignored": 1}, {"mixed": True, "tolerance": 1e-2}])
def test_no_smoothing_no_labels_and_mixed_precision(options):
    assert_like_the_plain_loss(make("tied"), True, **options)


def test_a_model_that_does_more_to_its_logits_keeps_them_whole():
    model = make("biased")
    model.register_forward_hook(lambda _, __, output: setattr(output, "logits", output.logits.square()))
    assert not has_known_head(model)
    assert_like_the_plain_loss(model, False)


@pytest.mark.parametrize("training", [True, False])
def test_no_tensor_holds_more_than_a_chunk_of_logits(training):
    rows = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            if isinstance(result, torch.Tensor) and VOCABULARY in result.shape:
                rows.append(result.numel() // VOCABULARY)
            return result

    model, ids = make("biased"), torch.randint(VOCABULARY, (2, 40))
    with Watch(), torch.set_grad_enabled(training):
        loss = run_lazily(model, True, input_ids=ids)[0].cross_entropy(ids, 0.1)
        if training:
            loss.backward()
    assert max(rows) == 9
