"""Time the scans and layers against their peers, in float32, forward and backward unless it says otherwise.

Contenders take turns within one run, and each is given by its median. The Mamba cases need `pip install ".[bench]"`.
"""

import argparse
import multiprocessing
import sys
from collections.abc import Callable
from itertools import product
from typing import Any

import contenders as c
import torch
from contenders import Work
from timing import race, timed
from torch.nn import MultiheadAttention

from kla import KalmanMultiheadAttention

SHAPES = (4, 512), (1, 4096), (1, 16_384)


def compare(title: str, tokens: int, ours: dict[str, Work], peers: dict[str, Work]) -> dict[str, float]:
    """Print each of ours against the fastest peer, and return the seconds of all."""
    times = dict(zip([*ours, *peers], race(*ours.values(), *peers.values()), strict=True))
    best = min(peers, key=times.__getitem__)
    for name, seconds in times.items():
        ratio = f"  {times[best] / seconds:6.2f}× the speed of {best}" if name in ours else ""
        print(f"{title:16} {name:40} {1e6 * seconds / tokens:8.2f} µs a token{ratio}", flush=True)
    return times


def scan() -> None:
    for B, T in SHAPES[::2]:
        ours = {"scan": c.scan(B, T), "scan, gradient of the mean alone": c.scan(B, T, outputs=1)}
        compare(f"B={B} T={T}", B * T, ours, {"sdpa": c.sdpa(B, T)})


def _layers(B: int, T: int) -> dict[str, float]:
    ours = {name: c.layer(name, B, T) for name in ("diagonal", "full")}
    return compare(f"B={B} T={T}", B * T, ours, {"softmax": c.layer("softmax", B, T)})


def layer() -> None:
    for B, T in SHAPES:
        _layers(B, T)


def _against_multihead(width: int, heads: int, shapes: list[tuple[int, int]]) -> None:
    for causal, (B, T) in product((True, False), shapes):
        ours, peer = (
            c.multihead(kind, width, heads, B, T, causal) for kind in (KalmanMultiheadAttention, MultiheadAttention)
        )
        name = f"drop-in, {'causal' if causal else 'unmasked'}, {heads} heads of {width // heads}"
        compare(f"B={B} T={T}", B * T, {name: ours}, {"nn.MultiheadAttention": peer})


def drop_in() -> None:
    _against_multihead(256, 4, [(16, 128), (4, 512), (1, 2048)])


def wide_heads() -> None:
    _against_multihead(200, 2, [(20, 35), (4, 512), (1, 2048)])
    _against_multihead(256, 2, [(4, 512), (1, 2048)])


def delta() -> None:
    peer = "transformers' Gated DeltaNet"
    compare("B=4 T=512", 2048, {"full": c.layer("full", 4, 512)}, {peer: c.layer(peer, 4, 512)})


def generate() -> None:
    ours = {name: c.generation(name, 128) for name in ("diagonal", "full")}
    compare("generate", 128, ours, {"softmax": c.generation("softmax", 128)})


@torch.no_grad()
def large() -> None:
    model = c.large_model()
    compare("decode", 1, {"full, 135M parameters": c.decoded_token(model)}, c.reading_weights(model))


def mamba() -> None:
    peers = {name: c.layer(name, 4, 512) for name in c.LAYERS if "mamba" in name.lower()}
    compare("B=4 T=512", 2048, {"diagonal": c.layer("diagonal", 4, 512)}, peers)


def floor() -> None:
    compare("B=4 T=512", 2048, {"diagonal": c.layer("diagonal", 4, 512)}, {"its floor": c.floor(4, 512)})


@torch.inference_mode()
def step() -> None:
    ours = {name: c.step(name) for name in ("diagonal", "full")}
    compare("decode", 1, ours, {"transformers' Mamba": c.mamba_step()})
    compare("decode", 1, ours, {"softmax, 16,384 cached": c.softmax_step(16_384)})


def train() -> None:
    ours = {name: c.training_step(name) for name in ("diagonal", "full")}
    compare("training step", 12 * 64, ours, {"softmax": c.training_step("softmax")})


def packed() -> None:
    ours = {f"softmax mixer, {count} documents": c.softmax_mixer(8192, count) for count in (2, 16, 512)}
    compare("B=1 T=8192", 8192, ours, {"one document": c.softmax_mixer(8192, 1)})


def threads() -> None:
    def using(count: int, work: Work) -> Work:
        return lambda: (torch.set_num_threads(count), work())

    before = torch.get_num_threads()
    for B, T in SHAPES[:2]:
        work = c.scan(B, T)
        compare(f"B={B} T={T}", B * T, {"scan, 2 threads": using(2, work)}, {"1 thread": using(1, work)})
    torch.set_num_threads(before)


def denormals() -> None:
    compare("B=4 T=512", 2048, {"scan that fades to zero": c.fading_scan(4, 512)}, {"scan": c.scan(4, 512)})


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(
        1, set_up, (torch.get_default_device(), torch.get_num_threads())
    ) as pool:
        return pool.apply(function, args)


def on_gpu() -> bool:
    return torch.get_default_device().type == "cuda"


def peak_bytes() -> int:
    if on_gpu():
        return torch.cuda.max_memory_allocated()
    if sys.platform == "linux":  # getrusage would count the parent's peak
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def cost(name: str, T: int, repeat: bool = True) -> tuple[float, int]:
    """Seconds and peak bytes of one sequence, with its inputs, outputs and their gradients."""
    build = c.scan if name == "scan" else lambda B, T: c.layer(name, B, T)
    build(1, 64)()
    before = peak_bytes()
    work = build(1, T)
    first = timed(work, 1)
    peak = peak_bytes() - before
    return first if first > 2 or not repeat else race(work)[0], peak


def memory() -> None:
    for T in (16_000, 160_000):
        seconds, peak = in_new_process(cost, "scan", T)
        ratio = peak / (4 * T * (4 * c.WIDTH + 2 * c.SLOTS))
        print(
            f"scan at T={T}: {1e6 * seconds / T:.2f} µs a token, {peak / 1e6:.0f} MB, {ratio:.2f}× inputs and outputs"
        )
        seconds, peak = in_new_process(cost, "full", T)
        print(f"full layer at T={T}: {1e6 * seconds / T:.2f} µs a token, {peak / 1e6:.0f} MB")


def first_call() -> float:
    return timed(lambda: c.layer("diagonal", 4, 512)(), 1)


def start() -> None:
    first_call()
    print(f"first forward and backward pass in a new process, kernels cached: {in_new_process(first_call):.2f} s")


def plot(path: str) -> None:
    """It prints the times that it draws, so that a table can come from the same run."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    figure, lengths = Figure(figsize=(9, 3.4), layout="constrained"), [1024, 4096, 16_384]
    time_axes, memory_axes = figure.subplots(1, 2)
    _layers(*SHAPES[0])
    times = [_layers(1, T) for T in lengths]
    for name, label in (("softmax", "softmax"), ("full", "KLA, full"), ("diagonal", "KLA, diagonal")):
        if name != "softmax":
            label += f": {times[-1]['softmax'] / times[-1][name]:.1f}× as fast at {lengths[-1]:,}"
        time_axes.loglog(lengths, [1e3 * seconds[name] for seconds in times], "o-", label=label)
        memory_axes.loglog(lengths, [in_new_process(cost, name, T, False)[1] / 1e6 for T in lengths], "o-")
    for axes, label in ((time_axes, "time (ms)"), (memory_axes, "peak memory (MB)")):
        axes.set_xticks(lengths, [f"{T:,}" for T in lengths])
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.minorticks_off()
        axes.set(xlabel="tokens", ylabel=label)
        axes.grid(alpha=0.3)
    time_axes.legend(fontsize="small")
    where = torch.cuda.get_device_name() if on_gpu() else f"{torch.get_num_threads()} CPU threads"
    figure.suptitle(f"One layer of width {c.WIDTH}, forward and backward, on {where}")
    figure.savefig(path, dpi=110)


def set_up(device: torch.device | str, thread_count: int) -> None:
    if torch.device(device).type != "cpu":  # a default device slows every call, even when it is the CPU
        torch.set_default_device(device)
    torch.set_num_threads(thread_count)
    torch.manual_seed(0)


def main() -> None:
    functions = scan, layer, drop_in, wide_heads, delta, mamba, floor, step, train, generate, large, packed, threads
    cases = {f.__name__.replace("_", "-"): f for f in (*functions, denormals, memory, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(cases)} (default: all)")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--plot", metavar="PNG", help="plot time and memory against length instead")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(cases):
        parser.error(f"no case {unknown.pop()}; choose from {', '.join(cases)}")
    if args.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch finds no GPU here; leave out --device")
    set_up(args.device, args.threads)
    race(c.sdpa(4, 512))  # a new process's threads take a moment to spread over the cores
    if args.plot:
        plot(args.plot)
    for name in args.cases or ([] if args.plot else cases):
        try:
            cases[name]()
        except ModuleNotFoundError as error:
            print(f"{name}: skipped, as {error.name} is not installed", file=sys.stderr)


if __name__ == "__main__":
    main()
