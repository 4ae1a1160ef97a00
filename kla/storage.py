"""Saved forecasters, regressors, chats and adapters' filters are each one safetensors file.

Its header holds the kind, a format version, a JSON description and a checksum. It holds no code.
"""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from kla.output import staged_file

Description = dict[str, Any]  # whatever JSON can hold


def check_format(version: object, known: int, what: str) -> None:
    if not isinstance(version, int) or version > known:
        raise ValueError(
            f"{what} has format version {version!r}, and this release reads up to {known}; "
            "upgrade kalman-linear-attention"
        )


class Format(NamedTuple):
    kind: str
    version: int
    remedy: str  # for a damaged file

    def write(self, path: Path, description: Description, tensors: dict[str, Tensor]) -> None:
        text = json.dumps(description)
        # Copies, since safetensors refuses tensors that share memory.
        tensors = {name: t.detach().to("cpu", copy=True).contiguous() for name, t in tensors.items()}
        header = {"kind": self.kind, "format_version": str(self.version), "description": text}
        with staged_file(path) as staged:
            try:
                save_file(tensors, staged, header | {"sha256": _checksum(text, tensors)})
            except SafetensorError as error:
                raise OSError(error) from error

    def read(self, path: Path) -> tuple[Description, dict[str, Tensor]]:
        if not path.is_file():
            raise FileNotFoundError(f"no such file: {path}; pass the place where a {self.kind} was saved")
        try:
            with safe_open(path, "pt") as file:
                header, tensors = file.metadata() or {}, {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            version, text = int(header["format_version"]), header.get("description", "")
        except (SafetensorError, KeyError, ValueError) as error:
            raise ValueError(f"{path} is damaged, or is no saved {self.kind} ({error}); {self.remedy}") from error
        if (kind := header.get("kind", "forecaster")) != self.kind:  # only forecasters were saved without a kind
            raise ValueError(f"{path} is no saved {self.kind}, but a {kind}")
        check_format(version, self.version, str(path))
        if header.get("sha256") != _checksum(text, tensors):
            raise ValueError(f"{path} is damaged: its checksum does not match; {self.remedy}")
        return json.loads(text), tensors


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{str(tensor.dtype).removeprefix('torch.')}{tuple(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
