"""Print the Markdown tables of times in the report of `scripts/gpu.sh`. With no GPU, the sizes are toys.

The peers are `flash-linear-attention` and `mamba-ssm`, if they are installed.
"""

import argparse
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import contenders as c
import torch
import torch.nn.functional as F
from timing import race
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils._pytree import tree_leaves, tree_map

import kla
from kla.ops.dispatch import run_scan
from kla.ops.inputs import Inputs, Options, check_inputs
from kla.ops.runtime import diagnosis


class Shape(NamedTuple):
    B: int
    T: int
    H: int
    D: int


class Sizes(NamedTuple):
    lengths: list[Shape]
    widths: list[Shape]  # other heads, for the scans that have heads
    cached: int  # the tokens that softmax holds while it decodes
    generated: int
    turn: float  # in seconds


REAL = Sizes(
    lengths=[Shape(max(1, 16_384 // T), T, 12, 64) for T in (1024, 2048, 4096, 16_384, 65_536)],
    widths=[Shape(8, 2048, 24, 32), Shape(8, 2048, 6, 128)],
    cached=16_384,
    generated=64,
    turn=0.05,
)
TOY = Sizes([Shape(2, 16, 2, 16), Shape(1, 80, 2, 16)], [Shape(2, 16, 4, 8)], cached=80, generated=2, turn=0.001)
PEERS = "fla", "mamba_ssm"

ON_GPU = torch.cuda.is_available()
DEVICE = torch.device("cuda" if ON_GPU else "cpu")  # the default only while inputs are made, as that slows every call
SIZES = REAL if ON_GPU else TOY
KERNELS = "triton" if ON_GPU else "cpu"  # by name, since `auto` would let the torch backend stand in for them

Case = tuple[Callable[..., Tensor], Sequence[Tensor]]  # a function or a module, and its inputs
Cell = Callable[[], Iterator[str]]  # it yields each figure as soon as that is known


def normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.bfloat16)


def scan(covariance: str, backend: str, B: int, T: int, H: int, D: int) -> Case:
    """As the layers call it. The diagonal scan has H × D channels."""
    options = Options(with_var=False, unit=True)

    def run(*tensors: Tensor) -> Tensor:
        return run_scan(covariance, check_inputs(covariance, tensors, None, None, None, None), backend, options)[0]

    if covariance == "full":
        tokens = [*(normal(B, T, H, D) for _ in "qkv"), torch.rand(B, T, H) + 0.5]
    else:
        q, k = F.normalize(torch.randn(2, B, T, c.SLOTS), dim=-1)
        tokens = [q, k, normal(B, T, H * D), normal(B, T, H * D).sigmoid()]
    log_decay = -0.001 - 0.1 * torch.rand((B, T, H) if covariance == "full" else (H * D, c.SLOTS))
    return run, [*tokens, log_decay, -(2 * log_decay).expm1()]


def attention(B: int, T: int, H: int, D: int) -> Case:
    return partial(F.scaled_dot_product_attention, is_causal=True), [normal(B, H, T, D) for _ in "qkv"]


def gated_delta_rule(B: int, T: int, H: int, D: int) -> Case:
    from fla.ops.gated_delta_rule import chunk_gated_delta_rule

    def run(q: Tensor, k: Tensor, v: Tensor, g: Tensor, beta: Tensor) -> Tensor:
        return chunk_gated_delta_rule(q, k, v, g=g, beta=beta, use_qk_l2norm_in_kernel=True)[0]

    return run, [*(normal(B, T, H, D) for _ in "qkv"), -0.1 * torch.rand(B, T, H), normal(B, T, H).sigmoid()]


def mamba(B: int, T: int, H: int, D: int) -> Case:
    from mamba_ssm.ops.selective_scan_interface import selective_scan_fn

    tokens = normal(B, H * D, T), normal(B, H * D, T).sigmoid()
    return selective_scan_fn, [*tokens, -torch.rand(H * D, c.SLOTS), normal(B, c.SLOTS, T), normal(B, c.SLOTS, T)]


def mamba_2(B: int, T: int, H: int, D: int) -> Case:
    from mamba_ssm.ops.triton.ssd_combined import mamba_chunk_scan_combined

    inputs = normal(B, T, H, D), normal(B, T, H).sigmoid(), -torch.rand(H), normal(B, T, 1, D), normal(B, T, 1, D)
    return partial(mamba_chunk_scan_combined, chunk_size=256), inputs


def kalman(covariance: str, width: int, heads: int) -> kla.KalmanLinearAttention:
    return kla.KalmanLinearAttention(width, covariance=covariance, num_heads=heads, backend=KERNELS)


def gated_delta_net(width: int, heads: int) -> nn.Module:
    from fla.layers import GatedDeltaNet

    module = GatedDeltaNet(width, expand_v=1, head_dim=width // heads, num_heads=heads)
    module.register_forward_hook(lambda _module, _inputs, outputs: outputs[0])
    return module


def layer(make: Callable[[int, int], nn.Module], B: int, T: int, H: int, D: int) -> Case:
    return make(H * D, H).bfloat16(), [normal(B, T, H * D)]


def milliseconds(work: c.Work, tokens: int = 1) -> str:
    (seconds,) = race(work, seconds=4 * SIZES.turn, turn=SIZES.turn)
    return f"{1e3 * seconds / tokens:.3f}"


def passes(case: Callable[..., Case], shape: Shape) -> Iterator[str]:
    """The forward pass comes first, because a peer may refuse only the backward pass."""
    with DEVICE:
        function, inputs = case(*shape)
    with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
        with torch.no_grad():
            forward = milliseconds(lambda: function(*inputs))
        yield forward
        inputs = [t.detach().requires_grad_() for t in inputs]
        weights = function.parameters() if isinstance(function, nn.Module) else ()
        both = c.differentiated(lambda: [function(*inputs)], [*inputs, *weights])
        yield milliseconds(both)
        if ON_GPU:  # after the timing, so that a tuner's buffers do not count
            torch.cuda.reset_peak_memory_stats()
            before = torch.cuda.memory_allocated()
            both()
            yield f"{(torch.cuda.max_memory_allocated() - before) / 1e6:,.0f}"
        if not all(gradient.isfinite().all() for gradient in tree_leaves(both())):
            raise ArithmeticError("a gradient is not finite")


def layer_step(mixer: str) -> tuple[Callable[[], Tensor], list[Tensor]]:
    """A step that writes the new state over the old one, as a CUDA graph needs, and the tensors of that state."""
    *_, H, D = SIZES.lengths[0]
    with DEVICE:
        if mixer == "softmax":
            return c.softmax_step(SIZES.cached, H * D, H, torch.bfloat16), []
        module, x = kalman(mixer, H * D, H).bfloat16(), normal(1, H * D)
    state = tree_map(torch.clone, module.step(x).state)
    kept = tree_leaves(state)

    def step() -> Tensor:
        out = module.step(x, state)
        for old, new in zip(kept, tree_leaves(out.state), strict=True):
            old.copy_(new)
        return out.mean

    return step, kept


def captured(step: Callable[[], Tensor], state: list[Tensor]) -> c.Work:
    """The replay of a CUDA graph, once it has given what a plain step gives from the same state."""
    start, graph, side = [t.clone() for t in state], torch.cuda.CUDAGraph(), torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):  # cuBLAS must have met the stream before the capture
        expected = [t.clone() for t in (step(), *state)]
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph, stream=side):
        out = step()
    for tensor, first in zip(state, start, strict=True):
        tensor.copy_(first)
    graph.replay()
    torch.testing.assert_close([out, *state], expected)
    return graph.replay


@torch.no_grad()
def decoded(mixer: str) -> Iterator[str]:
    yield milliseconds(layer_step(mixer)[0])
    if ON_GPU:
        step, state = layer_step(mixer)  # a new one, whose state still changes; it must outlive the graph
        yield milliseconds(captured(step, state))


def generated(mixer: str) -> Iterator[str]:
    with DEVICE:
        work = c.generation(mixer, SIZES.generated)
    yield milliseconds(work, SIZES.generated)


class Table(NamedTuple):
    caption: str
    columns: list[str]
    rows: dict[str, list[Cell]]


def tables() -> dict[str, Table]:
    def row(case: Callable[..., Case], widths: bool = False) -> list[Cell]:
        return [partial(passes, case, shape) for shape in SIZES.lengths + SIZES.widths * widths]

    caption = (
        "In bfloat16, for batch × tokens × heads × width. A cell has the milliseconds forward / forward and backward"
        f"{' / the peak MB beyond the inputs and weights' * ON_GPU}."
    )
    lengths, widths = ([" × ".join(f"{n:,}" for n in shape) for shape in shapes] for shapes in SIZES[:2])
    scans = {
        "kla full": row(partial(scan, "full", KERNELS), widths=True),
        "kla diagonal": row(partial(scan, "diagonal", KERNELS)),
        "flash attention": row(attention, widths=True),
    }
    layers = {
        "kla full": row(partial(layer, partial(kalman, "full"))),
        "kla diagonal": row(partial(layer, partial(kalman, "diagonal"))),
        "flash attention": row(partial(layer, c.Softmax)),
    }
    peers = {
        "fla's gated delta rule": row(gated_delta_rule),
        "fla's whole layer": row(partial(layer, gated_delta_net)),
        "Mamba's scan": row(mamba),
        "Mamba-2's scan": row(mamba_2),
        "kla's full scan on the torch backend": row(partial(scan, "full", "torch")),
    }
    decoding = Table(
        f"Milliseconds a token, for one sequence. The softmax layer holds {SIZES.cached:,} tokens.",
        [f"a layer's step in bfloat16{' / in a CUDA graph' * ON_GPU}", "`generate`, default model"],
        {mixer: [partial(decoded, mixer), partial(generated, mixer)] for mixer in ("full", "diagonal", "softmax")},
    )
    return {
        "scans": Table(caption, lengths + widths, scans),
        "layers": Table(caption, lengths, layers),
        "decoding": decoding,
        "peers": Table(caption, lengths, peers),
    }


def fill(cell: Cell) -> str | None:
    """Print a cell's figures, and return the error that cut it short, unless that is nobody's fault."""
    separator = " "
    try:
        for figure in cell():
            print(separator + figure, end="", flush=True)
            separator = " / "
    except torch.OutOfMemoryError:
        print(separator + "out of memory", end="")
    except Exception as error:  # each library has its own kinds, and the other cells still get their turn
        is_absent = isinstance(error, ModuleNotFoundError) and str(error.name).split(".")[0] in PEERS
        print(separator + ("not installed" if is_absent else "failed"), end="")
        if not is_absent:
            traceback.print_exc()
            return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
    return None


def show(table: Table) -> bool:
    """Print as it goes, since time may run out. Return whether no cell failed."""
    print(f"{table.caption}\n\n| | {' | '.join(table.columns)} |\n{'|---' * (len(table.columns) + 1)}|")
    errors: dict[str, str] = {}
    for name, cells in table.rows.items():
        print(f"| {name} |", end="", flush=True)
        for cell in cells:
            if error := fill(cell):
                errors.setdefault(name, error)
            print(" |", end="", flush=True)
        print(" |" * (len(table.columns) - len(cells)))
    for name, error in errors.items():
        print(f"\n{name}: `{error}`")
    return not errors


def doctors_cases() -> list[Cell]:
    """`kla doctor` would compile the full kernels for these one after the other, which takes minutes."""

    def compiled(x: Inputs, options: Options) -> Iterator[str]:
        yield from diagnosis.run("full", KERNELS, x, options, DEVICE)

    cases = diagnosis.cases("full", diagnosis.SIZES["full"], KERNELS)
    return [
        partial(compiled, *cases[name]) for name in ("plain call", "every option", "bfloat16", "as a layer calls it")
    ]


def build(claims: Path) -> None:
    """Run the cells to fill the compilers' caches. Each process claims a part of them by making its folder."""
    lengths = len(SIZES.lengths)
    rows = [cells for table in tables().values() for cells in table.rows.values()]
    parts = [[cell] for cell in doctors_cases()] if ON_GPU else []
    parts += [part for cells in rows for part in (cells[:lengths], *([cell] for cell in cells[lengths:]))]
    for number, part in enumerate(parts):
        try:
            (claims / str(number)).mkdir(parents=True)
        except FileExistsError:
            continue
        for cell in part:
            fill(cell)
        torch.cuda.empty_cache()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["scans", "layers", "decoding", "peers", "build"])
    parser.add_argument("--claims", type=Path, metavar="DIR", help="for build: a new folder that the builders share")
    parser.add_argument("--memory", type=float, default=1.0, metavar="SHARE", help="of the GPU that may be used")
    args = parser.parse_args()
    torch.manual_seed(0)
    if ON_GPU:
        torch.cuda.set_per_process_memory_fraction(args.memory)
    if args.table == "build":
        build(args.claims)
        return 0
    return int(not show(tables()[args.table]))


if __name__ == "__main__":
    sys.exit(main())
