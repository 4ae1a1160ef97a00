import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from kla import KalmanMultiheadAttention, replace_attention
from tests.convert.families import tiny
from tests.models.test_language import make

peft = pytest.importorskip("peft")
MODELS = {name: lambda name=name: make(name) for name in ("diagonal", "full", "softmax")}
MODELS |= {name: lambda name=name: replace_attention(tiny(name)) for name in ("llama", "gpt2")}
every_model = pytest.mark.parametrize("kind", MODELS)


@pytest.mark.filterwarnings("ignore:fan_in_fan_out")
@every_model
@pytest.mark.parametrize("method", ["Lora", "IA3", "LNTuning", "PromptTuning"])
def test_default_settings_train(kind, method):
    options = {"num_virtual_tokens": 2} if method == "PromptTuning" else {}
    model = peft.get_peft_model(MODELS[kind](), getattr(peft, f"{method}Config")(task_type="CAUSAL_LM", **options))
    ids = torch.randint(31, (2, 6))
    model(input_ids=ids, attention_mask=torch.ones_like(ids), labels=ids).loss.backward()
    gradients = [p.grad for p in model.parameters() if p.requires_grad]
    assert all(gradient is not None for gradient in gradients)
    assert any(gradient.any() for gradient in gradients)


@every_model
def test_prefix_tuning_is_refused_with_the_way_out(kind):
    model = peft.get_peft_model(MODELS[kind](), peft.PrefixTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2))
    with pytest.raises(ValueError, match=r"prefix tuning.*LoRA or prompt tuning"):
        model(input_ids=torch.ones(1, 3).long(), attention_mask=torch.ones(1, 3).long())


def test_lora_on_the_drop_in_equals_its_merged_weights(tmp_path):
    base, x = replace_attention(nn.TransformerEncoderLayer(16, 2, 16, 0, batch_first=True)), torch.randn(2, 5, 16)
    config = peft.LoraConfig(r=2, target_modules=["self_attn"], init_lora_weights=False)
    model = peft.get_peft_model(copy.deepcopy(base), config)
    out = model(x)
    out.square().mul(x).sum().backward()
    assert [bool(p.grad.any()) for p in model.parameters() if p.requires_grad] == [True] * 4
    assert not torch.allclose(out, base(x), atol=1e-3)
    with torch.no_grad():
        assert_close(model.eval()(x), out)
        with model.disable_adapter():
            assert_close(model(x), base(x))
    model.save_pretrained(tmp_path)
    merged = peft.PeftModel.from_pretrained(base, tmp_path).merge_and_unload()
    assert type(merged.self_attn) is KalmanMultiheadAttention
    assert_close(merged(x), out)
    assert_close(copy.deepcopy(model).self_attn.filter(x, x, x), merged.self_attn.filter(x, x, x))
