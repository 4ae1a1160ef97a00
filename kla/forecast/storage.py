"""Where and how a forecaster is saved."""

from pathlib import Path

import numpy as np
import torch

from kla.old_formats.forecaster import upgrade
from kla.storage import Description, Format

FILE = "forecaster.safetensors"
FORMAT = Format("forecaster", 3, "fit it again")  # version 3 holds only the calibration of the model in use


def write(folder: Path, description: Description, arrays: dict[str, np.ndarray]) -> None:
    tensors = {name: torch.from_numpy(np.require(array, requirements=["C", "W"])) for name, array in arrays.items()}
    FORMAT.write(folder / FILE, description, tensors)


def read(folder: Path) -> tuple[Description, dict[str, np.ndarray]]:
    folder = folder.expanduser()
    description, tensors = FORMAT.read(folder if folder.is_file() else folder / FILE)
    upgrade(description)
    return description, {name: tensor.numpy() for name, tensor in tensors.items()}
