"""A saved forecaster is one safetensors file, with a JSON description and a checksum in its header."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from kla.output import staged_folder

FORMAT_VERSION = 3  # which holds only the calibration of the model in use
FILE = "forecaster.safetensors"


def write(folder: Path, description: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    text, arrays = json.dumps(description), {name: np.asarray(array, order="C") for name, array in arrays.items()}
    header = {"format_version": str(FORMAT_VERSION), "description": text, "sha256": _checksum(text, arrays)}
    with staged_folder(folder) as stage:
        save_file(arrays, stage / FILE, header)  # with no copy in memory


def read(folder: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    folder = folder.expanduser()
    path = folder if folder.is_file() else folder / FILE
    if not path.exists():
        raise FileNotFoundError(f"{folder} holds no {FILE}; pass the folder that `save` or `kla forecast` wrote")
    try:
        with safe_open(path, "numpy") as file:
            header, arrays = file.metadata() or {}, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        version, text = int(header["format_version"]), header.get("description", "")
    except (SafetensorError, KeyError, ValueError, TypeError) as error:
        raise ValueError(f"{path} is damaged, or not a forecaster ({error}); fit it again") from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {FORMAT_VERSION}; "
            "upgrade kalman-linear-attention"
        )
    if header.get("sha256") != _checksum(text, arrays):
        raise ValueError(f"{path} is damaged: its checksum does not match; fit it again")
    return json.loads(text), arrays


def _checksum(text: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
