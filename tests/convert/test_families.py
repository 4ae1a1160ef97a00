"""One mechanism for every family of transformers."""

import copy
from functools import partial

import pytest
import torch
import transformers
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from kla import replace_attention
from kla.convert.fit.fitting import resize
from kla.convert.swap.record import record
from kla.convert.swap.stand_ins import PlainWindow, StandIn, standing_in
from kla.layers.window import Layout
from kla.models.compat import CACHE
from kla.models.loading import position_limit
from tests.convert.families import DECODERS, tiny

every_family = pytest.mark.parametrize("family", DECODERS)
CLOSE = {"atol": 2e-4, "rtol": 0}


def swapped_layers(model):
    return [module for module in model.modules() if hasattr(module, "heads")]


def windowed(family, **options):
    """As after a fit: the heads differ in their budgets, and one has a covariance."""
    model = replace_attention(tiny(family, **options), window=4)
    layers = swapped_layers(model)
    resize(layers, [Layout(4, tuple(range(len(layer.heads.layout.keep))), (1,)) for layer in layers])
    record(model)
    for tensor in (tensor for layer in layers for tensor in layer.heads.state_dict().values()):
        tensor.normal_(0, 0.3)
    return model


@every_family
@pytest.mark.parametrize("gradients", [True, False])
def test_equals_softmax_until_a_token_leaves_the_window(family, gradients):
    model, ids = tiny(family), torch.randint(31, (2, 30))
    expected = model(ids).logits
    with torch.set_grad_enabled(gradients):
        found = replace_attention(model, window=16, keep=2)(ids).logits
    assert_close(found[:, :20], expected[:, :20], **CLOSE)
    with standing_in(swapped_layers(model), [StandIn()] * 2):  # the teacher of kla convert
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


@pytest.mark.parametrize("family", ["llama", "phi3", "gpt_neox", "cohere", "minicpm3", "cohere2"])
@torch.no_grad()
def test_beyond_the_models_positions_old_keys_stay_within_its_horizon(family):
    model = replace_attention(tiny(family, max_position_embeddings=24), window=4)
    for layer in swapped_layers(model):
        layer.heads.logit_bias.fill_(-torch.inf)
    logits = model(torch.tensor([[1, 2, 3, 4] + [5, 6] * 60])).logits[0]
    assert position_limit(model) is None
    assert_close(logits[48:54], logits[108:114], **CLOSE)
    assert not torch.allclose(logits[12:18], logits[108:114], atol=1e-3)


LONGROPE = {"rope_type": "longrope", "rope_theta": 1e4, "short_factor": [1.0] * 2, "long_factor": [1.0, 30.0]}
CHANGING = {
    "gpt2": {},
    "llama": {"rope_parameters": {"rope_type": "dynamic", "factor": 4.0, "rope_theta": 1e4}},
    "phi3": {"rope_parameters": LONGROPE, "original_max_position_embeddings": 16},
    "llama4_text": {"floor_scale": 16, "no_rope_layers": [1, 0], "intermediate_size_mlp": 8, "num_local_experts": 2},
}


@pytest.mark.parametrize("family", CHANGING)
def test_a_model_whose_positions_do_more_than_turn_keeps_its_limit(family):
    assert position_limit(windowed(family, max_position_embeddings=64, **CHANGING[family])) == 64


def test_a_layer_with_no_rotary_positions_moves_no_keys(tmp_path):
    windowed("cohere2").save_pretrained(tmp_path)
    loaded = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
    assert [layer.heads.rotary and layer.heads.rotary.interleaved for layer in swapped_layers(loaded)] == [True, None]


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
        model(ids.expand(2000, -1), output_variance=True)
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
    with standing_in(swapped_layers(swapped), [PlainWindow(8)] * 2):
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
        ("diffllama", {"window": 4}, "DiffLlamaAttention"),
        ("falcon_h1", {"window": 4}, "FalconH1Attention.*hybrid"),
    ],
)
def test_what_cannot_be_served_is_refused_by_name(family, options, message):
    sizes = {"mamba_d_state": 4, "mamba_chunk_size": 4} if family == "falcon_h1" else {}  # 256 can take gigabytes
    model = tiny(family, transformers.AutoModel, **sizes)
    before = model.config.to_dict(), model.config._attn_implementation
    with pytest.raises(ValueError, match=message):
        replace_attention(model, **options)
    assert not swapped_layers(model) and not any(module._forward_pre_hooks for module in model.modules())
    assert (model.config.to_dict(), model.config._attn_implementation) == before


SHARING = {
    "num_hidden_layers": 4,
    "num_kv_shared_layers": 2,
    "layer_types": ["sliding_attention", "full_attention"] * 2,
}
SHARING |= {"vocab_size_per_layer_input": 31, "hidden_size_per_layer_input": 8}


@pytest.mark.filterwarnings("ignore:.*stay softmax")
@pytest.mark.parametrize("layers", [None, [0], [1], [3]], ids=str)
@pytest.mark.parametrize(
    ("family", "options"),
    [("gemma4_text", {"global_head_dim": 8}), ("gemma3n_text", {"activation_sparsity_pattern": [0.0] * 4})],
)
def test_a_model_with_shared_keys_generates_as_before_whether_swapped_or_refused(family, options, layers):
    model, ids = tiny(family, **SHARING, **options), torch.randint(1, 31, (1, 12))
    keywords = {"max_new_tokens": 3, "return_dict_in_generate": True, "output_logits": True, "do_sample": False}
    expected = model.generate(ids, **keywords).logits
    try:
        replace_attention(model, layers, window=32)
    except ValueError as error:
        assert "Attention) cannot be swapped" in str(error) and not swapped_layers(model)
    assert_close(model.generate(ids, **keywords).logits, expected, **CLOSE)


@pytest.mark.parametrize("layers", [None, [1]])
def test_static_caches_and_continuous_batching_are_refused(layers):
    model, ids = replace_attention(tiny("llama"), layers, window=8), torch.randint(1, 31, (1, 9))
    with pytest.raises(ValueError, match="DynamicCache"):
        model.generate(ids, max_new_tokens=2, cache_implementation="static")
    with pytest.raises(ValueError, match="continuous batching"):
        model.generate_batch(ids.tolist(), transformers.GenerationConfig(max_new_tokens=2))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@torch.no_grad()
def test_scores_beyond_half_precision_are_as_exact_as_sdpa(dtype):
    model, ids = tiny("gpt_neox", num_hidden_layers=1), torch.randint(31, (1, 40))
    model.gpt_neox.layers[0].attention.query_key_value.bias.view(4, 3, 8)[:, :2, -2:] = 300
    expected = model.to(dtype)(ids).logits
    replace_attention(model, window=16, keep=32)
    first = model(ids[:, :10])
    step = model(ids[:, 10:11], **{CACHE: first[CACHE]}).logits
    assert_close((model(ids).logits, step), (expected, expected[:, 10:11]), atol=0.05, rtol=0)
    assert model(ids.repeat(1, 4), output_variance=True).variances[0].isfinite().all()


@pytest.mark.parametrize("swap_first", [True, False])
@torch.no_grad()
def test_offloaded_layers_give_the_same_logits_past_the_horizon(swap_first, tmp_path):
    accelerate, ids = pytest.importorskip("accelerate"), torch.randint(31, (2, 60))
    model = tiny("llama", max_position_embeddings=24)
    whole = replace_attention(copy.deepcopy(model), window=4, keep=2)
    places = dict.fromkeys(["model.embed_tokens", "model.rotary_emb", "model.layers.0", "model.norm", "lm_head"], "cpu")
    swap = partial(replace_attention, window=4, keep=2)
    offload = partial(accelerate.dispatch_model, device_map=places | {"model.layers.1": "disk"}, offload_dir=tmp_path)
    model = offload(swap(model)) if swap_first else swap(offload(model))
    assert_close(model.generate(ids, max_new_tokens=3), whole.generate(ids, max_new_tokens=3))
    assert_close(model(ids).logits, whole(ids).logits)


@pytest.mark.parametrize("window", [0, 4])
def test_masks_follow_the_layers_to_another_device(window):
    hooks, ids = pytest.importorskip("accelerate.hooks"), torch.randint(31, (2, 12))
    model = replace_attention(tiny("llama", transformers.AutoModel), window=window)
    for part in (model.layers[1], model.norm):
        hooks.add_hook_to_module(part.to("meta"), hooks.AlignDevicesHook(execution_device="meta"))
    assert model(ids, attention_mask=(torch.arange(12) > 2).expand(2, -1), use_cache=False)[0].is_meta


@torch.no_grad()
def test_the_system_prompt_is_found_in_the_ids_of_forward_and_generate():
    model, ids = windowed("llama"), torch.tensor([[1, 2, *[5] * 4, 3, *[6] * 40]])
    resize(swapped_layers(model), [Layout(4, (4, 4))] * 2)
    model.config.kalman["template"] = {"turn_marks": [1, 3], "system_prompt": [1, 2, 3]}
    for layer in model.generate(ids, max_new_tokens=9, return_dict_in_generate=True)[CACHE].layers:
        assert sorted(layer.state.positions[0, -16:].tolist())[:12] == sorted([*range(6)] * 2)
