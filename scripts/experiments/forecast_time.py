"""Time `kla forecast` from start to exit, on made-up tables of monthly series that are ten years long.

python scripts/experiments/forecast_time.py 1 1000 10000
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd


def table(count: int, months: int = 120) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    season = 0.1 * np.sin(np.arange(months) * np.pi / 6 + rng.uniform(0, 2 * np.pi, (count, 1)))
    values = 100 * np.exp(rng.normal(0, 0.02, season.shape).cumsum(1) + season + rng.normal(0, 0.03, season.shape))
    dates = pd.date_range("2014", periods=months, freq="MS", name="month")
    return pd.DataFrame(values.T.round(2), dates).add_prefix("s").reset_index().melt("month", var_name="id")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("counts", type=int, nargs="+", metavar="SERIES")
    for count in parser.parse_args().counts:
        with tempfile.TemporaryDirectory() as folder:
            table(count).to_csv(file := Path(folder, "in.csv"), index=False)
            start = time.perf_counter()
            command = [sys.executable, "-m", "kla", "forecast", file, "--horizon", "12", "--out", folder]
            subprocess.run(command, check=True, capture_output=True)
            print(f"{count:,} series: {time.perf_counter() - start:.1f} s", flush=True)
