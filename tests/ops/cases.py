"""Random scan inputs, and a way to hold any backend to the float64 reference."""

from dataclasses import dataclass
from importlib.util import find_spec

import pytest
import torch
import torch.nn.functional as F

from kla import Belief
from kla.ops import diagonal_scan, full_scan

SCANS = {"diagonal": diagonal_scan, "full": full_scan}
PER_TOKEN = ("q", "k", "v", "precision", "dt", "attention_mask", "reset")


@dataclass(frozen=True)
class Scan:
    """One covariance on one backend. Inputs are a dict of CPU tensors, with the state as `mean` and `cov`."""

    covariance: str
    backend: str

    @property
    def length(self):
        """Enough tokens for at least three chunks. The Triton interpreter is slow."""
        lengths = {"torch": 530, "triton": 20} if self.covariance == "diagonal" else {"torch": 140, "triton": 70}
        return lengths.get(self.backend, 75)

    @property
    def device(self):
        return "cuda" if self.backend == "triton" and torch.cuda.is_available() else "cpu"

    def inputs(self, *extras, B=2, T=None, M=5, S=3, H=None, dtype=torch.float32):
        """`extras` names any of state, dt, dt_channels, mask, reset and missing. M is D for the full scan."""
        T, diagonal = self.length if T is None else T, self.covariance == "diagonal"
        H = H or (1 if self.backend == "triton" else 2)  # tests/ops/triton has the longer and wider cases
        tokens = (B, T) if diagonal else (B, T, H)
        x = {name: F.normalize(torch.randn(*tokens, S), dim=-1) for name in "qk"}
        x["v"] = torch.randn(*tokens, M)
        x["precision"] = torch.randn(B, T, M if diagonal else H).exp()
        dynamics = (M, S) if diagonal else tokens
        x["log_decay"], x["process_var"] = -(torch.rand(dynamics) * 6 - 6).exp(), torch.rand(dynamics) * 0.3
        if "state" in extras and diagonal:
            x["mean"], x["cov"] = torch.randn(B, M, S), torch.rand(B, M, S) + 0.1
        elif "state" in extras:
            root = torch.randn(B, H, S, S + 2) / S**0.5
            x["mean"], x["cov"] = torch.randn(B, H, S, M), root @ root.mT
        if diagonal and ("dt" in extras or "dt_channels" in extras):
            x["dt"] = torch.rand((B, T) if "dt" in extras else (B, T, M)) * 3
        if "mask" in extras:
            x["attention_mask"] = torch.rand(B, T) < 0.7
        if "reset" in extras:
            x["reset"] = torch.rand(B, T) < 0.1
        if "missing" in extras:
            missing = torch.rand(x["precision"].shape) < 0.3
            x["precision"][missing], x["v"][missing] = 0, torch.nan
        return cast(x, dtype)

    def __call__(self, x):
        """The four outputs, on the CPU."""
        x = {name: t.to(self.device) for name, t in x.items()}
        state = Belief(x.pop("mean"), x.pop("cov")) if "mean" in x else None
        out = SCANS[self.covariance](**x, state=state, backend=self.backend)
        return [t.cpu() for t in (out.mean, out.var, *out.state)]

    def tokens(self, x, index, rows=slice(None)):
        """The inputs of some tokens of some rows."""
        timed = PER_TOKEN + (("log_decay", "process_var") if self.covariance == "full" else ())
        x = {name: t[rows] if name in (*timed, "mean", "cov") else t for name, t in x.items()}
        return {name: t[:, index] if name in timed else t for name, t in x.items()}

    def check(self, x, tolerance=2e-4):
        """Values and gradients must be those of the reference in float64."""
        expected = differentiate(Scan(self.covariance, "reference"), cast(x, torch.float64))
        assert_same(differentiate(self, x), expected, tolerance)


def cast(x, dtype):
    return {name: t.to(dtype) if t.is_floating_point() else t for name, t in x.items()}


def differentiate(function, x):
    """The outputs of `function(x)`, and the gradients of a fixed random sum of them."""
    x = {name: t.detach().requires_grad_(t.is_floating_point()) for name, t in x.items()}
    outputs, generator = function(x), torch.Generator().manual_seed(1)
    sum((t * torch.randn(t.shape, generator=generator).bfloat16().to(t.dtype)).sum() for t in outputs).backward()
    found = {f"output {i}": t.detach() for i, t in enumerate(outputs)}
    return found | {f"gradient of {name}": t.grad for name, t in x.items() if t.requires_grad}


def assert_same(found, expected, tolerance=2e-4):
    """Errors count against the largest expected value of each tensor."""
    assert found.keys() == expected.keys()
    for name, wanted in expected.items():
        assert found[name].shape == wanted.shape, name
        if wanted.numel():
            error = (found[name].double() - wanted).abs().max()
            assert error <= tolerance * max(wanted.abs().max(), 1e-3), f"{name} is off by {error:.2e}"


def scans(*backends):
    """Parametrise `scan` over both covariances and these backends."""
    no_triton = pytest.mark.skipif(find_spec("triton") is None, reason="Triton is not installed")
    cases = [
        pytest.param(Scan(c, b), id=f"{c}-{b}", marks=[no_triton] * (b == "triton")) for c in SCANS for b in backends
    ]
    return pytest.mark.parametrize("scan", cases)


every_backend = scans("reference", "torch", "cpu", "triton")
fast_backends = scans("torch", "cpu", "triton")
