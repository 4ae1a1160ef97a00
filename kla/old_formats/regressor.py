"""Regressors that were saved in format 1. They predict as they did, without screening their readings."""

from typing import Any

import torch
from torch import Tensor, nn

from kla.sequences.heads import GaussianHead, Outputs, mlp
from kla.sequences.network import CoupledFilters, encoded, masked


def upgraded_schema(saved: dict[str, Any]) -> dict[str, Any]:
    if "clock" in saved:
        saved |= {"columns": [saved.pop("x_names") or [], {}, [], None], "time_kind": saved.pop("clock")}
    return saved


class Format1Network(CoupledFilters):
    pool = staticmethod(GaussianHead.pool)

    def __init__(self, model: Any, weights: dict[str, Tensor]) -> None:
        width, features, targets = model.width, model.schema_.features, len(weights["0.y_mean"])
        super().__init__(model.encoder, features, model)
        self.embed, self.novelty = nn.Linear(2 * features, width), nn.Module()
        self.linear_head, self.head = nn.Linear(width, targets), mlp(2 * width, width, 2 * targets)
        for name in ("x_mean", "x_std", "y_mean", "y_std", "time_unit", "calibration", "center", "whitener"):
            owner, prefix = (self.novelty, "0.novelty.") if name in ("center", "whitener") else (self, "0.")
            owner.register_buffer(name, weights[prefix + name].clone())

    def forward(self: Any, x: Tensor, dt: Tensor, mask: Tensor, state: Any = None) -> tuple[Outputs, tuple]:
        x, dt = masked((x - self.x_mean) / self.x_std, mask).float(), (mask * dt / self.time_unit).float()
        x = x if self.encoder is None else encoded(self.encoder, x, self.features)
        states, first = state or (None, x.new_zeros(len(x), 1, self.features))
        latest, rows = torch.cat([first, x], 1), torch.arange(x.shape[1] + 1, device=x.device)[:, None]
        latest = latest.gather(1, (rows * ~latest.isnan()).cummax(1).values)
        hidden = self.embed(torch.cat([latest[:, 1:], x.isnan()], 2))
        hidden, log_var, states = self.couple(hidden, x, latest, dt, ~x.isnan().all(2), states)
        shift, log_std = self.head(torch.cat([hidden, log_var], 2)).chunk(2, 2)
        novelty = ((hidden - self.novelty.center) @ self.novelty.whitener).norm(dim=-1, keepdim=True).clamp(min=1)
        std = self.y_std * self.calibration * novelty * log_std.clamp(-10, 10).exp()
        return (self.y_mean + self.y_std * (self.linear_head(hidden) + shift), std), (states, latest[:, -1:])
