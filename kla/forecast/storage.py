"""Where and how a forecaster is saved."""

from pathlib import Path

import numpy as np
import torch

from kla.old_formats.forecaster import upgrade
from kla.output import resolve
from kla.storage import Description, Format

FILE = "forecaster.safetensors"
FORMAT = Format("forecaster", 3, "fit it again")  # version 3 holds only the calibration of the model in use


def write(folder: str | Path, description: Description, arrays: dict[str, np.ndarray], seen: dict[Path, str]) -> None:
    """`seen` has the checksums of the files that were read or written. One that has changed since is not replaced."""
    tensors = {name: torch.from_numpy(np.require(array, requirements=["C", "W"])) for name, array in arrays.items()}
    path = resolve(Path(folder) / FILE)
    seen[path] = FORMAT.write(path, description, tensors, seen.get(path))


def read(folder: str | Path) -> tuple[Description, dict[str, np.ndarray], dict[Path, str]]:
    path = resolve(folder if resolve(folder).is_file() else Path(folder) / FILE)
    checksum, (description, tensors) = FORMAT.header(path).get("sha256", ""), FORMAT.read(path)
    return upgrade(description), {name: tensor.numpy() for name, tensor in tensors.items()}, {path: checksum}
