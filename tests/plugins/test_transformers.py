"""What transformers and TRL key on a model's name or configuration."""

import json
import os
import subprocess
import sys

import pytest
import torch
import transformers
from torch.testing import assert_close
from transformers import AutoConfig, AutoModelForCausalLM, Trainer, TrainingArguments

from kla import replace_attention
from kla.models.tokenizer import byte_tokenizer
from tests.convert.families import tiny
from tests.models.test_language import make

MODELS = {"ours": make, "swapped": lambda: replace_attention(tiny("llama"))}
both = pytest.mark.parametrize("kind", MODELS)
QUIET = {"use_cpu": True, "report_to": [], "save_strategy": "no", "disable_tqdm": True}


@both
def test_trainer_shifts_smoothed_labels_and_spares_the_dynamics(kind, tmp_path):
    model, ids = MODELS[kind](), torch.randint(31, (2, 9))
    trainer = Trainer(model, TrainingArguments(tmp_path, label_smoothing_factor=0.1, weight_decay=0.1, **QUIET))
    expected = torch.nn.functional.cross_entropy(model(ids).logits[:, :-1].mT, ids[:, 1:], label_smoothing=0.1)
    assert_close(trainer.compute_loss(model, {"input_ids": ids, "labels": ids}), expected)
    decay = {id(p): group["weight_decay"] for group in trainer.create_optimizer().param_groups for p in group["params"]}
    assert {decay[id(p)] for name, p in model.named_parameters() if "dynamics" in name} == {0}
    assert {decay[id(p)] for name, p in model.named_parameters() if name.endswith("proj.weight")} == {0.1}


@both
def test_trl_trains_from_a_folder(kind, tmp_path):
    trl, datasets = pytest.importorskip("trl"), pytest.importorskip("datasets")
    model, folder = MODELS[kind](), str(tmp_path)
    model.resize_token_embeddings(257, mean_resizing=False)
    model.save_pretrained(folder)
    byte_tokenizer().save_pretrained(folder)
    options = {"output_dir": str(tmp_path / "out"), "max_steps": 1, "bf16": False, **QUIET}
    texts = datasets.Dataset.from_dict({"text": ["a b", "c d e"]})
    pairs = datasets.Dataset.from_dict({"prompt": ["one and"], "chosen": [" two"], "rejected": [" six"]})
    for trainer in (
        trl.SFTTrainer(folder, trl.SFTConfig(**options, packing=True, max_length=16), train_dataset=texts),
        trl.DPOTrainer(folder, args=trl.DPOConfig(**options), train_dataset=pairs),
    ):
        assert_close(trainer.model.state_dict(), model.state_dict())
        assert 0 < trainer.train().training_loss < 20


def test_a_process_that_did_not_import_kla_loads_the_model_or_is_told_to(tmp_path):
    for kind, build in MODELS.items():
        build().save_pretrained(tmp_path / kind)
    program = """
import sys, transformers
try:
    transformers.LlamaForCausalLM.from_pretrained("swapped")
    sys.exit("loaded as softmax")
except ValueError as error:
    assert "import kla" in str(error) and "kla" not in sys.modules
for folder in sys.argv[1:]:
    options = {"trust_remote_code": True, "output_loading_info": True}
    model, report = transformers.AutoModelForCausalLM.from_pretrained(folder, **options)
    assert not any(report.values()) and any("dynamics" in name for name in model.state_dict())
"""
    environment = os.environ | {"HF_MODULES_CACHE": str(tmp_path / "modules")}
    subprocess.run([sys.executable, "-c", program, "swapped", "ours"], check=True, cwd=tmp_path, env=environment)


@pytest.mark.parametrize("head", ["Model", "ForCausalLM", "ForSequenceClassification", "ForTokenClassification"])
@pytest.mark.parametrize("whole", [True, False])
def test_a_swapped_model_loads_swapped_through_any_class(head, whole, tmp_path):
    model, ids, kind = tiny("llama"), torch.randint(31, (2, 7)), getattr(transformers, f"Llama{head}")
    replace_attention(model if whole else model.model, [1])
    model.save_pretrained(tmp_path)
    assert json.loads((tmp_path / "config.json").read_text())["model_type"] == "kla_llama"
    for options in ({}, {"config": AutoConfig.from_pretrained(tmp_path)}, {"attn_implementation": "eager"}):
        assert_close(kind.from_pretrained(tmp_path, **options).base_model(ids)[0], model.model(ids)[0])


def test_another_attn_implementation_does_not_undo_the_swap():
    model, ids = replace_attention(tiny("llama")), torch.randint(31, (2, 7))
    expected = model(ids).logits
    model.set_attn_implementation("sdpa")
    assert_close(model(ids).logits, expected)


def test_a_model_that_shares_the_configuration_stays_softmax():
    model = tiny("llama")
    config = model.config
    replace_attention(model)
    assert not any("heads" in name for name in AutoModelForCausalLM.from_config(config).state_dict())


@both
def test_every_way_of_building_initialises_every_parameter(kind, tmp_path, monkeypatch):
    model, empty_like = MODELS[kind](), torch.empty_like
    monkeypatch.setattr(
        torch, "empty_like", lambda t, **k: empty_like(t, **k).fill_(torch.nan if t.is_floating_point() else 0)
    )
    kept = {name: t + 0.5 for name, t in list(model.state_dict().items())[1:-1:2]}
    model.save_pretrained(tmp_path, state_dict=dict(kept))
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path)
    assert_close({name: loaded.state_dict()[name] for name in kept}, kept)
    with torch.device("meta"):
        empty = AutoModelForCausalLM.from_config(model.config)
    empty.to_empty(device="cpu").init_weights()
    for built in (loaded, empty, type(model)(model.config)):
        assert [name for name, p in built.named_parameters() if not p.abs().max() < 8] == []
        assert all(
            p.max() < -1 or p.std() > 0.5
            for name, p in built.named_parameters()
            if name.endswith("log_rate") and p.numel() > 1
        )
