"""One mechanism for every family of transformers."""

import copy

import pytest
import torch
import transformers
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from kla import replace_attention
from kla.convert.fitting import standing_in
from kla.convert.lessons import Softmax
from kla.models.compat import CACHE
from tests.convert.families import DECODERS, tiny

every_family = pytest.mark.parametrize("family", DECODERS)
CLOSE = {"atol": 2e-4, "rtol": 0}


def swapped_layers(model):
    return [module for module in model.modules() if hasattr(module, "heads")]


def windowed(family, **options):
    """With the gate open, so that the filter counts."""
    model = replace_attention(tiny(family, **options), window=4, keep=2)
    for layer in swapped_layers(model):
        layer.heads.gate.detach().normal_(0, 0.3)
    return model


@every_family
@pytest.mark.parametrize("gradients", [True, False])
def test_equals_softmax_until_a_token_leaves_the_window(family, gradients):
    model, ids = tiny(family), torch.randint(31, (2, 30))
    expected = model(ids).logits
    with torch.set_grad_enabled(gradients):
        found = replace_attention(model, window=16, keep=2)(ids).logits
    assert_close(found[:, :20], expected[:, :20], **CLOSE)
    with standing_in(swapped_layers(model), [Softmax()] * 2):  # the teacher of kla convert
        assert_close(model(ids, use_cache=False).logits, expected, **CLOSE)


@every_family
def test_generates_with_a_constant_cache_and_loads(family, tmp_path):
    model, ids, mask = (
        windowed(family),
        torch.randint(1, 31, (2, 12)),
        (torch.arange(12) >= torch.tensor([[0], [3]])).long(),
    )
    options = {"max_new_tokens": 5, "return_dict_in_generate": True, "output_logits": True}
    cached, plain = (
        model.generate(ids, attention_mask=mask, num_beams=2, use_cache=use, **options) for use in (True, False)
    )
    assert_close((cached.sequences, cached.logits), (plain.sequences, plain.logits), **CLOSE)

    first = model.generate(ids, attention_mask=mask, **options)
    size = [t.shape for layer in first[CACHE].layers for t in tree_leaves(layer.state)]
    ids, mask = torch.cat([first.sequences, ids], 1), torch.cat([mask, mask.new_ones(2, 5), mask], 1)
    second = model.generate(ids, attention_mask=mask, **{CACHE: first[CACHE]}, **options)
    assert [t.shape for layer in second[CACHE].layers for t in tree_leaves(layer.state)] == size
    model.save_pretrained(tmp_path)
    loaded = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
    assert_close(loaded(ids[1:, mask[1] == 1]).logits[0, -1], second.logits[0][1], **CLOSE)


@pytest.mark.parametrize("family", ["mistral", "gemma2"])
@pytest.mark.parametrize("window", [0, 4])
def test_a_partial_swap_keeps_the_other_layers_sliding_windows(family, window):
    model, ids = replace_attention(tiny(family), [0], window=window), torch.randint(1, 31, (2, 20))
    mask, options = (torch.arange(20) >= torch.tensor([[0], [3]])).long(), {"max_new_tokens": 4, "output_logits": True}
    runs = [
        model.generate(ids, attention_mask=mask, use_cache=use, return_dict_in_generate=True, **options)
        for use in (True, False)
    ]
    assert_close(runs[0].logits, runs[1].logits, **CLOSE)


@pytest.mark.parametrize("family", ["llama", "phi3", "gpt_neox", "cohere"])
def test_the_filter_sees_no_positions(family):
    model, ids, seen = windowed(family), torch.randint(31, (1, 9)), []
    swapped_layers(model)[0].heads.register_forward_pre_hook(lambda _, args: seen.append(args[0]))
    model(ids), model(ids, position_ids=torch.arange(50, 59)[None])
    assert_close(seen[0][3:5], seen[1][3:5], **CLOSE)
    assert not torch.allclose(seen[0].k, seen[1].k, atol=1e-2)


@torch.no_grad()
def test_beyond_the_models_positions_the_sinks_stay_at_its_horizon():
    model = replace_attention(tiny("llama", max_position_embeddings=20), window=4)
    for layer in swapped_layers(model):
        layer.heads.gate[:, 0] = -torch.inf
    logits = model(torch.tensor([[1, 2, 3, 4] + [5, 6] * 50])).logits[0]
    assert_close(logits[40:42], logits[100:102], **CLOSE)
    assert not torch.allclose(logits[14:16], logits[100:102], atol=1e-3)


@pytest.mark.parametrize(("family", "window"), [("llama", 4), ("gpt2", 0)])
def test_the_variance_is_that_of_the_layers_output_in_forward_and_generate(family, window, tmp_path):
    replace_attention(tiny(family), [1], window=window).save_pretrained(tmp_path)
    model, ids = transformers.AutoModelForCausalLM.from_pretrained(tmp_path), torch.randint(1, 31, (1, 12))
    out = model.generate(ids, max_new_tokens=3, output_variance=True, return_dict_in_generate=True)
    softmax, var = model(out.sequences[:, :-1], output_variance=True).variances
    assert softmax is None
    assert_close(torch.cat([step[1] for step in out.variances], 1), var, atol=0, rtol=1e-3)
    layer, outputs = swapped_layers(model)[0], []
    layer.heads.register_forward_hook(
        lambda _, __, o: o._replace(mean=o.mean + o.var[..., None].sqrt() * torch.randn_like(o.mean))
    )
    layer.register_forward_hook(lambda _, __, o: outputs.append(o[0]))
    with torch.no_grad():
        model(ids.expand(2000, -1))
    assert_close(outputs[0][:, -1].var(0), var[0, 11], atol=0, rtol=0.15)


def test_packed_documents_and_no_square_mask():
    model, ids, sizes = windowed("llama"), torch.randint(31, (1, 3000)), []
    positions = torch.cat([torch.arange(2970), torch.arange(30)])[None]
    with torch.profiler.profile(record_shapes=True) as profile:
        packed = model(ids, position_ids=positions, use_cache=False).logits
    sizes = [
        torch.Size(s).numel() for event in profile.events() for s in event.input_shapes if s and isinstance(s[0], int)
    ]
    assert max(sizes) < 3000**2 / 8
    assert_close(packed[:, 2970:], model(ids[:, 2970:]).logits, **CLOSE)


def test_with_no_fitting_a_swap_is_at_least_as_good_as_the_window_alone():
    model, ids = tiny("llama"), torch.randint(31, (8, 60))
    expected, errors = model(ids).logits, []
    for keep in (0, 8):
        swapped = replace_attention(copy.deepcopy(model), window=8, keep=keep)
        errors.append((swapped(ids).logits - expected).square().mean())
    with standing_in(swapped_layers(swapped), [Softmax(8)] * 2):
        assert errors[1] < errors[0] <= (swapped(ids, use_cache=False).logits - expected).square().mean()


WHISPER = {"encoder_layers": 2, "decoder_layers": 1, "num_mel_bins": 4, "max_source_positions": 5, "eos_token_id": 0}
WHISPER |= {f"{part}_{size}": 4 for part in ("encoder", "decoder") for size in ("attention_heads", "ffn_dim")}
ENCODERS = {
    "bert": (
        {},
        lambda: {"input_ids": torch.randint(31, (2, 7)), "attention_mask": torch.arange(7) < torch.tensor([[7], [4]])},
    ),
    "vit": ({"image_size": 8, "patch_size": 4}, lambda: {"pixel_values": torch.randn(2, 3, 8, 8)}),
    "whisper": (
        WHISPER,
        lambda: {"input_features": torch.randn(2, 4, 10), "decoder_input_ids": torch.ones(2, 3).long()},
    ),
}


@pytest.mark.parametrize(("family", "part"), [*((name, "") for name in ENCODERS), ("whisper", "encoder")])
def test_encoders_swap_train_save_and_load(family, part, tmp_path, recwarn):
    options, given = ENCODERS[family][0], ENCODERS[family][1]()
    model = tiny(family, transformers.AutoModel, **options)
    before = model(**given)[0]
    replace_attention(model.get_submodule(part))
    said = [w for w in recwarn if "2 of 4 attention layers stay softmax" in str(w.message)]
    assert (len(swapped_layers(model)), len(said)) == (2, family == "whisper" and not part)
    assert not torch.allclose(model(**given)[0], before, atol=1e-3)
    model.train()(**given)[0].sin().sum().backward()
    assert all(layer.heads.noise_proj.weight.grad.any() for layer in swapped_layers(model))
    model.eval().save_pretrained(tmp_path)
    loaded = transformers.AutoModel.from_pretrained(tmp_path)
    assert_close(loaded(**given)[0], model(**given)[0])
    if family == "bert":
        assert_close(loaded(given["input_ids"][1:, :4])[0], model(**given)[0][1:, :4], **CLOSE)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("bloom", {}, "BloomAttention.*computes softmax itself"),
        ("t5", {}, "T5Attention"),
        ("doge", {}, "DogeAttention.*mask or a bias of its own"),
        ("bert", {"window": 4}, "BertSelfAttention.*not causal"),
    ],
)
def test_what_cannot_be_served_is_refused_by_name(family, options, message):
    model = tiny(family, transformers.AutoModel)
    with pytest.raises(ValueError, match=message):
        replace_attention(model, **options)
    assert not swapped_layers(model)
