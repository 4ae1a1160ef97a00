"""A stretch's element must do to any belief what its tokens do."""

import pytest
import torch

from kla import Belief
from kla.kalman.linalg import symmetric
from kla.ops.context.elements import advance, diagonal_element, full_element
from kla.ops.inputs import DEFAULT, check_inputs
from tests.ops.cases import Scan, assert_same, cast, differentiate, scans


@scans("torch", "cpu")
@pytest.mark.parametrize("extras", [("dt", "mask", "missing"), ("reset",)], ids=" ".join)
def test_an_element_gives_the_last_belief(scan, extras):
    def by_element(x):
        state, flags = Belief(x["mean"], x["cov"]), map(x.get, ("dt", "attention_mask", "reset"))
        inputs = check_inputs(scan.covariance, tuple(x.values())[:6], state, *flags)
        element = (full_element if scan.covariance == "full" else diagonal_element)(inputs, scan.backend, DEFAULT)
        return advance(state.to(torch.float64), element)

    def by_tokens(x):
        return Scan(scan.covariance, "reference")(x)[2:]

    x = scan.inputs("state", *extras, B=3, T=20)
    assert_same(dict(enumerate(by_element(x))), dict(enumerate(by_tokens(cast(x, torch.float64)))), 1e-5)
    if scan.covariance == "full":
        found, expected = differentiate(by_element, x), differentiate(by_tokens, cast(x, torch.float64))
        del found["gradient of q"], expected["gradient of q"]  # no belief depends on it
        found["gradient of cov"] = symmetric(found["gradient of cov"])
        assert_same(found, expected, 1e-4)
