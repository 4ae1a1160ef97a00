"""Measure how accurate and how well calibrated `kla.Forecaster` is. Needs statsmodels for `classic`.

python scripts/experiments/uncertainty.py linear
python scripts/experiments/uncertainty.py ett ETTh1.csv --plot docs/images/reliability.png
python scripts/experiments/uncertainty.py gaps ETTh1.csv
python scripts/experiments/uncertainty.py classic airline-passengers.csv --season 12 --horizon 12 \\
    --every 3 --fits 96 108 120 132
"""

import argparse
import copy
import itertools
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

import kla

LEVELS = np.arange(1, 10) / 10
COVERAGES = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])


def crps(quantiles: np.ndarray, truth: np.ndarray) -> float:
    """Twice the mean pinball loss of quantiles [..., 9] at 0.1, ..., 0.9."""
    error = truth[..., None] - quantiles
    return 2 * float(np.maximum(LEVELS * error, (LEVELS - 1) * error).mean())


def runs(length: int, rng: np.random.Generator, share: float = 0.3, mean_run: float = 8) -> np.ndarray:
    """True for about `share` of the steps, in runs of geometric length."""
    kept, lost = rng.geometric(share / (1 - share) / mean_run, length), rng.geometric(1 / mean_run, length)
    return np.resize([False, True], 2 * length).repeat(np.stack([kept, lost], 1).ravel())[:length]


def seasonal_naive(y: np.ndarray, fitted: int, targets: np.ndarray, season: int, drift: bool = True) -> np.ndarray:
    """The value a season earlier, plus the quantiles of that rule's errors. The horizon is at most a season.

    On a trend those errors have one sign, and add a drift. Without `drift`, each counts with both signs.
    """
    errors = y[season:fitted] - y[: fitted - season]
    return y[targets - season, None] + np.quantile(errors if drift else np.r_[errors, -errors], LEVELS)


def linear(seed: int, model: str) -> None:
    """A slow level and a damped oscillation, seen through noise. No filter can beat the true one."""
    turn, fitted, total = 2 * np.pi / 14, 16_000, 20_000
    rotation = 0.93 * torch.tensor([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    transition = torch.block_diag(torch.tensor([[0.98]]), rotation)
    truth = kla.kalman.LinearGaussianModel(transition, [0.04, 0.1, 0.1], [[1.0, 1.0, 0.0]], 0.1, None, 1.0)
    with torch.no_grad():
        y = truth.sample(total, generator=torch.Generator().manual_seed(seed)).observations
        y[runs(total, np.random.default_rng(seed))] = torch.nan
        exact = truth.filter(y)
    data = pd.Series(y[:, 0].numpy())
    ours = kla.Forecaster(1, model=model, seed=seed).fit(data[:fitted]).update(data[fitted:])
    true_mean, true_var = (t[fitted:].flatten().numpy() for t in (exact.observation_means, exact.observation_covs))
    rows = ours.assign(true_mean=true_mean, true_std=np.sqrt(true_var)).dropna()

    def log_loss(mean: pd.Series, std: pd.Series) -> float:
        return float((((rows["value"] - mean) / std) ** 2 / 2 + np.log(std * np.sqrt(2 * np.pi))).mean())

    losses = log_loss(rows["mean"], rows["std"]), log_loss(rows["true_mean"], rows["true_std"])
    print(f"missing: {data.isna().mean():.1%}")
    print(f"log-loss: kla {losses[0]:.4f}, true filter {losses[1]:.4f}, gap {losses[0] - losses[1]:.4f}")
    print(f"correlation of the deviations: {rows['std'].corr(rows['true_std']):.3f}")


def ett(file: str, seed: int, model: str, plot: str | None, validation: bool) -> None:
    data = pd.read_csv(file, index_col=0, parse_dates=True)
    data = data[: int(0.8 * len(data))] if validation else data
    fitted = int(0.8 * len(data))
    data = ((data - data[:fitted].mean()) / data[:fitted].std(ddof=0))[: fitted + (len(data) - fitted) // 24 * 24]
    targets = np.arange(fitted, len(data)).reshape(-1, 24)
    columns = data.to_numpy().T
    truth = columns[:, targets]
    naive = np.stack([seasonal_naive(y, fitted, targets, 24) for y in columns])
    print(f"seasonal naive with drift: CRPS {crps(naive, truth):.4f}")
    print(f"linear, 168 lags: CRPS {crps(np.stack([on_lags(y, fitted, targets) for y in columns]), truth):.4f}")

    forecaster = kla.Forecaster(24, model=model, seed=seed).fit(data[:fitted])
    rng, later = np.random.default_rng(seed), data[fitted:]
    removed = {
        "all inputs": np.zeros(later.shape, bool),
        "30% removed at random": rng.random(later.shape) < 0.3,
        "30% removed in runs": np.stack([runs(len(later), rng) for _ in columns], 1),
    }
    bounds = [((1 + sign * COVERAGES) / 2).round(3) for sign in (-1, 1)]
    curves = {}
    for name, mask in removed.items():
        fresh = copy.deepcopy(forecaster)
        fresh.update(later.mask(mask))
        table = fresh.replay(24, [*LEVELS, *bounds[0], *bounds[1]])
        deciles, low, high = (table[[f"q{p}" for p in levels]].to_numpy() for levels in (LEVELS, *bounds))
        y = truth.reshape(-1, 1)
        curves[name] = covered = ((low <= y) & (y <= high)).mean(0)
        coverage = f"coverage {covered[7]:.1%} and {covered[9]:.1%}"
        print(f"{forecaster.chosen}, {name}: CRPS {crps(deciles, y[:, 0]):.4f}, {coverage}")
    if plot:
        draw(curves).savefig(plot, dpi=110)


def gaps(file: str, seed: int, validation: bool) -> None:
    """Hide 12 hours of one column every five days or so, in the last 20%, and fill them in."""
    data = pd.read_csv(file, index_col=0, parse_dates=True)
    data = data[: int(0.8 * len(data))] if validation else data
    first, rng, rows = int(0.8 * len(data)), np.random.default_rng(seed), {}
    data = ((data - data[:first].mean()) / data[:first].std(ddof=0))[first:]
    for name, truth in data.items():
        starts = np.arange(0, len(data) - 120, 120)
        hidden = np.isin(np.arange(len(data)), (starts + rng.integers(12, 96, len(starts)))[:, None] + np.arange(12))
        holed = data.assign(**{name: truth.mask(hidden)})
        past = kla.Forecaster(1, model="pretrained").fit(holed).smooth([0.05, 0.95])
        past = past[past["series"] == name].set_index("time")
        errors = {"kla": past["mean"] - truth, "interpolation": holed[name].interpolate() - truth}
        rows[name] = {f"{key} MAE": error[hidden].abs().mean() for key, error in errors.items()}
        rows[name] |= {f"{key} RMSE": error[hidden].pow(2).mean() ** 0.5 for key, error in errors.items()}
        rows[name]["90% coverage"] = truth.between(past["q0.05"], past["q0.95"])[hidden].mean()
    table = pd.DataFrame(rows)
    print(table.assign(mean=table.mean(axis=1)).round(3).to_string())


def on_lags(y: np.ndarray, fitted: int, targets: np.ndarray, lags: int = 168) -> np.ndarray:
    """Least squares for each lead, plus the quantiles of its residuals."""
    windows = np.lib.stride_tricks.sliding_window_view(y, lags + targets.shape[1])
    inputs, outputs = np.c_[windows[:, :lags], np.ones(len(windows))], windows[:, lags:]
    known = slice(fitted - windows.shape[1] + 1)
    weights = np.linalg.lstsq(inputs[known], outputs[known])[0]
    spread = np.quantile(outputs[known] - inputs[known] @ weights, LEVELS, axis=0).T
    return (inputs[targets[:, 0] - lags] @ weights)[..., None] + spread


def draw(curves: dict[str, np.ndarray]) -> Figure:
    figure = Figure((9, 4), layout="constrained")
    whole, close = figure.subplots(1, 2)
    whole.plot([0, 100], [0, 100], color="0.6", linewidth=1, label="perfect")
    close.axhline(0, color="0.6", linewidth=1)
    for name, covered in curves.items():
        whole.plot(100 * COVERAGES, 100 * covered, ".-", label=name)
        close.plot(100 * COVERAGES, 100 * (covered - COVERAGES), ".-")
    whole.set(xlabel="stated coverage, %", ylabel="actual coverage, %", title="ETTh1, 1 to 24 hours ahead")
    close.set(xlabel="stated coverage, %", ylabel="actual − stated, points", title="The difference", ylim=(-10, 10))
    whole.legend(frameon=False)
    return figure


def classic(file: str, season: int, horizon: int, every: int, fits: list[int], end: int | None) -> None:
    """Refit every model at each row in `fits`, and forecast from every so many rows until the next."""
    data = pd.read_csv(file, index_col=0, parse_dates=True).iloc[:end, 0]
    y, truths, chosen, forecasts = data.to_numpy(float), [], [], {}
    for fitted, until in itertools.pairwise([*fits, len(y) - horizon + 1]):
        origins = np.arange(fitted, until, every)
        targets = origins[:, None] + np.arange(horizon)
        forecaster, ours = kla.Forecaster(horizon).fit(data[:fitted]), []
        for previous, origin in itertools.pairwise([fitted, *origins]):
            if origin > previous:
                forecaster.update(data[previous:origin])
            ours.append(forecaster.predict(quantiles=LEVELS).filter(like="q0").to_numpy())
        rivals = {
            "seasonal naive": seasonal_naive(y, fitted, targets, season, drift=False),
            "seasonal naive with drift": seasonal_naive(y, fitted, targets, season),
            **dict(ets(y, origins, horizon, season)),
        }
        for name, quantiles in {"kla.Forecaster": ours, **rivals}.items():
            forecasts.setdefault(name, []).extend(quantiles)
        truths.extend(y[targets])
        chosen.append(forecaster.chosen)
    print(f"{len(truths)} forecasts; chosen: {', '.join(chosen)}")
    for name, quantiles in forecasts.items():
        q, truth = np.array(quantiles), np.array(truths)
        inside = (q[..., 0] <= truth) & (truth <= q[..., 8])
        print(f"{name}: CRPS {crps(q, truth):.3f}, 80% coverage {inside.mean():.1%}")


def ets(y: np.ndarray, origins: np.ndarray, horizon: int, season: int) -> Iterator[tuple[str, np.ndarray]]:
    """The usual forms of statsmodels' ETS, and the one with the lowest AICc."""
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    forms = {"A,N,N": ("add", None, False, None), "A,N,A": ("add", None, False, "add")}
    if season <= 24:
        forms |= {"A,A,A": ("add", "add", False, "add"), "M,A,M": ("mul", "add", False, "mul")}
        forms |= {"M,Ad,M": ("mul", "add", True, "mul")}
    start = "estimated" if season <= 24 else "heuristic"  # a search over 365 initial states takes hours
    results = {}
    for name, form in forms.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            models = [ETSModel(pd.Series(y[:n]), *form, season, start) for n in origins]
            fit = models[0].fit(disp=False)
            paths = [m.smooth(fit.params).simulate(horizon, "end", 2000, rng=np.random.default_rng(0)) for m in models]
        results[name] = fit.aicc, np.moveaxis(np.quantile(paths, LEVELS, axis=-1), 0, -1)
        yield f"ETS({name})", results[name][1]
    yield "ETS by AICc", min(results.values(), key=lambda result: result[0])[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    subs = {run.__name__: commands.add_parser(run.__name__) for run in (linear, ett, gaps, classic)}
    for run in linear, ett, gaps, classic:
        subs[run.__name__].set_defaults(run=run)
    for name in "ett", "gaps", "classic":
        subs[name].add_argument("file")
    for name in "linear", "ett", "gaps":
        subs[name].add_argument("--seed", type=int, default=0)
    for name in "linear", "ett":
        subs[name].add_argument("--model", default="auto")
    subs["ett"].add_argument("--plot")
    for name in "ett", "gaps":
        subs[name].add_argument("--validation", action="store_true", help="leave out the last 20%%, to choose settings")
    for name in "--season", "--horizon", "--every":
        subs["classic"].add_argument(name, type=int, required=True)
    subs["classic"].add_argument("--fits", type=int, nargs="+", required=True)
    subs["classic"].add_argument("--end", type=int, help="leave out the rows from here on, to choose settings")
    arguments = vars(parser.parse_args())
    arguments.pop("run")(**arguments)
