"""A table to send us from a GPU: our scans in bfloat16, beside flash attention and the peers that are installed.

`speed.py --device cuda` prints it. The peers are `flash-linear-attention` and `mamba-ssm`.
"""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from contenders import differentiated
from timing import race
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from kla.ops import diagnosis
from kla.ops.dispatch import run_scan
from kla.ops.inputs import Options, check_inputs

SHAPES = (8, 2048, 12, 64), (8, 2048, 24, 32), (8, 2048, 6, 128), (1, 16_384, 12, 64)  # batch, length, heads, width
SLOTS = 16  # of the diagonal scans, whose channels are heads × width

Case = tuple[Callable[..., Tensor], Sequence[Tensor]]  # a function and its inputs


def _normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.bfloat16)


def _ours(covariance: str, backend: str) -> Callable[[int, int, int, int], Case]:
    """A scan as the layers call it."""
    options = Options(with_var=False, unit=covariance == "full")

    def scan(*tensors: Tensor) -> Tensor:
        return run_scan(covariance, check_inputs(covariance, tensors, None, None, None, None), backend, options)[0]

    def case(B: int, T: int, H: int, D: int) -> Case:
        if covariance == "full":
            tokens, dynamics = [*(_normal(B, T, H, D) for _ in "qkv"), torch.rand(B, T, H) + 0.5], (B, T, H)
        else:
            q, k = F.normalize(torch.randn(2, B, T, SLOTS), dim=-1)
            tokens, dynamics = [q, k, _normal(B, T, H * D), _normal(B, T, H * D).sigmoid()], (H * D, SLOTS)
        log_decay = -0.001 - 0.1 * torch.rand(dynamics)
        return scan, [*tokens, log_decay, -(2 * log_decay).expm1()]

    return case


def _flash(B: int, T: int, H: int, D: int) -> Case:
    def attend(*qkv: Tensor) -> Tensor:
        with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
            return F.scaled_dot_product_attention(*qkv, is_causal=True)

    return attend, [_normal(B, H, T, D) for _ in "qkv"]


def _gated_delta_rule(B: int, T: int, H: int, D: int) -> Case:
    from fla.ops.gated_delta_rule import chunk_gated_delta_rule

    def scan(q: Tensor, k: Tensor, v: Tensor, g: Tensor, beta: Tensor) -> Tensor:
        return chunk_gated_delta_rule(q, k, v, g=g, beta=beta, use_qk_l2norm_in_kernel=True)[0]

    return scan, [*(_normal(B, T, H, D) for _ in "qkv"), -0.1 * torch.rand(B, T, H), _normal(B, T, H).sigmoid()]


def _mamba(B: int, T: int, H: int, D: int) -> Case:
    from mamba_ssm.ops.selective_scan_interface import selective_scan_fn

    tokens = _normal(B, H * D, T), _normal(B, H * D, T).sigmoid()
    return selective_scan_fn, [*tokens, -torch.rand(H * D, SLOTS), _normal(B, SLOTS, T), _normal(B, SLOTS, T)]


def _mamba_2(B: int, T: int, H: int, D: int) -> Case:
    from mamba_ssm.ops.triton.ssd_combined import mamba_chunk_scan_combined

    inputs = _normal(B, T, H, D), _normal(B, T, H).sigmoid(), -torch.rand(H), _normal(B, T, 1, D), _normal(B, T, 1, D)
    return lambda *given: mamba_chunk_scan_combined(*given, chunk_size=256), inputs


CONTENDERS = {
    "kla full": _ours("full", "triton"),
    "kla full, torch backend": _ours("full", "torch"),
    "kla diagonal": _ours("diagonal", "triton"),
    "flash attention": _flash,
    "fla gated delta rule": _gated_delta_rule,
    "Mamba": _mamba,
    "Mamba-2": _mamba_2,
}


def _cell(function: Callable[..., Tensor], inputs: Sequence[Tensor]) -> str:
    leaves = [t.detach().requires_grad_() for t in inputs]
    forward, both = race(lambda: function(*inputs), differentiated(lambda: [function(*leaves)], leaves))
    return f"{1e3 * forward:.2f} / {1e3 * both:.2f}"


def table() -> None:
    """Print Markdown for the default device. A contender that fails leaves its error below the table."""
    versions = ", ".join(f"{name} {version}" for name, version in diagnosis.versions().items())
    print(f"{diagnosis.describe(torch.get_default_device())}; {versions}")
    print("\nMilliseconds forward / forward and backward, for batch × length × heads × width:\n")
    print(f"| | {' | '.join(' × '.join(map(str, shape)) for shape in SHAPES)} |\n{'|---' * (len(SHAPES) + 1)}|")
    errors = {}
    for name, case in CONTENDERS.items():
        cells = []
        for shape in SHAPES:
            try:
                cells.append(_cell(*case(*shape)))
            except Exception as error:  # each library has its own kinds, and the others still get their turn
                absent = isinstance(error, ModuleNotFoundError) and error.name in ("fla", "mamba_ssm")
                cells.append("not installed" if absent else "failed")
                errors |= {} if absent else {name: f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"}
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    for name, error in errors.items():
        print(f"\n{name}: {error}")
