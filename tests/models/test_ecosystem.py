"""The model in the hands of transformers and PEFT."""

import copy

import pytest
import torch
from torch.testing import assert_close
from transformers import AutoModel, AutoModelForCausalLM, AutoModelForSequenceClassification, pipeline

from kla import replace_attention
from kla.models.compat import CACHE
from kla.models.tokenizer import byte_tokenizer
from tests.convert.families import tiny
from tests.models.test_language import SAMBA, every_mixer, make

SEARCHES = {"greedy": {}, "sampling": {"do_sample": True}, "beams": {"num_beams": 3, "num_return_sequences": 2}}


def prompts():
    """Three rows, padded on the left with 0."""
    mask = (torch.arange(6) >= torch.tensor([[0], [2], [5]])).long()
    return torch.randint(1, 31, (3, 6)) * mask, mask


def generate(model, ids, mask=None, **options):
    torch.manual_seed(1)
    mask = torch.ones_like(ids) if mask is None else mask
    wanted = {"output_logits": True, "return_dict_in_generate": True, "max_new_tokens": 5, "pad_token_id": 0}
    return model.generate(ids, attention_mask=mask, **wanted | options)


def assert_same(first, second):
    assert_close(first.sequences, second.sequences)
    assert_close(first.logits, second.logits, atol=1e-4, rtol=0)


@every_mixer
@pytest.mark.parametrize("search", SEARCHES)
def test_generation_is_the_same_with_and_without_the_cache(mixers, search):
    model, batch = make(mixers), prompts()
    assert_same(*(generate(model, *batch, use_cache=cached, **SEARCHES[search]) for cached in (True, False)))


@every_mixer
def test_a_padded_row_generates_what_it_would_alone(mixers):
    model, (ids, mask) = make(mixers), prompts()
    together = torch.stack(generate(model, ids, mask).logits, 1)
    for row, real, expected in zip(ids, mask.bool(), together, strict=True):
        assert_close(torch.cat(generate(model, row[None, real]).logits), expected, atol=1e-4, rtol=0)


@every_mixer
def test_a_second_turn_goes_on_from_the_cache(mixers):
    model, (ids, mask), (reply, reply_mask) = make(mixers), prompts(), prompts()
    first = generate(model, ids, mask)
    ids, mask = torch.cat([first.sequences, reply], 1), torch.cat([mask, mask.new_ones(3, 5), reply_mask], 1)
    second = generate(model, ids, mask, **{CACHE: copy.deepcopy(first[CACHE])})
    assert_same(second, generate(model, ids, mask, use_cache=False))
    assert_close(second.logits[0][2], model(ids[2:, mask[2] == 1]).logits[0, -1], atol=1e-4, rtol=0)


@every_mixer
def test_drafts_give_the_greedy_text(mixers):
    assert_drafts_change_nothing(make(mixers), make(SAMBA))


@pytest.mark.parametrize("options", [{}, {"window": 4, "keep": 2}, {"layers": [0]}], ids=str)
def test_drafts_give_the_greedy_text_of_a_swapped_model(options):
    torch.manual_seed(0)
    assert_drafts_change_nothing(replace_attention(tiny("mistral"), **options), tiny("llama"))


def assert_drafts_change_nothing(model, stranger):
    similar, ids = copy.deepcopy(model), torch.arange(1, 31).repeat(1, 2)
    for parameter in similar.parameters():  # so that some drafts are accepted in part
        parameter.detach().mul_(1 + 0.05 * torch.randn_like(parameter))
    similar.generation_config.assistant_confidence_threshold = 0
    greedy = {"attention_mask": torch.ones_like(ids), "max_new_tokens": 24, "do_sample": False}
    expected = model.generate(ids, **greedy)
    for options in ({"prompt_lookup_num_tokens": 3}, *({"assistant_model": m} for m in (stranger, similar, model))):
        found = model.generate(ids, **greedy, **options, return_dict_in_generate=True)
        assert found.sequences.tolist() == expected.tolist()
    with pytest.raises(ValueError, match="only generate can roll"):
        found[CACHE].crop(-1)


@pytest.mark.parametrize("mixers", ["diagonal", "full"])
def test_the_state_does_not_grow(mixers):
    def size(length):
        layers = make(mixers)(torch.randint(31, (1, length)))[CACHE].layers
        return sum(t.untyped_storage().nbytes() for layer in layers for t in (*layer.state.belief, layer.state.window))

    assert size(40) == size(400)


@every_mixer
def test_auto_classes_and_the_pipeline(mixers, tmp_path):
    model, tokenizer = make(mixers, pad_token_id=0), byte_tokenizer()
    model.resize_token_embeddings(257, mean_resizing=False)
    model.lm_head.weight.data[128:] = 0
    for part in (model, tokenizer):
        part.save_pretrained(tmp_path)
    ids = torch.tensor([list(b"The gain")])
    assert_close(AutoModelForCausalLM.from_pretrained(tmp_path)(ids).logits, model(ids).logits)
    assert_close(AutoModel.from_pretrained(tmp_path)(ids).last_hidden_state, model.model(ids).last_hidden_state)
    writer = pipeline("text-generation", str(tmp_path), device="cpu")
    texts = writer(["The gain", "A longer prompt"], batch_size=2, max_new_tokens=5, do_sample=False)
    assert texts[0][0]["generated_text"] == tokenizer.decode(generate(model, ids).sequences[0])


@every_mixer
def test_lora_trains_every_adapter_and_merges(mixers, tmp_path):
    peft = pytest.importorskip("peft")
    base, ids = make(mixers, selective=True), torch.randint(31, (2, 9))
    config = peft.LoraConfig(r=2, target_modules="all-linear", init_lora_weights=False, task_type="CAUSAL_LM")
    model = peft.get_peft_model(copy.deepcopy(base), config)
    out = model(input_ids=ids, labels=ids)
    out.loss.backward()
    adapters = {name: p for name, p in model.named_parameters() if p.requires_grad}
    assert len(adapters) == 2 * sum(isinstance(module, torch.nn.Linear) for module in base.model.modules())
    assert [name for name, p in adapters.items() if p.grad is None or not p.grad.any()] == []
    assert not torch.allclose(out.logits, base(ids).logits, atol=1e-3)
    assert_same(generate(model, ids), generate(model, ids, use_cache=False))
    model.save_pretrained(tmp_path)
    merged = peft.PeftModel.from_pretrained(base, tmp_path).merge_and_unload()
    assert_close(merged(ids).logits, out.logits, atol=1e-4, rtol=0)


@every_mixer
def test_a_classifier_reads_the_last_real_token(mixers, tmp_path):
    base, (ids, mask) = make(mixers, pad_token_id=0), prompts()
    base.save_pretrained(tmp_path)
    model = AutoModelForSequenceClassification.from_pretrained(tmp_path, num_labels=3)
    expected = model.score(base.model(ids[1:2, 2:]).last_hidden_state[0, -1])
    for shift in (0, -2):  # padding on the left, then on the right
        out = model(ids.roll(shift, 1), mask.roll(shift, 1), labels=torch.arange(3))
        assert_close(out.logits[1], expected)
    out.loss.backward()
    assert all(parameter.grad is not None for parameter in model.parameters())
