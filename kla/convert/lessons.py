"""Teach one window filter to give the output of the softmax attention over all tokens."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from kla.convert.families import output_projection
from kla.layers.filters import upcast
from kla.layers.window import SINKS, Scores, Tokens, WindowFilter
from kla.layers.window.attention import WindowOutput
from kla.ops.window import LEAD

_QUERIES = 256  # at a time, which bounds the attention matrix
_FIRST_GATE = -1.5, 0.6, -0.5, 0, 0  # open a little; more for a fuller filter, and less for a surer softmax
_WORTH = 0.3  # the weight of the loss on the choice of kept tokens


def softmax_attention(x: Tokens, scores: Scores, window: int | None = None, older: int = 0) -> tuple[Tensor, Tensor]:
    """The original's output [B, T, heads, D], or that of a plain `window` and the sinks.

    Also how much each token [B, H, T] is wanted: its squared weights for the queries at least `older` tokens later.
    """
    (B, H, T, _), outputs = x.k.shape, []
    places, wanted = torch.arange(T, device=x.k.device), upcast(x.k.new_zeros(B, H, T))
    for first in range(0, T, _QUERIES):
        stop = min(first + _QUERIES, T)
        q, distance = x.q[:, :, first:stop] * scores.scale, places[first:stop, None] - places[:stop]
        logits = upcast(q.reshape(B, H, -1, q.shape[3]) @ x.k[:, :, :stop].mT).unflatten(2, (-1, stop - first))
        if scores.softcap:
            logits = scores.softcap * (logits / scores.softcap).tanh()
        shown = (
            (distance >= 0) & (distance < (scores.span or T)) & ((distance < (window or T)) | (places[:stop] < SINKS))
        )
        logits += torch.where(shown, 0, -torch.inf)
        if scores.spare is not None:
            logits = torch.cat([logits, scores.spare.view(H, -1, 1, 1).expand(*logits.shape[:4], 1)], 4)
        weights = logits.softmax(4)[..., :stop]
        outputs.append((weights.flatten(2, 3).to(x.v.dtype) @ x.v[:, :, :stop]).view(B, -1, stop - first, x.v.shape[3]))
        if 0 < older < stop:
            far = slice(0, stop - older)
            wanted[..., far] += (weights[..., far].square().sum(2) * (distance[:, far] >= older)).sum(2)
    return torch.cat(outputs, 2).transpose(1, 2), wanted


class Softmax(nn.Module):
    """Stands in for a window filter, as the original attention or as a plain window. It takes no marks and no state."""

    def __init__(self, window: int | None = None) -> None:
        super().__init__()
        self.window = window

    def forward(self, x: Tokens, state: None, real: None, reset: None, scores: Scores, backend: str) -> Any:
        return WindowOutput(softmax_attention(x, scores, self.window)[0], None, None)  # type: ignore[arg-type]


class Lesson(nn.Module):
    """Stands in for the filter of `layer`, passes on the original's output, and leaves gradients on the filter.

    So every layer sees the inputs of the original model, and only one layer's activations exist at a time.
    """

    def __init__(self, layer: Any) -> None:
        super().__init__()
        self.student: WindowFilter = layer.heads
        self.project = output_projection(layer)
        self.is_calibrated, self.error = False, torch.zeros(())

    def forward(self, x: Tokens, state: None, real: None, reset: None, scores: Scores, backend: str) -> Any:
        student = self.student
        target, wanted = softmax_attention(x, scores, older=student.window)
        if not self.is_calibrated:
            self._calibrate(x, scores)
        with torch.enable_grad():
            out = student(x, None, None, None, scores, backend)
            found, expected = (
                upcast(t if self.project is None else self.project(t)) for t in (out.mean.flatten(2), target.flatten(2))
            )
            error = (found - expected).square().mean()
            loss = error / (error.detach() + 1e-30)
            if student.keep:
                loss = loss + _WORTH * self._choice_loss(x, out.score, wanted)
            loss.backward()
        self.error = error.detach() / ((expected - expected.mean(1, keepdim=True)).square().mean() + 1e-12)
        return WindowOutput(target, None, None)  # type: ignore[arg-type]

    def _choice_loss(self, x: Tokens, score: Tensor, wanted: Tensor) -> Tensor:
        """A token's score should be the logarithm of the error that dropping it would cause, for each later query."""
        window, T = self.student.window, wanted.shape[2]
        size = (upcast(x.v) - self.student.v_centre[:, None]).square().sum(3)
        harm = (wanted * size)[..., SINKS : T - window]
        chances = (
            torch.arange(T - window - SINKS, 0, -1, device=harm.device).div(window).log1p()
        )  # interest falls as 1/age
        logits = score.mT.narrow(2, window - min(LEAD, window) + SINKS, len(chances)) + chances.log()
        return -(F.normalize(harm, 1, 2, 1e-30) * logits.log_softmax(2)).sum(2).mean()

    def _calibrate(self, x: Tokens, scores: Scores) -> None:
        student, self.is_calibrated = self.student, True
        for centre, tokens in ((student.q_centre, x.bare_q), (student.k_centre, x.bare_k), (student.v_centre, x.v)):
            centre.copy_(upcast(tokens[:, :, SINKS:]).mean((0, 2)))
        lse = student(x, None, None, None, scores, "torch").lse  # the fused kernel does not tell it
        student.lse_centre.copy_(lse[:, student.window + SINKS :].mean((0, 1)))
        student.gate.copy_(torch.tensor(_FIRST_GATE))
        student.dynamics.log_rate.fill_(-6)
        if x.bare_k is not x.k:  # the channels that turn fastest say least about tokens far away
            turned = (upcast(x.k) - upcast(x.bare_k))[:, :, : student.window].square().mean((0, 1, 2))
            fast = (turned / upcast(x.k[:, :, : student.window]).square().mean((0, 1, 2)).add(1e-12)).clamp(max=1)
            for linear in (student.q_map, student.k_map):
                linear.weight.diagonal(0, 1, 2).copy_(1 - 0.8 * fast)
