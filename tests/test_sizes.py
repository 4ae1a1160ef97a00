"""A size that no machine could hold is refused in one line."""

import numpy as np
import pytest
import torch

import kla
from kla.cli import main
from kla.sequences import base
from kla.training.language import LanguageModule


@pytest.mark.parametrize("name", ["width", "d_state", "num_heads", "num_layers", "batch_size"])
def test_the_regressor(name):
    with pytest.raises(ValueError, match=f"^{name} must be at most"):
        kla.SequenceRegressor(**{name: 10**12}).fit(np.ones((20, 1)), np.ones(20))


@pytest.mark.parametrize(
    "option",
    [f"model.{name}" for name in ("hidden_size", "num_hidden_layers", "d_state", "expand", "conv_size")]
    + ["data.batch_size", "trainer.accumulate_grad_batches"],
)
def test_kla_train(option, tmp_path, capsys):
    assert main(["train", f"--out={tmp_path / 'run'}", f"--{option}={10**12}"]) == 1
    assert f"{option.split('.')[1]} must be at most" in capsys.readouterr().err


def test_what_the_allocator_refuses_names_the_sizes(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(LanguageModule, "configure_model", lambda _: torch.empty(2**58))
    monkeypatch.setattr(base, "SequenceNetwork", lambda *_, **__: np.empty(2**58))
    assert main(["train", f"--out={tmp_path / 'run'}", f"--data.cache_dir={tmp_path}", "--data.max_tokens=1000"]) == 1
    assert "the memory does not hold this; lower --data.batch_size" in capsys.readouterr().err
    with pytest.raises(ValueError, match="lower width, d_state"):
        kla.SequenceRegressor().fit(np.ones((20, 1)), np.ones(20))
