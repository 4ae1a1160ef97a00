"""`SequenceImputer`, against the true Kalman smoother of a simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from kla import SequenceImputer, kalman


def readings(steps, seed):
    """Two noisy sensors of a level that wanders: all their values, and those that were logged."""
    rng = np.random.default_rng(seed)
    full = lfilter([0.3], [1, -0.95], rng.normal(size=steps))[:, None] + rng.normal(0, 0.3, (steps, 2))
    return full, np.where(rng.random(full.shape) < 0.3, np.nan, full)


FULL, X = readings(1500, 1)


@pytest.fixture(scope="module")
def model():
    return SequenceImputer(max_steps=150, width=16, window=32, batch_size=16).fit(readings(8000, 0)[1])


def test_fills_gaps_nearly_as_well_as_the_true_smoother(model):
    true = kalman.kalman_smoother([[0.95]], None, 0.09, [[1], [1]], None, 0.09, None, 1, X).smoothed_means.numpy()
    found, gaps = model.predict(X), np.isnan(X)
    assert np.abs(found.mean - FULL)[gaps].mean() < 1.07 * np.abs(true - FULL)[gaps].mean()
    for cells in gaps, ~gaps:
        assert 0.85 < np.mean(((found.quantile(0.05) < FULL) & (found.quantile(0.95) > FULL))[cells]) < 0.95
    assert_allclose(model.transform(X), np.where(gaps, found.mean, X), atol=1e-6)


def test_forecasts_have_bands_that_grow(model):
    full = FULL.reshape(50, 30, 2)
    found = model.predict(np.where(np.arange(30)[:, None] < 18, full, np.nan))
    assert found.std[:, -1].mean() > 1.3 * found.std[:, 18].mean()
    assert 0.8 < np.mean((np.abs(found.mean - full) < 1.645 * found.std)[:, 18:]) < 0.97


@pytest.mark.parametrize("shift", [3, -9999])
def test_a_bad_reading_is_the_most_surprising_and_is_not_believed(model, shift):
    x = X.copy()
    x[700, 0] = FULL[700, 0] + shift
    surprise = model.surprise(x)
    assert np.nanargmax(surprise) == 1400 and abs(model.predict(x).mean[700, 0] - FULL[700, 0]) < 1
    assert_array_equal(np.isnan(surprise), np.isnan(x))


def test_a_lasting_change_is_followed(model):
    found = model.predict(X + 30 * (np.arange(1500) >= 700)[:, None])
    assert np.median(np.abs(found.mean - FULL - 30)[750:]) < 1


def test_a_table_keeps_its_other_columns(tmp_path):
    table = pd.DataFrame(X[:90], columns=["a", 2]).assign(unit=np.arange(90) % 3, at=np.arange(90), kind="pump")
    model = SequenceImputer(max_steps=2, width=8)
    filled = model.fit_transform(table, times="at", id="unit")
    assert filled.notna().all(axis=None)
    pd.testing.assert_frame_equal(filled.where(table.notna()), table)
    model.save(tmp_path)
    assert list(SequenceImputer.load(tmp_path).predict(table).mean) == ["a", "2"]


def test_one_series_stays_one_series():
    series = pd.Series(X[:90, 0], name="level")
    model = SequenceImputer(max_steps=2, width=8).fit(series)
    assert model.transform(series).name == "level" and model.surprise(X[:90, 0]).shape == (90,)


def test_refuses_a_channel_without_readings():
    with pytest.raises(ValueError, match=r"channels \['gone'\] have no reading"):
        SequenceImputer().fit(pd.DataFrame({"a": X[:, 0], "gone": np.nan}))
