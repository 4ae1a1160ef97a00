import copy
import json
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from kla import KLAConfig, KLAForCausalLM
from kla.models.compat import CACHE
from kla.models.config import FORMAT_VERSION

HYBRID = ["diagonal", "softmax", "full"]
SAMBA = ["full", "window"]
every_mixer = pytest.mark.parametrize("mixers", [*HYBRID, HYBRID, SAMBA], ids=str)


def make(mixers=HYBRID, **options):
    """Larger weights than a new model's, so that the context matters."""
    if "window" in mixers:
        options = {"sliding_window": 3, "num_heads": 2, "num_key_value_heads": 1} | options
    config = KLAConfig(vocab_size=31, hidden_size=16, num_hidden_layers=3, mixers=mixers, **options)
    model = KLAForCausalLM(config).eval()
    for name, parameter in model.named_parameters():
        if "proj.weight" in name or "first_mean" in name:
            torch.nn.init.normal_(parameter, std=0.4)
    return model


@every_mixer
def test_cache_equals_one_pass(mixers):
    model, ids, mask = make(mixers), torch.randint(31, (2, 12)), torch.rand(2, 12) < 0.8
    pieces, cache = [], None
    for start, stop in [(0, 5), (5, 6), (6, 12)]:
        out = model(ids[:, start:stop], attention_mask=mask[:, :stop], cache=cache)
        pieces.append(out.logits)
        cache = out[CACHE]
    whole = model(ids, attention_mask=mask, use_cache=False).logits
    assert_close(torch.cat(pieces, 1), whole)
    assert_close(whole[0, mask[0]], model(ids[:1, mask[0]]).logits[0])


@every_mixer
def test_restarting_positions_separate_documents(mixers):
    model, ids = make(mixers), torch.randint(31, (2, 9))
    packed = model(ids, position_ids=torch.tensor([[0, 1, 2, 3, 0, 1, 2, 3, 4]])).logits
    assert_close(packed[:, 4:], model(ids[:, 4:]).logits)
    assert not torch.allclose(packed[:, 4:], model(ids).logits[:, 4:], atol=1e-3)


def test_loading_keeps_saved_weights_and_initialises_missing_ones(tmp_path):
    model = make()
    for parameter in model.parameters():
        parameter.detach().add_(0.1)
    model.save_pretrained(tmp_path)
    assert_close(KLAForCausalLM.from_pretrained(tmp_path).state_dict(), model.state_dict(), atol=0, rtol=0)
    deeper = KLAForCausalLM.from_pretrained(tmp_path, num_hidden_layers=4, mixers=[*HYBRID, "diagonal"])
    new = deeper.model.layers[3].mixer
    assert all(parameter.abs().max() <= 7 for parameter in new.parameters())
    assert new.skip.eq(1).all()
    assert new.memory.dynamics.log_rate.std() > 1


def test_newer_format_is_refused(tmp_path):
    make().save_pretrained(tmp_path)
    path = tmp_path / "config.json"
    saved = json.loads(path.read_text())
    path.write_text(json.dumps(saved | {"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(ValueError, match="upgrade"):
        KLAForCausalLM.from_pretrained(tmp_path)


def test_a_model_with_rotations_decodes_and_every_model_is_saved_in_todays_format(tmp_path):
    for last, rotate in (("full", False), ("steady", True)):
        model, ids = make(["diagonal", "full", last], rotate=rotate), torch.randint(31, (2, 5))
        model.save_pretrained(tmp_path)
        assert json.loads((tmp_path / "config.json").read_text())["format_version"] == FORMAT_VERSION
    loaded = KLAForCausalLM.from_pretrained(tmp_path)
    assert [block.mixer.rotate for block in loaded.model.layers] == [False, True, "steady"]
    out = loaded.generate(ids, max_new_tokens=6, output_logits=True, return_dict_in_generate=True)
    assert_close(torch.stack(out.logits, 1), model(out.sequences).logits[:, 4:-1])
    with pytest.raises(ValueError, match="needs a 'full' mixer"):
        KLAConfig(rotate=True)


def test_import_is_light_and_still_registers_the_auto_classes(tmp_path):
    make().save_pretrained(tmp_path)
    program = f"""
import sys, kla
assert not {{"numba", "triton", "lightning", "datasets", "transformers", "pandas", "matplotlib"}} & set(sys.modules)
from transformers import AutoModelForCausalLM
assert type(AutoModelForCausalLM.from_pretrained({str(tmp_path)!r})) is kla.KLAForCausalLM
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_pattern_repeats_and_the_options_are_saved(tmp_path):
    model, ids = make(SAMBA, rope_theta=None), torch.randint(31, (2, 9))
    assert [block.kind for block in model.model.layers] == ["full", "window", "full"]
    model.save_pretrained(tmp_path)
    assert_close(KLAForCausalLM.from_pretrained(tmp_path)(ids).logits, model(ids).logits)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mixers": "softmax", "sliding_window": 8}, "need each other"),
        ({"mixers": "window"}, "need each other"),
        ({"mixers": "window", "sliding_window": 0}, "positive"),
        ({"mixers": []}, "mixers must"),
        ({"mixers": ["full"] * 5}, "mixers must"),
        ({"num_key_value_heads": 1}, "not 'diagonal'"),
        ({"mixers": "softmax", "num_key_value_heads": 3}, "must divide"),
        ({"mixers": "full", "rotate": True, "num_key_value_heads": 1}, "no rotation"),
        ({"rope_theta": 5e5}, "not 'diagonal'"),
        ({"mixers": "softmax", "rope_theta": 0}, "1 or more"),
        ({"attention_dropout": 0.5}, "no option attention_dropout"),
        ({"hidden_act": "gelu"}, "no option hidden_act"),
        ({"rope_parameters": {"rope_theta": 1e6}}, "go by rope_theta"),
    ],
    ids=str,
)
def test_an_option_that_would_do_nothing_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        KLAForCausalLM(KLAConfig(**options))


def test_options_that_an_earlier_release_ignored_stay_ignored(tmp_path):
    model, ids, path = make(), torch.randint(31, (2, 9)), tmp_path / "config.json"
    model.save_pretrained(tmp_path)
    ignored = {"sliding_window": 2, "num_key_value_heads": 7, "rope_theta": 2.0, "attention_dropout": 0.5}
    path.write_text(json.dumps(json.loads(path.read_text()) | ignored | {"format_version": 2}))
    assert_close(KLAForCausalLM.from_pretrained(tmp_path)(ids).logits, model(ids).logits)


@every_mixer
def test_truncated_backpropagation(mixers):
    model, ids = make(mixers).train(), torch.randint(31, (2, 12))
    first = model(ids[:, :6], torch.ones(2, 6), labels=ids[:, :6], use_cache=True)
    first.loss.backward()
    for cache in (first[CACHE].detach(), first[CACHE].detach().to("cpu")):
        second = model(ids[:, 6:], labels=ids[:, 6:], **{CACHE: cache})
        second.loss.backward()
        assert_close(second.logits, model(ids).logits[:, 6:], atol=1e-4, rtol=1e-4)
    assert first[CACHE].get_seq_length() == 6
    assert first[CACHE].to("meta").layers[0].skipped.is_meta


def test_the_dynamics_keep_their_mark(tmp_path):
    make().save_pretrained(tmp_path)
    with torch.device("meta"):
        empty = make().to_empty(device="cpu")
    assigned = make()
    assigned.load_state_dict(make().state_dict(), assign=True)
    for model in (copy.deepcopy(make()).double(), KLAForCausalLM.from_pretrained(tmp_path), empty, assigned):
        for name, parameter in model.named_parameters():
            assert getattr(parameter, "_no_weight_decay", False) == ("dynamics" in name), name
