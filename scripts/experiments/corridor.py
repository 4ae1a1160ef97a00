"""Track someone pacing a corridor with a constant-velocity model, learn its noises, and plot both filters.

python scripts/experiments/corridor.py [--out docs/images/corridor.png]
"""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from kla.kalman import LinearGaussianModel, kalman_filter
from kla.ops import diagonal_scan

DT, STEPS, PING_STD = 0.1, 200, 0.2


def walk() -> tuple[Tensor, Tensor, Tensor]:
    """The times [T], the true position and velocity [T, 2], and a ping at every second step [T, 1]."""
    time = DT * torch.arange(STEPS, dtype=torch.float64)
    rate = 2 * math.pi / 10
    truth = torch.stack([4 * (rate * time).sin(), 4 * rate * (rate * time).cos()], -1)
    pings = truth[:, :1] + PING_STD * torch.randn(STEPS, 1, generator=torch.Generator().manual_seed(0))
    pings[1::2] = torch.nan
    return time, truth, pings


@torch.no_grad()
def show(name: str, model: LinearGaussianModel, column: list[Axes], time: Tensor, truth: Tensor, pings: Tensor) -> None:
    result = model.filter(pings)
    means, stds = result.filtered_means, result.filtered_covs.diagonal(dim1=1, dim2=2).sqrt()
    process = ", ".join(f"{v:.2g}" for v in model.transition_cov.diag())
    column[0].set_title(f"{name}: Σproc = diag({process}), Σobs = {model.observation_cov.item():.2g}", fontsize=10)
    print(f"{column[0].get_title()}, log-likelihood {result.log_likelihoods.sum():.1f}")
    for i, (axes, label) in enumerate(zip(column, ["position (m)", "velocity (m/s)"], strict=True)):
        mean, band, error = means[:, i], 2 * stds[:, i], means[:, i] - truth[:, i]
        print(f"  {label}: RMSE {error.square().mean().sqrt():.2f}, {(error.abs() < band).double().mean():.0%} in ±2σ")
        axes.fill_between(time, mean - band, mean + band, alpha=0.25, linewidth=0, label="±2σ")
        axes.plot(time, mean, linewidth=1.2, label="estimate")
        axes.plot(time, truth[:, i], "k--", linewidth=0.8, label="truth")
        axes.set_ylabel(label)
    column[0].plot(time, pings[:, 0], ".", color="tab:red", markersize=2.5, label="pings")
    column[1].set_xlabel("time (s)")


def gap_to_diagonal_scan(pings: Tensor) -> float:
    """Filter the pings as a decaying random walk both ways, and return the largest difference."""
    decay, process_var, ones = 0.99, 0.05, pings.new_ones(1, STEPS, 1)
    precision = ones * ~pings.isnan() / PING_STD**2
    scan = diagonal_scan(ones, ones, pings[None], precision, ones[0, :1] * math.log(decay), ones[0, :1] * process_var)
    # The scan predicts from N(0, 1) before its first token; the filter's prior is that prediction.
    exact = kalman_filter([[decay]], None, process_var, [[1]], None, PING_STD**2, None, decay**2 + process_var, pings)
    gaps = scan.mean[0] - exact.filtered_means, scan.var[0] - exact.filtered_covs[..., 0]
    return torch.cat(gaps).abs().max().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("corridor.png"), help="where the plot goes")
    out = parser.parse_args().out

    time, truth, pings = walk()
    model = LinearGaussianModel([[1, DT], [0, 1]], [1e-3, 0.05], [[1, 0]], PING_STD**2, None, 4.0).double()
    figure = Figure(figsize=(10, 5), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True, sharey="row")
    show("Guessed", model, list(grid[:, 0]), time, truth, pings)

    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(100):
        optimiser.zero_grad()
        (-model.log_likelihood(pings)).backward()
        optimiser.step()
    show("Learned", model, list(grid[:, 1]), time, truth, pings)

    for axes in figure.axes:
        axes.label_outer()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=90)
    print(f"diagonal_scan and kalman_filter differ by at most {gap_to_diagonal_scan(pings):.0e}\nWrote {out}")


if __name__ == "__main__":
    main()
