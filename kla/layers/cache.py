"""How a model passes a mixer's state through the mixer's ordinary call, so that hooks and wrappers see every token."""

from typing import Generic, TypeVar

from torch import Tensor

State = TypeVar("State")


class LayerCache(Generic[State]):
    """The call goes on from `state`, and leaves the next one in its place. With `with_var` it also leaves `var`.

    It is no dataclass, because FSDP and accelerate would hand the mixer a copy of one.
    """

    def __init__(self, state: State | None = None, with_var: bool = False) -> None:
        self.state, self.with_var = state, with_var
        self.var: Tensor | None = None
