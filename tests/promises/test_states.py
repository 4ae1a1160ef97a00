"""States that a release wrote with `torch.save` load as those of today.

`python tests/promises/test_states.py tests/promises/formatN` records them with the installed release.
"""

import sys
from pathlib import Path

import pytest
import torch
from transformers import AutoModelForCausalLM

import kla

HERE = Path(__file__).parent
X, IDS = torch.arange(96.0).view(1, 12, 8).sin(), torch.arange(12)[None]


@torch.no_grad()
def states():
    torch.manual_seed(0)
    found = {kind: kla.KalmanLinearAttention(8, covariance=kind).filter(X) for kind in ("diagonal", "full")}
    found |= {window: kla.KalmanMultiheadAttention(8, 2, window=window).filter(X[0], X[0], X[0]) for window in (0, 4)}
    for name in ("format3/mixers", "format2/windowed"):
        output = AutoModelForCausalLM.from_pretrained(HERE / name)(IDS, use_cache=True)
        found[name] = [layer.state for layer in output.get("cache", output.get("past_key_values")).layers]
    return found


@pytest.mark.parametrize("weights_only", [True, False])
@pytest.mark.parametrize("path", sorted(HERE.glob("format*/states.pt")), ids=lambda path: path.parent.name)
def test_they_load_as_todays_types(path, weights_only):
    leaves, structure = torch.utils._pytree.tree_flatten(states())
    saved, saved_structure = torch.utils._pytree.tree_flatten(torch.load(path, weights_only=weights_only))
    assert saved_structure == structure
    torch.testing.assert_close(saved, leaves, atol=1e-4, rtol=1e-3)


if __name__ == "__main__":
    torch.save(states(), Path(sys.argv[1], "states.pt"))
