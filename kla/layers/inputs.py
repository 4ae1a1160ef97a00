"""What a layer is told about its tokens besides their features, and the checks that all layers share."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from kla.ops.inputs import Inputs, belief_dtype, check_device, check_dt, check_flags, check_shape, previous

if TYPE_CHECKING:  # it would import the compiler
    from kla.ops.context.ranks import Ranks

Flag = Tensor | bool | None  # for each token, or one for all
Time = Tensor | float | None
_NUMBERS = bool, int, float, np.bool_, np.number


class TokenInfo(NamedTuple):
    """The checked arguments of a call. Each is [B, T], or None if it was not given."""

    mask: Tensor | None = None  # true for a real token
    reset: Tensor | None = None
    observed: Tensor | None = None
    dt: Tensor | None = None  # in the belief's dtype, and 0 on padding
    shown: Tensor | None = None  # [B]: how many cached tokens a model's attention_mask shows, if it says
    ranks: "Ranks | None" = None  # no tensor: those that share the sequence, if the tokens are one shard of it
    scans: list[Inputs] | None = None  # no tensor: it collects what the filter hands to its scan

    def or_reset(self, reset: Tensor | None) -> "TokenInfo":
        return self if reset is None else self._replace(reset=reset if self.reset is None else self.reset | reset)

    def reversed(self, like: Tensor) -> "TokenInfo":
        """For the tokens in reverse. What lay before a token now lies before its real predecessor."""
        mask, reset, observed, dt = (
            None if t is None else t.flip(1) for t in (self.mask, self.reset, self.observed, self.dt)
        )
        before = previous(mask, like)
        reset = None if reset is None else F.pad(reset, (1, 0)).gather(1, before)
        if dt is not None:  # the gap to the next document is no part of this one
            dt = F.pad(dt, (1, 0), value=1).gather(1, before)
            dt = dt if reset is None else torch.where(reset, 1, dt)
        return TokenInfo(mask, reset, observed, dt)


def check_tokens(
    x: Tensor, width: int, attention_mask: Flag, reset: Flag, observed: Flag, dt: Time
) -> tuple[Tensor, TokenInfo]:
    """Check x [B, T, width] and what goes with it. Padding, and NaN in an unobserved token, come back as zeros."""
    sizes = {"D": width}
    check_shape("x", x, "BTD", sizes)
    if attention_mask is reset is observed is dt is None:
        return x, TokenInfo()
    mask = check_flags("attention_mask", _for_all(attention_mask, x), sizes, x.device)
    reset = check_flags("reset", _for_all(reset, x), sizes, x.device)
    observed = check_flags("observed", _for_all(observed, x), sizes, x.device)
    if (dt := _for_all(dt, x)) is not None:
        check_shape("dt", dt, "BT", sizes)
        check_device("dt", dt, x.device)
        dt = dt.to(belief_dtype(x.dtype))
        dt = check_dt(dt if mask is None else torch.where(mask, dt, 0))
    if observed is not None:
        x = torch.where(x.isnan() & ~observed[..., None], 0, x)
    if mask is not None:
        x = torch.where(mask[..., None], x, 0)
    return x, TokenInfo(mask, reset, observed, dt)


def check_step(
    x_t: Tensor, width: int, attention_mask: Flag, reset: Flag, observed: Flag, dt: Time
) -> tuple[Tensor, TokenInfo]:
    """`check_tokens` for one token x_t [B, width], whose other tensors are [B]. The results have a time axis."""
    sizes = {"D": width}
    check_shape("x_t", x_t, "BD", sizes)
    x, extras = x_t[:, None], list[Tensor | None]()
    for name, extra in {"attention_mask": attention_mask, "reset": reset, "observed": observed, "dt": dt}.items():
        if extra is None or _is_scalar(extra):
            extras.append(_for_all(extra, x))
        else:
            extras.append(check_shape(name, extra, "B", sizes)[:, None])
    return check_tokens(x, width, *extras)  # type: ignore[arg-type]


def _is_scalar(value: object) -> bool:
    return value.ndim == 0 if isinstance(value, Tensor) else isinstance(value, _NUMBERS)


def _for_all(value: Tensor | float | None, x: Tensor) -> Tensor | None:
    """Give a single number to each token of x. Anything else is left to the checks."""
    if value is None or not _is_scalar(value):
        return value  # type: ignore[return-value]
    if isinstance(value, Tensor):
        return value.to(x.device).expand(x.shape[:2])
    number = value.item() if isinstance(value, np.generic) else value
    dtype = belief_dtype(x.dtype) if isinstance(number, float) else None
    return torch.full(x.shape[:2], number, dtype=dtype, device=x.device)  # a copy from the host would wait
