"""transformers' standard arguments, on our model and on swapped ones: each is honoured or refused."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from transformers import AutoModelForCausalLM, DataCollatorWithFlattening, StaticCache

from kla import replace_attention
from kla.models.compat import CACHE
from tests.convert.families import tiny
from tests.models.test_language import make

MODELS = {
    "hybrid": make,
    "swapped": lambda: replace_attention(tiny("llama")),
    "partly swapped": lambda: replace_attention(tiny("llama"), [1]),
    "partly swapped, eager": lambda: replace_attention(tiny("gpt2", attn_implementation="eager"), [0]),
}
every_model = pytest.mark.parametrize("kind", MODELS)
DOCUMENTS = [[3, 1, 4, 1], [5], [9, 2, 6, 5, 3]]
NUMBER = torch.tensor([n for n, document in enumerate(DOCUMENTS) for _ in document])
SQUARE = (NUMBER[:, None] == NUMBER).tril()[None, None]


def collated(*names):
    collate = DataCollatorWithFlattening(return_flash_attn_kwargs=True, return_seq_idx=True)
    batch = collate([{"input_ids": document} for document in DOCUMENTS])
    return {name: value for name, value in batch.items() if name.startswith(names)}


PACKINGS = {
    "positions": lambda: collated("position_ids"),
    "positions from 2": lambda: {"position_ids": collated("position_ids")["position_ids"] + 2},
    "positions with a mask": lambda: collated("position_ids") | {"attention_mask": torch.ones(1, 10)},
    "seq_idx": lambda: collated("seq_idx"),
    "offsets": lambda: collated("cu_seq", "max_length"),
    "boolean square": lambda: {"attention_mask": SQUARE},
    "additive square": lambda: {"attention_mask": torch.where(SQUARE, 0, torch.finfo().min)},
}


@every_model
@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("use_cache", [False, True])
def test_packed_documents_equal_separate_runs(kind, packing, use_cache):
    if "eager" in kind and packing == "boolean square":
        pytest.skip("transformers' eager softmax adds the mask to its logits")
    model, given, ids = MODELS[kind](), PACKINGS[packing](), collated("input_ids")["input_ids"]
    positions = given.get("position_ids", torch.arange(10)[None])
    alone = [model(ids[:, NUMBER == n], position_ids=positions[:, NUMBER == n]).logits for n in range(3)]  # noqa: SIM300
    assert_close(model(ids, **given, use_cache=use_cache).logits, torch.cat(alone, 1), atol=1e-4, rtol=0)


@every_model
def test_a_square_mask_with_padding_and_a_cache(kind):
    model, ids, real = MODELS[kind](), torch.randint(31, (2, 8)), torch.tensor([[1] * 8, [0, 0, 1, 1, 0, 1, 1, 1]])
    square = torch.where((real[:, None].bool() & torch.ones(8, 8).bool().tril())[:, None], 0, -1e9)
    cache = model(ids[:, :4], attention_mask=square[..., :4, :4], use_cache=True)[CACHE]
    found = model(ids[:, 4:], attention_mask=square[:, :, 4:], **{CACHE: cache}).logits
    assert_close(found[:, 1:], model(ids, attention_mask=real).logits[:, 5:], atol=1e-4, rtol=0)


@every_model
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"attention_mask": torch.ones(6, 6).bool().tril().triu(-2)[None, None]}, "must be causal"),
        ({"attention_mask": torch.zeros(1, 1, 6, 6)}, "must be causal"),
        ({"attention_mask": torch.full((1, 1, 6, 6), -1e9).triu(1) - torch.rand(6, 6).tril(-1)}, "must be causal"),
        ({"attention_mask": nn.Parameter(torch.full((1, 1, 6, 6), -1e9).triu(1))}, "trainable"),
        ({"output_attentions": True}, "leave out output_attentions"),
    ],
)
def test_what_a_filter_cannot_express_is_refused(kind, given, message):
    with pytest.raises(ValueError, match=message):
        MODELS[kind]()(torch.arange(6)[None], **given)


@every_model
def test_a_later_mask_cannot_hide_what_the_state_holds(kind):
    model, ids = MODELS[kind](), torch.arange(6)[None]
    cache = model(ids[:, :4], use_cache=True)[CACHE]
    with pytest.raises(ValueError, match="cannot be changed afterwards"):
        model(ids[:, 4:], attention_mask=ids != 1, **{CACHE: cache})
    with pytest.raises(ValueError, match="not a static"):
        model(ids, **{CACHE: StaticCache(model.config, 8)})


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"is_causal": False}, ValueError, "is causal"),
        ({"token_type_ids": torch.ones(1, 6)}, ValueError, "one type of token"),
        ({"cache_position": torch.arange(2, 8)}, ValueError, "follow the cached"),
        ({"attention_mask": torch.tensor([[-1e9, 0, 0, 0, 0, 0]])}, ValueError, "1 for a real token"),
        ({"attention_mask": torch.ones(1, 9)}, ValueError, "0 cached and 6 new"),
        ({"position_ids": torch.arange(9)[None]}, ValueError, "one for each new token"),
        ({"atention_mask": torch.ones(1, 6)}, TypeError, "no argument 'atention_mask'"),
    ],
)
def test_no_argument_vanishes(given, error, message):
    with pytest.raises(error, match=message):
        make()(torch.arange(6)[None], **given)


def test_every_form_of_logits_to_keep_and_of_hidden_states():
    model, ids = make(), torch.randint(31, (2, 6))
    whole, chosen = model(ids, output_hidden_states=True), ids % 2 == 0
    forms = [(2, whole.logits[:, -2:]), (torch.tensor([0, 3]), whole.logits[:, [0, 3]]), (chosen, whole.logits[chosen])]
    for keep, expected in [*forms, (torch.tensor([[1], [4]]), whole.logits[[0, 1], [1, 4]][:, None])]:
        assert_close(model(ids, logits_to_keep=keep).logits, expected)
    some = model(ids, output_hidden_states=[0, -1]).hidden_states
    assert_close(some, (whole.hidden_states[0], None, None, whole.hidden_states[3]))
    assert_close(model(ids, return_dict=False)[0], whole.logits)


def test_the_arguments_of_the_loss():
    model, ids = make(), torch.randint(31, (2, 6))
    out = model(ids, labels=ids, shift_labels=ids, num_items_in_batch=torch.tensor(5), ignore_index=7)
    assert_close(out.loss, F.cross_entropy(out.logits.mT, ids, reduction="sum", ignore_index=7) / 5)


def test_softmax_mixers_use_the_positions():
    model, ids, mask = make("softmax"), torch.randint(31, (1, 6)), torch.ones(1, 6)
    plain, shifted, spread = (
        model(ids, mask, p[None]).logits for p in (torch.arange(6), torch.arange(4, 10), 3 * torch.arange(6))
    )
    assert_close(shifted, plain, atol=1e-4, rtol=0)
    assert (spread - plain).abs().max() > 1e-3


def test_attn_implementation_and_changed_settings(tmp_path):
    model, ids = make(), torch.randint(31, (2, 6))
    model.save_pretrained(tmp_path)
    for name in ("sdpa", "eager"):
        loaded = AutoModelForCausalLM.from_pretrained(tmp_path, attn_implementation=name)
        assert_close(loaded(ids).logits, model(ids).logits)
    slopes = torch.autograd.grad(loaded(ids, labels=ids).loss, list(loaded.parameters()), create_graph=True)
    sum(slope.square().sum() for slope in slopes).backward()  # eager softmax has a second derivative
    for options, message in [
        ({"attn_implementation": "flex_attention"}, "'sdpa' or"),
        ({"mixers": "gru"}, "mixers must"),
    ]:
        with pytest.raises(ValueError, match=message):
            AutoModelForCausalLM.from_pretrained(tmp_path, **options)


@pytest.mark.parametrize("mixers", ["softmax", ["diagonal", "full", "full"]], ids=str)
@torch.no_grad()
def test_every_modules_hook_fires_for_every_token(mixers):
    names = [name for name, module in make(mixers).named_modules() if not isinstance(module, nn.ModuleList)]
    for name in names:
        model, calls = make(mixers), []
        model.get_submodule(name).register_forward_hook(lambda *_, calls=calls: calls.append(1))
        model.generate(torch.tensor([[1, 2]]), max_new_tokens=3)
        assert len(calls) == 3, name


class Doubled(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, *args, **kwargs):
        return 2 * self.inner(*args, **kwargs)


@pytest.mark.parametrize("part", ["mixer", "up_proj", "mlp_norm"])
@torch.no_grad()
def test_a_wrapper_is_used_in_decoding(part):
    model, ids = make(["diagonal", "full", "full"]), torch.randint(31, (2, 6))
    before = model(ids).logits
    for block in model.model.layers:
        setattr(block, part, Doubled(getattr(block, part)))
    found = model(ids[:, 5:], **{CACHE: model(ids[:, :5])[CACHE]}).logits
    assert_close(found, model(ids, use_cache=False).logits[:, 5:])
    assert not torch.allclose(found, before[:, 5:], atol=1e-3)
