"""The bonus of a chat's tokens, against a loop that keeps lists."""

import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from kla.convert.fit.fitting import resize
from kla.convert.swap import turns
from kla.layers.inputs import TokenInfo
from kla.layers.window import Layout
from kla.layers.window.eviction import PINNED
from kla.models.cache import StateLayer
from kla.models.compat import CACHE
from tests.convert.test_families import swapped_layers, windowed

TEMPLATE = turns.TurnMarks([1, 3], [1, 2, 3])


def by_loop(ids, real, reset):
    document, found = [], []
    for token, is_real, starts in zip(ids, real, reset, strict=True):
        if is_real:
            document = [token] if starts else [*document, token]
            since_mark = next((i for i, t in enumerate(reversed(document)) if t in (1, 3)), len(document) - 1)
            is_system = document[:2] == [1, 2][: len(document)] and 3 not in document
            found.append(turns.BONUS * max(0, 1 - since_mark / turns.OPENING) + PINNED * is_system)
    return torch.tensor(found)


@given(seed=st.integers(0, 99), cuts=st.sets(st.integers(1, 59), max_size=6))
def test_pieces_with_padding_and_documents_equal_the_loop(seed, cuts):
    torch.manual_seed(seed)
    ids, real, reset = torch.randint(1, 12, (3, 60)), torch.rand(3, 60) < 0.85, torch.rand(3, 60) < 0.04
    reset[:2, [0, 30]], ids[:2, [0, 1, 30, 31]] = True, torch.tensor([1, 2, 1, 2])
    cache, pieces = StateLayer(), []
    for part, *flags in zip(*(t.tensor_split(sorted(cuts), 1) for t in (ids, real, reset)), strict=True):
        pieces.append(turns.Turns(TEMPLATE, part).bonus(TokenInfo(*flags), cache, part))
    for row, found in enumerate(torch.cat(pieces, 1)):
        assert_close(found[real[row]], by_loop(ids[row].tolist(), real[row], reset[row]))


@torch.no_grad()
def test_a_small_head_holds_the_start_of_a_turn_and_not_the_depth_of_a_long_one():
    model, ids = windowed("llama"), torch.tensor([[*[5] * 20, 3, *[6] * 35]])
    resize(swapped_layers(model), [Layout(4, (3, 3))] * 2)
    for layer in swapped_layers(model):
        layer.heads.reset_parameters()
    model.config.kalman["template"] = TEMPLATE._asdict()
    for layer in model.generate(ids, max_new_tokens=3, num_beams=2, return_dict_in_generate=True)[CACHE].layers:
        assert all(20 <= position < 28 for position in layer.state.positions[0, -3:].tolist())
