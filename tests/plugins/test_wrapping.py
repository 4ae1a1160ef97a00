"""`import kla` leaves its neighbours working."""

import importlib
import inspect
import json
import subprocess
import sys

import pytest
import torch
from peft import AutoPeftModelForCausalLM, LoraConfig, PeftModel, get_peft_model
from torch.testing import assert_close
from transformers import AutoModelForCausalLM, PreTrainedModel

import kla
from kla.plugins import folders, models
from kla.plugins.wrapping import around
from tests.convert.families import tiny


def test_a_reload_wraps_nothing_again(tmp_path):
    before = list(sys.meta_path), inspect.getattr_static(PreTrainedModel, "post_init")
    importlib.reload(kla)
    folders.extend_configs(sys.modules["transformers.configuration_utils"])
    models.extend_models(sys.modules["transformers.modeling_utils"])
    assert (sys.meta_path, inspect.getattr_static(PreTrainedModel, "post_init")) == before
    kla.replace_attention(tiny("llama"), window=8).save_pretrained(tmp_path)
    assert json.loads((tmp_path / "config.json").read_text())["model_type"] == "kla_llama"


def test_a_renamed_method_refuses_only_those_who_need_it(recwarn):
    class Trainer:
        def __init__(self, model):
            self.model = model

    around(Trainer, "renamed", None, "spare the dynamics")
    assert Trainer(torch.nn.Linear(1, 1)).model and not recwarn
    with pytest.raises(RuntimeError, match=r"has no Trainer\.renamed, so kla cannot spare the dynamics"):
        Trainer(kla.KalmanLinearAttention(8))


@pytest.mark.parametrize("window", [0, 8])
@pytest.mark.parametrize("through_peft", [True, False])
def test_an_adapter_reloads_with_its_filters_or_is_refused(window, through_peft, tmp_path):
    tiny("llama").save_pretrained(tmp_path / "base")
    adapter, ids = tmp_path / "adapter", torch.randint(31, (1, 40))

    def base(window):
        return kla.replace_attention(AutoModelForCausalLM.from_pretrained(tmp_path / "base"), window=window)

    model, config = (
        base(window),
        LoraConfig(task_type="CAUSAL_LM", init_lora_weights=False, target_modules="all-linear"),
    )
    for parameter in model.model.layers[0].self_attn.heads.parameters():
        parameter.detach().add_(0.3)
    model = get_peft_model(model, config) if through_peft else model.add_adapter(config) or model
    model.eval().save_pretrained(adapter)
    for load in (
        AutoPeftModelForCausalLM.from_pretrained,
        AutoModelForCausalLM.from_pretrained,
        lambda folder: PeftModel.from_pretrained(base(16), folder),
    ):
        with pytest.raises(ValueError, match=r"trained on a model with 2 swapped layers.*replace_attention"):
            load(adapter)
    assert_close(PeftModel.from_pretrained(base(window), adapter)(ids).logits, model(ids).logits)


def test_an_adapter_stops_a_process_that_has_not_imported_kla(tmp_path):
    get_peft_model(kla.replace_attention(tiny("llama"), window=8), LoraConfig()).save_pretrained(tmp_path)
    code = f"import peft; peft.LoraConfig.from_pretrained({str(tmp_path)!r})"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode and "import kla before you load it" in done.stderr
    assert LoraConfig.from_pretrained(tmp_path).peft_type == "LORA"
