"""Hold the backends to the reference on this machine, and time them."""

import math
import os
import platform
import statistics
import time
from collections.abc import Iterator
from importlib import metadata
from typing import NamedTuple

import torch
from torch import Tensor

import kla
from kla.ops.dispatch import auto_backend, run_scan
from kla.ops.inputs import DEFAULT, Inputs, Options
from kla.ops.runtime import samples
from kla.ops.runtime.triton.check import OUTPUTS
from kla.ops.runtime.triton.launch import TritonUnavailableError, interpreting, missing_tools

# The default layers of width 256. The length ends inside a chunk, and is enough for a GPU to split it.
SIZES = {"diagonal": {"B": 2, "T": 300, "M": 256, "S": 16}, "full": {"B": 2, "T": 300, "H": 8, "S": 32, "D": 32}}
INTERPRETED_SIZES = {"B": 1, "T": 20, "M": 4, "S": 4, "H": 1, "D": 4}
TOLERANCE = {torch.float32: 2e-4, torch.bfloat16: 2e-2}  # of the largest expected value in each tensor
BFLOAT16_PRODUCTS = {torch.bfloat16: 5e-2}  # the other backends round only their results
TIMING_SECONDS = 0.3


class Finding(NamedTuple):
    covariance: str
    backend: str
    status: str  # "ok", "unavailable" or "FAILED"
    detail: str
    seconds: float | None = None  # for each token, forward and backward


def versions() -> dict[str, str]:
    found = {"kla": kla.__version__, "python": platform.python_version(), "torch": str(torch.__version__)}
    # By module, because ROCm builds of torch install Triton under another name.
    installed = metadata.packages_distributions()
    for name in ("numba", "triton", "transformers", "lightning"):
        found[name] = metadata.version(installed[name][0]) if name in installed else "not installed"
    return found


def devices(name: str | None = None) -> list[torch.device]:
    """The CPU and every GPU, or only those of them that `name` stands for."""
    found = ["cpu", *(f"cuda:{i}" for i in range(torch.cuda.device_count())), *["mps"] * torch.mps.is_available()]
    chosen = [torch.device(device) for device in found if name in (None, device, device.partition(":")[0])]
    if not chosen:
        raise ValueError(f"torch {torch.__version__} sees no device {name!r}; choose from {', '.join(found)}")
    return chosen


def describe(device: torch.device) -> str:
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        architecture = gpu.gcnArchName if torch.version.hip else f"sm_{gpu.major}{gpu.minor}"
        return f"{gpu.name}, {architecture}, {gpu.total_memory / 2**30:.0f} GiB"
    threads = f", {torch.get_num_threads()} of {os.cpu_count()} threads" if device.type == "cpu" else ""
    return f"{platform.system()} {platform.machine()}{threads}"


def backends(device: torch.device) -> list[str]:
    if device.type == "cpu":
        return ["torch", "cpu", *["triton"] * interpreting()]
    return ["torch", *["triton"] * (device.type == "cuda")]


def missing(device: torch.device) -> list[str]:
    """What this machine lacks to build the kernels for a device."""
    return missing_tools() if device.type == "cuda" else []


def auto_choice(device: torch.device, findings: list[Finding]) -> str:
    """What `auto` runs for float32 and half precision, given the findings for one scan."""
    choice = auto_backend(device, torch.float32)
    return "torch" if any(f.backend == choice and f.status == "unavailable" for f in findings) else choice


def examine(covariance: str, device: torch.device) -> Iterator[Finding]:
    """Check and time each backend of one scan."""
    for backend in backends(device):
        try:
            yield _examine(covariance, backend, device)
        except TritonUnavailableError as error:
            yield Finding(covariance, backend, "unavailable", str(error))
        except Exception as error:  # whatever stops one backend is a finding, and the others still get their turn
            yield Finding(covariance, backend, "FAILED", f"{type(error).__name__}: {error}")


def _examine(covariance: str, backend: str, device: torch.device) -> Finding:
    interpreted = backend == "triton" and interpreting()
    found, worst = cases(covariance, INTERPRETED_SIZES if interpreted else SIZES[covariance], backend), 0.0
    tolerances = TOLERANCE | (BFLOAT16_PRODUCTS if (covariance, backend) == ("full", "triton") else {})
    for case, (x, options) in found.items():
        expected = run(covariance, "reference", samples.cast(x, torch.float64), options, torch.device("cpu"))
        for name, result in run(covariance, backend, x, options, device).items():
            error = float((result.cpu().double() - expected[name]).abs().max() / expected[name].abs().max())
            if not error <= tolerances[x.v.dtype]:  # NaN too
                return Finding(covariance, backend, "FAILED", f"{name} is off by {error:.1e} ({case})")
            worst = max(worst, error if x.v.dtype == torch.float32 else 0)
    if interpreted:
        return Finding(covariance, backend, "ok", f"error {worst:.0e}, interpreted")
    seconds = _time(covariance, backend, *found["plain call"], device)
    return Finding(covariance, backend, "ok", f"error {worst:.0e}", seconds)


def cases(covariance: str, sizes: dict[str, int], backend: str) -> dict[str, tuple[Inputs, Options]]:
    """Between them, these reach every Triton kernel, in each of its builds."""

    def plain(sizes: dict[str, int], *halved: str) -> Inputs:
        x = samples.sample(covariance, sizes | {"Q": sizes.get("H", 1)})
        x = x._replace(v=x.v.nan_to_num(), dt=None, mask=None, reset=None)
        return x._replace(**{name: getattr(x, name).bfloat16() for name in halved})

    grouped = sizes | {"Q": 2 * sizes.get("H", 1)}
    found = {
        "plain call": (plain(sizes), DEFAULT),
        "every option": (samples.sample(covariance, grouped), DEFAULT),
        "one token": (samples.sample(covariance, grouped | {"T": 1}), DEFAULT),
        "bfloat16": (plain(sizes, "v", "precision"), DEFAULT),
    }
    if backend == "triton":  # wider heads are multiplied in other blocks
        wide = plain(sizes | {"B": 2, "S": max(16, 2 * sizes["S"]), "D": 2 * sizes.get("D", 1)}, "q", "k", "v")
        found["as a layer calls it"] = wide, Options(with_var=False, unit=True)
        if covariance == "full":
            found["precise readings"] = samples.with_hard_heads(plain(sizes | {"B": 2})), DEFAULT
            found["repeated keys"] = samples.with_hard_heads(wide), Options(with_var=False, unit=True)
    return found


def _leaves(x: Inputs, device: torch.device) -> tuple[Inputs, dict[str, Tensor]]:
    """x on the device, and those of its tensors that take a gradient. Decoding takes none, to reach its own kernel."""
    moved = {name: t.to(device).detach() for name, t in x._asdict().items() if t is not None}
    floats = {name: t.requires_grad_() for name, t in moved.items() if t.is_floating_point() and x.v.shape[1] > 1}
    return x._replace(**moved), floats


def run(covariance: str, backend: str, x: Inputs, options: Options, device: torch.device) -> dict[str, Tensor]:
    """The outputs, and the gradients of a fixed random sum of them."""
    x, leaves = _leaves(x, device)
    outputs = zip(OUTPUTS, run_scan(covariance, x, backend, options), strict=True)
    found = {name: t for name, t in outputs if name != "var" or options.with_var}
    if leaves:
        gradients = torch.autograd.grad([*found.values()], [*leaves.values()], samples.weights(found.values()))
        found |= {f"the gradient of {name}": gradient for name, gradient in zip(leaves, gradients, strict=True)}
    return {name: t.detach() for name, t in found.items()}


def _time(covariance: str, backend: str, x: Inputs, options: Options, device: torch.device) -> float:
    """The median over a few passes. They use every output, as `run` does, so that nothing more is compiled."""
    (x, leaves), times = _leaves(x, device), list[float]()
    while len(times) < 4 or sum(times[1:]) < TIMING_SECONDS:
        start = time.perf_counter()
        outputs = run_scan(covariance, x, backend, options)
        torch.autograd.grad(outputs, [*leaves.values()], outputs)[0].flatten()[0].item()  # waits for the device
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:]) / math.prod(x.v.shape[:2])
