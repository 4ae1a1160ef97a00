"""The state that a layer keeps from one call to the next."""

from typing import Any


class LayerCache:
    """Pass one to each call of a layer, which goes on from its `state` and leaves the next one there.

    It is no dataclass, because FSDP and accelerate would hand the layer a copy of one.
    """

    def __init__(self, state: Any = None) -> None:
        self.state, self.length = state, 0

    def advance(self, state: Any, tokens: int) -> None:
        self.state, self.length = state, self.length + tokens
