"""What every release has saved opens whole, and gives the outputs that it gave then."""

import os
from pathlib import Path
from unittest import mock

import pytest
import torch
from safetensors.torch import load_file

import kla
from tests.promises import stored

FOLDERS = sorted(Path(__file__).parent.glob("format*"))
every_format = pytest.mark.parametrize("folder", FOLDERS, ids=lambda p: p.name)


def every_stored(names):
    cases = [(f, n) for f in FOLDERS for n in names if stored.SINCE.get(n, 1) <= int(f.name.removeprefix("format"))]
    return pytest.mark.parametrize(("folder", "name"), cases, ids=lambda value: Path(value).name)


def assert_as_recorded(folder, name, found, tolerance=2e-5):
    recorded = load_file(folder / "outputs.safetensors")
    expected = {key.removeprefix(f"{name}."): t for key, t in recorded.items() if key.startswith(f"{name}.")}
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=10 * tolerance)


@pytest.mark.filterwarnings("ignore:.*called with no mask")
@every_format
@pytest.mark.parametrize("name", stored.LAYERS)
def test_layers(folder, name):
    assert_as_recorded(folder, name, stored.layer_outputs(stored.open_layer(folder, name)))


@every_stored(stored.MODELS)
def test_models_open_and_save_again(folder, name, tmp_path):
    model = stored.open_model(folder / name)
    assert_as_recorded(folder, name, stored.model_outputs(model))
    model.save_pretrained(tmp_path)
    assert_as_recorded(folder, name, stored.model_outputs(stored.open_model(tmp_path)))


@every_stored(stored.FORECASTERS)
def test_forecasters(folder, name):
    forecaster = kla.Forecaster.load(folder / name)
    assert forecaster.chosen == name
    assert_as_recorded(folder, name, stored.forecaster_outputs(forecaster))


@every_format
def test_a_run_opens_and_resumes(folder, tmp_path):
    assert_as_recorded(folder, "run", stored.model_outputs(stored.open_model(folder / "run" / "model")))
    with mock.patch.dict(os.environ):  # Lightning leaves its seed there
        assert_as_recorded(folder, "resumed", stored.resumed_outputs(folder, tmp_path), 1e-4)
