"""Time `KalmanStateSpace` beside a two-layer `nn.GRU`, or a default fit on one long sequence.

python scripts/benchmarks/sensors.py
python scripts/benchmarks/sensors.py --fit 100000
"""

import argparse
import resource
import time

import numpy as np
import torch
from scipy.signal import lfilter

import kla

WIDTH = 32


def time_layers(batch: int, length: int) -> None:
    """Forward and backward, at uneven times and with the variance. The two take turns, and each keeps its best time."""
    layer, gru = kla.KalmanStateSpace(WIDTH), torch.nn.GRU(WIDTH, WIDTH, 2, batch_first=True)
    x, dt = torch.randn(batch, length, WIDTH, requires_grad=True), torch.empty(batch, length).exponential_()
    runs = {"kla": lambda: sum(t.sum() for t in layer.filter(x, dt=dt)[:2]), "gru": lambda: gru(x)[0].sum()}
    best = dict.fromkeys(runs, np.inf)
    for _ in range(30 if length < 1000 else 5):
        for name, run in runs.items():
            start = time.perf_counter()
            run().backward()
            best[name] = min(best[name], 1e3 * (time.perf_counter() - start))
    print(
        f"{batch} × {length}: {best['kla']:.1f} ms, GRU {best['gru']:.1f} ms, {best['gru'] / best['kla']:.1f}× as fast"
    )


def time_fit(steps: int) -> None:
    rng = np.random.default_rng(0)
    level = lfilter([0.05], [1, -1.8, 0.85], rng.normal(size=steps + 1))
    x = level[1:, None] + rng.normal(size=(steps, 4)) * [0.1, 0.1, 0.3, 0.3]
    x[rng.random(x.shape) < 0.3] = np.nan
    start = time.perf_counter()
    model = kla.SequenceRegressor().fit(x, np.diff(level), np.arange(steps))
    fitted = time.perf_counter()
    model.predict(x, np.arange(steps))
    predicted, state = time.perf_counter(), None
    for t in range(500):
        state = model.step(x[t], state, t).state
    print(
        f"{steps:,} steps: fit {fitted - start:.1f} s with the import, {model.history_[-1]['step']} training steps, "
        f"predict {predicted - fitted:.1f} s, step {2 * (time.perf_counter() - predicted):.1f} ms, "
        f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fit", type=int, metavar="STEPS")
    if steps := parser.parse_args().fit:
        time_fit(steps)
    else:
        time_layers(16, 64)
        time_layers(1, 4096)
