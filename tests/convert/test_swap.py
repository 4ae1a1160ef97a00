import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close
from transformers import AutoModelForCausalLM, GPT2Config, LlamaConfig

from kla import KalmanMultiheadAttention, replace_attention
from kla.models.compat import CACHE

SHARED = {"vocab_size": 31, "initializer_range": 0.3, "bos_token_id": 0, "eos_token_id": None, "pad_token_id": 0}
CONFIGS = {
    "gpt2": GPT2Config(n_embd=16, n_layer=3, n_head=2, **SHARED),
    "llama": LlamaConfig(
        hidden_size=32,
        intermediate_size=32,
        num_hidden_layers=3,
        num_attention_heads=4,
        num_key_value_heads=2,
        **SHARED,
    ),
}
every_family = pytest.mark.parametrize("family", CONFIGS)


def pretrained(family, **options):
    return AutoModelForCausalLM.from_config(copy.deepcopy(CONFIGS[family]), **options).eval()


def transformer(**options):
    return nn.Transformer(32, 2, 1, 1, 64, dropout=0, batch_first=True, **options)


def test_swap_keeps_the_projections_and_the_dtype():
    model = transformer(dtype=torch.float64).eval()
    before = dict(model.named_parameters())
    assert replace_attention(model, [0, "decoder.layers.0.multihead_attn"]) is model
    swapped = [name for name, module in model.named_modules() if isinstance(module, KalmanMultiheadAttention)]
    assert swapped == ["encoder.layers.0.self_attn", "decoder.layers.0.multihead_attn"]
    assert all(model.get_parameter(name) is parameter for name, parameter in before.items())
    assert {p.dtype for p in model.parameters()} == {torch.float64}
    assert not any(module.training for module in model.modules())


def test_swapped_transformer_learns_to_copy_and_evaluates_as_it_trains():
    model, embed, places = replace_attention(transformer()), nn.Embedding(9, 32), nn.Embedding(6, 32)
    head, causal = nn.Linear(32, 8), nn.Transformer.generate_square_subsequent_mask(6)
    optimiser = torch.optim.Adam(nn.ModuleList([model, embed, places, head]).parameters(), 5e-3)

    def predict(ids, **masks):
        source, shifted = embed(ids) + places.weight, embed(F.pad(ids, (1, -1), value=8)) + places.weight
        return head(model(source, shifted, tgt_mask=causal, **masks))

    for ids in torch.randint(8, (150, 32, 6)):
        optimiser.zero_grad()
        F.cross_entropy(predict(ids).mT, ids).backward()
        optimiser.step()
    ids, hidden = torch.randint(8, (200, 6)), torch.arange(6) >= torch.randint(3, 7, (200, 1))
    masks = {"src_key_padding_mask": hidden, "memory_key_padding_mask": hidden}
    trained = predict(ids), predict(ids, **masks)
    model.eval()
    with torch.no_grad():
        assert_close((predict(ids), predict(ids, **masks)), trained, atol=1e-4, rtol=1e-4)
    assert (trained[0].argmax(-1) == ids).float().mean() > 0.99


def test_refusals_leave_the_model_alone():
    model = nn.Sequential(nn.MultiheadAttention(4, 1), nn.MultiheadAttention(4, 1, add_bias_kv=True))
    for layers, message in [(None, "add_bias_kv"), ([2], "choose from 0 to 1"), ([], "no softmax attention")]:
        with pytest.raises(ValueError, match=message):
            replace_attention(model, layers)
    assert all(type(layer) is nn.MultiheadAttention for layer in model)
    with pytest.raises(ValueError, match=r"Supported: nn\.MultiheadAttention.*GPT2Attention.*LlamaAttention"):
        replace_attention(nn.Linear(2, 2))


@pytest.mark.parametrize(
    "change",
    [
        lambda layer: layer.register_forward_hook(lambda *_: None),
        lambda layer: layer.register_full_backward_hook(lambda *_: None),
        lambda layer: prune.l1_unstructured(layer, "in_proj_weight", 0.5),
        lambda layer: parametrizations.weight_norm(layer, "in_proj_weight"),
    ],
)
def test_what_a_swap_would_lose_is_refused(change):
    model = nn.Sequential(nn.MultiheadAttention(4, 1))
    change(model[0])
    with pytest.raises(ValueError, match="hooks, pruning or parametrizations"):
        replace_attention(model)


@pytest.mark.parametrize(
    "damage", [{"keep": [-2]}, {"keep": [[1]]}, {"window": [10**9]}, {"layers": [7]}, {"window": []}]
)
def test_a_damaged_note_is_refused(damage):
    config = replace_attention(pretrained("llama"), [1], window=4).config
    config.kalman |= damage
    with pytest.raises(ValueError, match=r"'kalman' .* is damaged"):
        AutoModelForCausalLM.from_config(config)


@every_family
@pytest.mark.parametrize(("layers", "attention"), [(None, "sdpa"), ([0, 2], "eager"), ([1], "sdpa")], ids=str)
def test_generation_is_the_same_with_the_cache_and_with_padding(family, layers, attention):
    model = replace_attention(pretrained(family, attn_implementation=attention), layers)
    ids, mask = torch.randint(1, 31, (2, 6)), (torch.arange(6) >= torch.tensor([[0], [2]])).long()
    for options in ({}, {"num_beams": 3}):
        cached, plain = (
            model.generate(ids, attention_mask=mask, max_new_tokens=6, use_cache=use, **options)
            for use in (True, False)
        )
        assert torch.equal(cached, plain)
        assert torch.equal(cached[1:, 2:], model.generate(ids[1:, 2:], max_new_tokens=6, **options))


@every_family
def test_a_partial_swaps_state_does_not_grow(family):
    model = replace_attention(pretrained(family), [1])
    short, long = (model(torch.ones(1, T).long(), use_cache=True)[CACHE].layers for T in (3, 50))
    assert [t.shape for t in short[1].state] == [t.shape for t in long[1].state]
    assert long[1].keys is None
    assert long[0].keys.shape[2] == 50


@every_family
def test_saved_model_loads_swapped(family, tmp_path):
    model, ids = pretrained(family), torch.randint(31, (2, 7))
    original, softmax = model.config, model(ids).logits
    replace_attention(replace_attention(model, [2]), [0]).save_pretrained(tmp_path)
    assert original.model_type == family
    assert not torch.allclose(model(ids).logits, softmax, atol=1e-2)
    loaders = AutoModelForCausalLM, type(model)
    for loaded in (*(loader.from_pretrained(tmp_path) for loader in loaders), pickle.loads(pickle.dumps(model))):
        assert loaded.config.kalman["layers"] == [0, 2]
        assert_close(loaded(ids).logits, model(ids).logits)
        assert len(loaded(ids, output_hidden_states=True).hidden_states) == 4


@every_family
def test_swapped_base_model_still_returns_hidden_states(family):
    model = replace_attention(pretrained(family).base_model)
    assert len(model(torch.ones(1, 3).long(), output_hidden_states=True).hidden_states) == 4
