import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from kla import KLAConfig, KLAForCausalLM
from kla.models.compat import CACHE, recompute_activations


def make(mixers=("softmax", "diagonal"), **options):
    config = KLAConfig(vocab_size=11, hidden_size=8, num_hidden_layers=2, mixers=list(mixers), **options)
    model = KLAForCausalLM(config).eval()
    for name, parameter in model.named_parameters():
        if "proj.weight" in name or "embed" in name:
            torch.nn.init.normal_(parameter, std=0.5)
    return model


@pytest.mark.parametrize("last", ["diagonal", "full"])
def test_variance_is_the_last_filters_and_changes_nothing_else(last):
    model, ids = make(["softmax", last]), torch.randint(11, (2, 9))
    out, block = model(ids, output_variance=True, output_hidden_states=True), model.model.layers[-1]
    assert model(ids).variance is None
    assert_close(out.logits, model(ids).logits)
    assert_close(out.variance, block.mixer.filter(block.mixer_norm(out.hidden_states[-2])).var)
    rest = model(ids[:, 5:], cache=model(ids[:, :5])[CACHE], output_variance=True)
    assert_close(rest.variance, out.variance[:, 5:])


@pytest.mark.parametrize("mixers", [["diagonal", "full"], ["full", "softmax"]])
def test_variances_are_those_of_every_filter(mixers):
    model, ids = make(mixers), torch.randint(11, (2, 9))
    out = model(ids, output_variance=True, output_hidden_states=True)
    expected = [
        None if block.kind == "softmax" else block.mixer.filter(block.mixer_norm(x)).var
        for block, x in zip(model.model.layers, out.hidden_states, strict=False)
    ]
    assert_close((out.variances, out.variance), (expected, expected[-1]))
    assert model(ids).variances is None


def test_generate_returns_the_variances_of_each_step():
    model, ids = make(), torch.randint(11, (2, 4))
    options = {"max_new_tokens": 3, "output_variance": True, "return_dict_in_generate": True}
    for extra in ({}, {"guidance_scale": 2.0}):
        out = model.generate(ids, **options, **extra)
        assert [(step[0], step[1].shape[1]) for step in out.variances] == [(None, 4), (None, 1), (None, 1)]
        whole = model(out.sequences[:, :-1], output_variance=True).variance
        assert_close(torch.cat([step[1] for step in out.variances], 1), whole)
    assert torch.equal(model.generate(ids, max_new_tokens=3), model.generate(ids, **options).sequences)
    assert model.generate(ids, num_beams=3, **options).variances[-1][1].shape == (6, 1, 8)
    assert not model._forward_hooks


@torch.no_grad()
def test_readout_is_the_mean_of_softmax_over_the_belief():
    model, ids = make(), torch.randint(11, (1, 4))
    block, x = model.model.layers[-1], model(ids, output_hidden_states=True).hidden_states[-2]
    mean, var, _ = block.mixer.filter(block.mixer_norm(x))
    x = x + torch.distributions.Normal(mean, var.sqrt()).sample((20_000,))
    gate, value = block.up_proj(block.mlp_norm(x)).chunk(2, -1)
    expected = model.lm_head(model.model.norm(x + block.down_proj(F.silu(gate) * value))).softmax(-1).mean(0)
    ours = torch.stack([model(ids, readout_samples=1000).logits.exp() for _ in range(8)]).mean(0)
    assert_close(ours, expected, atol=0.015, rtol=0)
    assert (model(ids).logits.softmax(-1) - expected).abs().max() > 0.05


def test_readout_trains_with_padding_and_recomputation():
    model, ids = make(readout_samples=3).train(), torch.randint(11, (2, 6))
    mask, gradients = torch.arange(6) >= torch.tensor([[0], [2]]), []
    for _ in range(2):
        torch.manual_seed(0)
        loss = model(ids, attention_mask=mask, labels=ids).loss
        gradients.append(torch.autograd.grad(loss, list(model.parameters())))
        recompute_activations(model)
    assert all(gradient.isfinite().all() for gradient in gradients[0])
    assert_close(*gradients)


def test_the_setting_is_saved_and_generation_works(tmp_path):
    make(readout_samples=2).save_pretrained(tmp_path)
    model, ids = KLAForCausalLM.from_pretrained(tmp_path), torch.randint(11, (2, 3))
    assert not torch.equal(model(ids).logits, model(ids).logits)
    assert torch.equal(model(ids, readout_samples=0).logits, model(ids, readout_samples=0).logits)
    assert model.generate(ids, max_new_tokens=3).shape == (2, 6)


def test_refusals():
    ids = torch.zeros(1, 2, dtype=torch.long)
    with pytest.raises(ValueError, match="last layer is softmax"):
        make(["diagonal", "softmax"])(ids, readout_samples=2)
    with pytest.raises(ValueError, match="this model has none"):
        make(["softmax", "softmax"])(ids, output_variance=True)
    with pytest.raises(ValueError, match="leave out prefill_chunk_size"):
        make().generate(ids, max_new_tokens=1, output_variance=True, prefill_chunk_size=1)
    with pytest.raises(ValueError, match="readout_samples"):
        make(readout_samples=-1)


def test_variances_keep_their_gradient_under_checkpointing_or_are_refused():
    model, ids = make(["diagonal", "full"]).train(), torch.randint(11, (2, 9))

    def gradient():
        loss = model(ids, output_variance=True).variance.sum()
        return torch.autograd.grad(loss, model.get_input_embeddings().weight)

    expected = gradient()
    enable = getattr(model, "activation_checkpointing_enable", None) or model.gradient_checkpointing_enable
    enable({"use_reentrant": False})
    torch.testing.assert_close(gradient(), expected)
    enable({"use_reentrant": True})
    with pytest.raises(ValueError, match="use_reentrant=False"):
        gradient()
