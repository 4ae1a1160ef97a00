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

from kla.output import resolve, sole_writer, staged_file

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
    private: bool = False

    def write(self, path: Path, description: Description, tensors: dict[str, Tensor], seen: str | None = None) -> str:
        """Replace only a file of this kind, and if `seen` is given, with that checksum. Return the new checksum."""
        text, path = json.dumps(description), resolve(path)
        # Copies, since safetensors refuses tensors that share memory.
        tensors = {name: t.detach().to("cpu", copy=True).contiguous() for name, t in tensors.items()}
        digest = _checksum(text, tensors)
        header = {"kind": self.kind, "format_version": str(self.version), "description": text, "sha256": digest}
        with sole_writer(path):
            if path.exists() and (path.stat().st_size or not path.is_file()):
                found = self.header(path, "save under another name, or delete it first")
                if seen not in (None, found.get("sha256")):
                    raise ValueError(f"another {self.kind} was saved to {path} meanwhile; save under another name")
            with staged_file(path, self.private) as staged:
                try:
                    save_file(tensors, staged, header)
                except SafetensorError as error:
                    raise OSError(error) from error
        return digest

    def header(self, path: Path, remedy: str = "") -> dict[str, str]:
        if not path.is_file():
            raise FileNotFoundError(
                f"no such file: {path}; {remedy or f'pass the place where a {self.kind} was saved'}"
            )
        try:
            with safe_open(path, "pt") as file:
                header = file.metadata() or {}
            version = int(header["format_version"])
        except (SafetensorError, KeyError, ValueError) as error:
            raise ValueError(f"{path} is damaged, or is no saved {self.kind}; {remedy or self.remedy}") from error
        if (kind := header.get("kind", "forecaster")) != self.kind:  # only forecasters were saved without a kind
            raise ValueError(f"{path} is no saved {self.kind}, but a {kind}; choose another file")
        check_format(version, self.version, str(path))
        return header

    def read(self, path: Path) -> tuple[Description, dict[str, Tensor]]:
        self.header(path)
        with safe_open(path, "pt") as file:  # both parts from one opening, as a writer may replace the file
            header, tensors = file.metadata(), {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        if header.get("sha256") != _checksum(text := header.get("description", ""), tensors):
            raise ValueError(f"{path} is damaged: its checksum does not match; {self.remedy}")
        return json.loads(text), tensors


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{str(tensor.dtype).removeprefix('torch.')}{tuple(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
