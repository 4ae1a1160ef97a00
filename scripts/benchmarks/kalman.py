"""Time `kla.kalman` against FilterPy, torch-kf, statsmodels and simdkalman, in float64 on the CPU.

Every filter returns the filtered means and covariances of all steps, and its means are checked against ours.
A time is the best of five calls, or of two for the slow ones. FilterPy and torch-kf are timed on the first 10,000 steps
of the long series.
Run it after `pip install ".[bench]"`:  python scripts/benchmarks/kalman.py [long] [batch] [fit] [accuracy]
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import simdkalman
import torch
import torch_kf
from filterpy.kalman import KalmanFilter
from statsmodels.datasets import nile
from statsmodels.tsa.statespace import kalman_filter as statespace
from statsmodels.tsa.statespace.structural import UnobservedComponents

from kla.kalman import LinearGaussianModel, adaptive_logistic_filter, kalman_filter, logistic_filter

# Constant velocity in the plane: 4 states, 2 observations.
A = np.eye(4) + 0.1 * np.eye(4, k=2)
C = np.eye(2, 4)
Q, R = np.diag([1e-3, 1e-3, 0.05, 0.05]), np.array([[0.04, 0.01], [0.01, 0.04]])
MEAN, COV = np.zeros(4), np.eye(4)
CASES = ["long", "batch", "fit", "accuracy"]
LOOP_STEPS = 10_000  # a Python loop costs the same at every step, so it is timed on the start of a long series


def ours(y: np.ndarray, return_all: bool = True) -> np.ndarray:
    """Like each peer below, maps y [T, B, 2] to the filtered means [T, B, 4]."""
    return kalman_filter(A, None, Q, C, None, R, MEAN, COV, y, None, return_all).filtered_means.numpy()


def with_filterpy(y: np.ndarray) -> np.ndarray:
    peer = KalmanFilter(4, 2)
    peer.F, peer.H, peer.Q, peer.R, peer.x, peer.P = A, C, Q, R, MEAN.copy(), COV.copy()
    readings = [None if gap else row for row, gap in zip(y[:, 0], np.isnan(y[:, 0, 0]), strict=True)]
    return peer.batch_filter(readings, update_first=True)[0][:, None]


@torch.inference_mode()
def with_torch_kf(y: np.ndarray) -> np.ndarray:
    peer = torch_kf.KalmanFilter(*map(torch.from_numpy, (A, C, Q, R)), inv_t=True)
    batch = y.shape[1]
    covs = torch.tensor(COV).repeat(batch if np.isnan(y).any() else 1, 1, 1)  # with no gaps, all series share one
    state = torch_kf.GaussianState(torch.tensor(MEAN).repeat(batch, 1)[..., None], covs)
    return peer.filter(state, torch.from_numpy(y)[..., None], return_all=True).mean[..., 0].numpy()


def with_statsmodels(y: np.ndarray) -> np.ndarray:
    peer = statespace.KalmanFilter(2, 4, transition=A, design=C, selection=np.eye(4), state_cov=Q, obs_cov=R)
    peer.bind(np.ascontiguousarray(y[:, 0]))
    peer.initialize_known(MEAN, COV)
    return peer.filter().filtered_state.T[:, None]


def with_simdkalman(y: np.ndarray) -> np.ndarray:
    peer = simdkalman.KalmanFilter(A, Q, C, R)
    result = peer.compute(y.swapaxes(0, 1), 0, MEAN[:, None], COV, filtered=True, smoothed=False, observations=False)
    return result.filtered.states.mean.swapaxes(0, 1)


def best_of(repeats: int, function: Callable[[], Any]) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def compare(steps: int, batch: int, peers: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int]]) -> None:
    """`peers` gives each one's function and how many of the steps it runs."""
    model = LinearGaussianModel(A, Q, C, R, MEAN, COV, learn=())
    y = model.sample(steps, (batch,), generator=torch.Generator().manual_seed(0)).observations.numpy()
    for missing in (0.0, 0.1):
        y[np.random.default_rng(0).random((steps, batch)) < missing] = np.nan
        seconds, means = best_of(5, partial(ours, y))
        base = seconds / (steps * batch)
        print(f"\n{batch:,} series of {steps:,} steps, {missing:.0%} missing\n  {'kla':12}{base * 1e6:8.3f} µs a step")
        short = best_of(5, partial(ours, y, return_all=False))[0] / (steps * batch)
        print(f"  {'':12}{short * 1e6:8.3f} µs a step with return_all=False")
        for name, (peer, length) in peers.items():
            seconds, theirs = best_of(5 if length == steps else 2, partial(peer, y[:length]))
            np.testing.assert_allclose(theirs, means[:length], rtol=1e-6, atol=1e-6)
            cost = seconds / (length * batch)
            print(f"  {name:12}{cost * 1e6:8.3f} µs a step, {cost / base:.2f}× ours")


def compare_fit(steps: int, period: int) -> None:
    """Learn the four variances of a model with level, trend and season, from the same prior."""
    rng = np.random.default_rng(0)
    season = np.resize(rng.normal(size=period), steps) * np.linspace(3, 5, steps)
    y = (0.5 * rng.normal(size=steps)).cumsum() + season + rng.normal(size=steps)
    peer = UnobservedComponents(y, "local linear trend", seasonal=period)
    size = peer.k_states
    peer.ssm.initialize_known(np.zeros(size), 1e4 * np.eye(size))
    peer.loglikelihood_burn = 0

    def fit() -> float:
        noise = (np.arange(size) < 3).astype(float)
        model = LinearGaussianModel(peer["transition"], noise, peer["design"], 1.0, None, 1e4)
        return model.fit(y[:, None]).log_likelihood

    print(f"\nFit of {size} states to {steps:,} steps")
    for name, function in {"kla": fit, "statsmodels": lambda: peer.fit(disp=False, cov_type="none").llf}.items():
        seconds, log_likelihood = best_of(2, function)
        print(f"  {name:12}{seconds:8.2f} s, log-likelihood {log_likelihood:.3f}")


def compare_nile() -> None:
    y = nile.load().data["volume"].to_numpy(float)
    peer = UnobservedComponents(y, "local level")
    peer.ssm.initialize_known(np.zeros(1), 1e6 * np.eye(1))
    peer.loglikelihood_burn = 0
    model = LinearGaussianModel([[1.0]], 1.0, [[1.0]], 1.0, None, 1e6)
    model.fit(y[:, None])
    theirs = peer.fit(disp=False, method="bfgs", gtol=1e-8).params  # its default stops short of the maximum
    print("\nNile, observation and level variances")
    print(f"  {'kla':12}{model.observation_cov.item():.1f}, {model.transition_cov.item():.1f}")
    print(f"  {'statsmodels':12}{theirs[0]:.1f}, {theirs[1]:.1f}")


def compare_drift(steps: int = 3000, streams: int = 16) -> None:
    """Labels from two weights of length 3 that turn by 0.004 radians a step."""
    rng = np.random.default_rng(0)
    x, angle = rng.normal(size=(steps, streams, 2)), 0.004 * np.arange(steps)[:, None]
    truth = 1 / (1 + np.exp(-3 * (x[..., 0] * np.cos(angle) + x[..., 1] * np.sin(angle))))
    y = torch.from_numpy(rng.random(truth.shape) < truth).double()
    print(f"\nLog-loss on {streams} streams of {steps:,} drifting labels")
    for name, probabilities in {
        "fixed q": logistic_filter(x, y, 1e-6, None, 1.0).probabilities,
        "adaptive q": adaptive_logistic_filter(x, y, None, 1.0).probabilities,
        "true weights": torch.from_numpy(truth),
    }.items():
        print(f"  {name:14}{torch.nn.functional.binary_cross_entropy(probabilities, y):.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", help="any of long, batch, fit and accuracy; default: all")
    cases = parser.parse_args().cases or CASES
    if unknown := set(cases) - set(CASES):
        parser.error(f"unknown cases: {sorted(unknown)}")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    if "long" in cases:
        loops = {"FilterPy": (with_filterpy, LOOP_STEPS), "torch-kf": (with_torch_kf, LOOP_STEPS)}
        compare(100_000, 1, {"statsmodels": (with_statsmodels, 100_000), **loops})
    if "batch" in cases:
        compare(1000, 1000, {"simdkalman": (with_simdkalman, 1000), "torch-kf": (with_torch_kf, 1000)})
    if "fit" in cases:
        compare_fit(144, 12)
        compare_fit(3000, 24)
    if "accuracy" in cases:
        compare_nile()
        compare_drift()


if __name__ == "__main__":
    main()
