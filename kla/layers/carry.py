"""How a model passes a mixer's state through the mixer's ordinary call, so that hooks and wrappers see every token."""

from typing import Any

from torch import Tensor


class Carry:
    """The call goes on from `state`, and leaves the next one in its place. With `with_var` it also leaves `var`.

    It is no dataclass, because FSDP and accelerate would hand the mixer a copy of one.
    """

    def __init__(self, state: Any = None, with_var: bool = False) -> None:
        self.state, self.with_var = state, with_var
        self.var: Tensor | None = None
