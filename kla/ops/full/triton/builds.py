"""How precisely the kernels work, and the sizes that follow from that."""

from functools import cache
from typing import NamedTuple

import torch

from kla.ops.full.triton import chunks
from kla.ops.inputs import Inputs
from kla.ops.runtime.triton.launch import LARGE_SHARED_MEMORY, capability, power_of_two


class Build(NamedTuple):
    how: str  # its products, as `products` names them
    buffers: torch.dtype = torch.float32
    tier: int = 0  # the flag of the heads that it serves, or 0 for all heads
    chunk: int = 32  # tokens; also the rows of a belief that a kernel takes at once
    warps: int = 4


def builds_for(x: Inputs) -> list[Build]:
    """The build for the inputs' dtype, and then those for flagged heads.

    Tier 1 redoes the gradients of a bfloat16 head whose keys repeat at a high precision, or whose readings all but
    overwrite the mean. Tier 2 redoes a head whose covariance float32 could not hold.
    """
    nvidia, last = 0 if torch.version.hip else capability(x.k.device), Build("float64", torch.float64, 2, warps=8)
    if 0 < nvidia < 80:  # Triton does not use a T4's tensor cores
        return [Build("float32", warps=8), last]
    if x.v.dtype == torch.float32:
        return [Build("tf32x3" if nvidia else "float32"), last]
    fits = max(x.k.shape[3], x.v.shape[3]) <= (128 if nvidia in LARGE_SHARED_MEMORY else 64)  # with chunks of 64
    if x.v.dtype == torch.float16 or x.k.shape[3] < 16 or not fits:  # in few slots keys repeat, which needs more bits
        return [Build("bf16x3"), last]
    return [Build("bf16", torch.bfloat16, chunk=64), Build("bf16x3", tier=1), last]


class Sizes(NamedTuple):
    """All that is fixed when a kernel is compiled. The kernels call it `N`."""

    H: int
    GROUP: int  # query heads for each belief
    S: int
    D: int
    SLOTS: int  # S and D, padded to powers of two
    VALUES: int
    SLOT_BLOCK: int
    VALUE_BLOCK: int
    C: int
    UNIT: bool
    HOW: str
    TIER: int


def sizes(x: Inputs, build: Build, unit: bool) -> Sizes:
    (H, S), D = map(int, x.k.shape[2:]), int(x.v.shape[3])
    padded = [max(32 if build.how == "float64" else 16, power_of_two(n)) for n in (S, D)]  # or Triton 3.7 would crash
    blocks = [min(size, build.chunk) for size in padded]
    return Sizes._make([H, int(x.q.shape[2]) // H, S, D, *padded, *blocks, build.chunk, unit, build.how, build.tier])


@cache
def layout(N: Sizes, dtype: torch.dtype) -> dict[str, tuple[int, torch.dtype]]:
    """The numbers that each buffer holds for a chunk, and their dtype."""
    C, S, D, step = N.C, N.SLOTS, N.VALUES, chunks.STEP.value
    vectors = dict.fromkeys(("decays", "noises", "steps", "shares"), C * chunks.ROWS.value) | {"ratios": C * step}
    matrices = dict.fromkeys(("gains", "d_gains", "d_keys"), C * S) | dict.fromkeys(("own", "adjoints"), max(S, D) * S)
    matrices |= {"blocks": C * step, "factors": C * C, "maps": S * S, "covs": S * S, "means": D * S}
    wide = torch.float32 if dtype == torch.bfloat16 else dtype
    return {name: (size, wide if name in vectors else dtype) for name, size in (vectors | matrices).items()}
