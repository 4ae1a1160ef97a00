"""Softmax attention over a cache of fixed size, with a Kalman filter for the tokens that the cache has dropped.

For each key-value head, one softmax covers

1. the window, which holds the most recent tokens;
2. the first 4 tokens, and the older tokens with the best scores, as many as the head's budget allows;
3. one summary token, from a filter over all that were evicted.

The first tokens are the attention sinks of arXiv 2309.17453, and budgets by head follow DuoAttention (2410.10819).
"""

from kla.layers.window.attention import Tokens, WindowAttention, WindowOutput
from kla.layers.window.rotary import Rotary
from kla.layers.window.softmax import SoftmaxOptions
from kla.layers.window.state import SINKS, Layout, WindowState, check_window

__all__ = [
    "SINKS",
    "Layout",
    "Rotary",
    "SoftmaxOptions",
    "Tokens",
    "WindowAttention",
    "WindowOutput",
    "WindowState",
    "check_window",
]
