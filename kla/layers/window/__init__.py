"""Softmax attention over a few exact tokens, and a filter for all the rest: a transformer's quality in constant memory.

For each key-value head, a query sees

1. exactly, the first 4 tokens of its document and the last `window`;
2. exactly, the `keep` older tokens that the filter predicted worst, weighed by a learned worth;
3. through the filter, every token that has left the window.

The three parts are those of LoLA (arXiv 2505.23666), which has plain linear attention where this has the filter. The
first tokens are the attention sinks of arXiv 2309.17453.
"""

from kla.layers.window.attention import WindowFilter, check_window
from kla.layers.window.state import Scores, Tokens, WindowState
from kla.ops.window import SINKS

__all__ = ["SINKS", "Scores", "Tokens", "WindowFilter", "WindowState", "check_window"]
