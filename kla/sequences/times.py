"""The time of each step, from numbers, timestamps or a table's index."""

import re
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor


def to_numpy(data: Any) -> np.ndarray:
    if isinstance(data, Tensor):
        return (data.float() if data.is_floating_point() and data.itemsize < 4 else data).numpy(force=True)
    if isinstance(data, list | tuple) and any(isinstance(item, str) for item in data):
        return np.array(data, object)  # NumPy would turn a NaN among these into text
    return np.ma.filled(data.astype(float), np.nan) if isinstance(data, np.ma.MaskedArray) else np.asarray(data)


def tells_time(index: pd.Index) -> bool:
    """Whether an index is more than the rows' numbers or names."""
    if index.dtype.kind in "iu":
        is_spaced = len(index) > 1 and np.median(gaps := np.diff(index)) > 1 and np.mean(gaps > 0) > 0.9
        return index.name is not None or (is_spaced and not isinstance(index, pd.RangeIndex))
    return index.dtype.kind in "fmM" or bool(re.search(r"\d[-/:.]\d|\b\d{4}", str(index[0])))


def read_times(times: Any) -> tuple[np.ndarray, str]:
    """The times, and their kind. Timestamps become nanoseconds, and integers stay exact."""
    is_zoned = isinstance(getattr(times, "dtype", None), pd.DatetimeTZDtype)
    array = pd.DatetimeIndex(times).tz_convert(None).to_numpy() if is_zoned else to_numpy(times)
    if array.dtype.kind in "OU":
        index = pd.Index(array.ravel().tolist())
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        try:
            if index.dtype.kind not in "iufm":
                index = pd.to_datetime(index.astype(str), utc=True, format="ISO8601").tz_convert(None)
        except ValueError:
            advice = "parse them with pandas.to_datetime, or drop an index that tells no time"
            raise ValueError(f"times must be numbers or timestamps, not text like {index[0]!r}; {advice}") from None
        array = index.to_numpy().reshape(array.shape)
    if pd.isna(array).any() or np.isinf(array).any():
        raise ValueError("times holds a missing or infinite value; drop those steps")
    if array.dtype.kind in "mM":
        return array.astype(f"{array.dtype.kind}8[ns]").view(np.int64), "timestamps"
    is_coarse = array.dtype == np.float32 and array.size > 1 and np.abs(array).max() > 2**24
    if is_coarse and np.spacing(np.abs(array).max()) > np.median(np.abs(np.diff(array.ravel()))) / 4:
        raise ValueError("times this large have lost their gaps in float32; pass them as float64 or integers")
    return array.astype(float if array.dtype.kind == "f" else np.int64), "numbers"
