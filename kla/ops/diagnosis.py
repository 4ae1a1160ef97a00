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
import torch.nn.functional as F
from torch import Tensor

import kla
from kla.belief import Belief
from kla.ops.dispatch import auto_backend, run_scan
from kla.ops.inputs import LAYOUTS, Options, check_inputs
from kla.ops.triton.launch import TritonUnavailableError, interpreting, missing_tools

# The default layers of width 256. The length ends inside a chunk, and is enough for a GPU to split it.
SIZES = {"diagonal": {"B": 2, "T": 300, "M": 256, "S": 16}, "full": {"B": 2, "T": 300, "H": 8, "S": 32, "D": 32}}
INTERPRETED_SIZES = {"B": 1, "T": 10, "M": 4, "S": 4, "H": 1, "D": 4}
TOLERANCE = {torch.float32: 2e-4, torch.bfloat16: 2e-2}  # of the largest expected value in each tensor
TIMING_SECONDS = 0.3
LAYER = "as a layer calls it"

Tensors = dict[str, Tensor]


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
    cases, worst = _cases(covariance, INTERPRETED_SIZES if interpreted else SIZES[covariance], backend), 0.0
    for case, x in cases.items():
        dtype, gradients = x["v"].dtype, x["v"].shape[1] > 1  # decoding has its own kernel
        exact = {name: t.double() if t.is_floating_point() else t for name, t in x.items()}
        options = Options(with_var=False, unit=covariance == "full") if case == LAYER else Options()
        expected = _run(covariance, "reference", exact, gradients, options)
        for name, found in _run(covariance, backend, _to(x, device), gradients, options).items():
            error = float((found.cpu().double() - expected[name]).abs().max() / expected[name].abs().max())
            if not error <= TOLERANCE[dtype]:  # NaN too
                return Finding(covariance, backend, "FAILED", f"{name} is off by {error:.1e} ({case})")
            worst = max(worst, error if dtype == torch.float32 else 0)
    if interpreted:
        return Finding(covariance, backend, "ok", f"error {worst:.0e}, interpreted")
    seconds = _time(covariance, backend, _to(cases["plain call"], device))
    return Finding(covariance, backend, "ok", f"error {worst:.0e}", seconds)


def _to(x: Tensors, device: torch.device) -> Tensors:
    return {name: t.to(device) for name, t in x.items()}


def _cases(covariance: str, sizes: dict[str, int], backend: str) -> dict[str, Tensors]:
    """Between them, these reach every Triton kernel."""
    plain = _inputs(covariance, sizes, options=False)
    cases = {
        "plain call": plain,
        "every option": _inputs(covariance, sizes, options=True),
        "one token": _inputs(covariance, sizes | {"T": 1}, options=True),
        "bfloat16": plain | {name: plain[name].bfloat16() for name in ("v", "precision")},
    }
    if backend == "triton":  # wider heads are multiplied in other blocks, and the full scan has a float64 path
        wide = sizes | {axis: 2 * sizes[axis] for axis in "SD" if axis in sizes}
        x = _inputs(covariance, wide, options=False)
        cases[LAYER] = x | {name: x[name].bfloat16() for name in "qkv"}
        if covariance == "full":
            cases["precise readings"] = plain | {"precision": plain["precision"] * 1e4}
    return cases


def _inputs(covariance: str, sizes: dict[str, int], options: bool) -> Tensors:
    layout, generator = LAYOUTS[covariance], torch.Generator().manual_seed(0)

    def uniform(axes: str, low: float, high: float) -> Tensor:
        return torch.empty([sizes[axis] for axis in axes]).uniform_(low, high, generator=generator)

    x = {name: F.normalize(uniform(layout["q"], -1, 1), dim=-1) for name in "qk"}
    x |= {"v": uniform(layout["v"], -2, 2), "precision": uniform(layout["precision"], -2, 2).exp()}
    x["log_decay"] = -uniform(layout["dynamics"], -6, 0).exp()
    x["process_var"] = uniform(layout["dynamics"], 0, 0.3)
    if options:
        t = torch.arange(sizes["T"]).expand(sizes["B"], -1)
        x |= {"attention_mask": t % 7 != 3, "reset": t == sizes["T"] // 2 + 1}
        x["precision"][:, 2::5], x["v"][:, 2::5] = 0, torch.nan
        x["mean"], root = uniform(layout["mean"], -1, 1), uniform(layout["cov"], -1, 1)
        x["cov"] = root * root if covariance == "diagonal" else root @ root.mT / sizes["S"]
        if covariance == "diagonal":
            x["dt"] = uniform("BTM", 0, 3)
        else:  # two query heads for each belief
            x["q"] = torch.cat([x["q"], x["q"].flip(-1)], 2)
    return x


def _scan(covariance: str, backend: str, x: Tensors, options: Options) -> Tensors:
    tensors = x["q"], x["k"], x["v"], x["precision"], x["log_decay"], x["process_var"]
    state = Belief(x["mean"], x["cov"]) if "mean" in x else None
    inputs = check_inputs(covariance, tensors, state, x.get("dt"), x.get("attention_mask"), x.get("reset"))
    found = zip(("mean", "var", "state.mean", "state.cov"), run_scan(covariance, inputs, backend, options), strict=True)
    return {name: t for name, t in found if name != "var" or options.with_var}


def _leaves(x: Tensors) -> Tensors:
    return {name: t.detach().requires_grad_() for name, t in x.items() if t.is_floating_point()}


def _run(covariance: str, backend: str, x: Tensors, gradients: bool, options: Options) -> Tensors:
    """The outputs, and the gradients of a fixed random sum of them."""
    if not gradients:
        return _scan(covariance, backend, x, options)
    leaves, generator = _leaves(x), torch.Generator().manual_seed(1)
    out = _scan(covariance, backend, x | leaves, options)
    weights = [torch.randn(t.shape, generator=generator).bfloat16().to(t) for t in out.values()]
    found = torch.autograd.grad(list(out.values()), list(leaves.values()), weights)
    named = {f"the gradient of {name}": gradient for name, gradient in zip(leaves, found, strict=True)}
    return {name: t.detach() for name, t in out.items()} | named


def _time(covariance: str, backend: str, x: Tensors) -> float:
    """The median over a few passes, after one that may compile."""
    leaves, times = _leaves(x), list[float]()
    while len(times) < 4 or sum(times[1:]) < TIMING_SECONDS:
        start = time.perf_counter()
        mean = _scan(covariance, backend, leaves, Options())["mean"]
        gradients = torch.autograd.grad(mean, list(leaves.values()), x["v"])
        gradients[0].flatten()[0].item()  # waits for the device
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:]) / math.prod(x["v"].shape[:2])
