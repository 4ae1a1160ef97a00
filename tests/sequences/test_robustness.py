"""A wild value costs almost nothing, and bands widen outside what training showed."""

import numpy as np
import pytest
import torch

from kla import SequenceRegressor
from kla.sequences.screening import Screen

TIMES = 0.1 * np.arange(2400)
NOISE = np.random.default_rng(0).normal(0, 0.05, (2400, 3))
X = np.c_[10 + np.sin(TIMES)[:, None] + NOISE[:, :2], np.zeros(2400)]  # the last channel is idle
Y = np.cos(TIMES) + NOISE[:, 2]


def fitted(x, y):
    return SequenceRegressor(max_steps=80, window=32, batch_size=8).fit(x[:2000], y[:2000])


def error(model, x=X, rows=slice(2000, None)):
    return np.abs(model.predict(x).mean - Y)[rows].mean()


def changed(values, where, value):
    values = values.copy()
    values[where] = value
    return values


@pytest.fixture(scope="module")
def model():
    return fitted(X, Y)


@pytest.mark.parametrize("value", [0, -9999, 85, 1e20, 10])  # the last is in range, but far from the true 11
def test_a_wild_reading_in_a_stream(model, value):
    x, rows = changed(X, (2089, 0), value), slice(2089, 2139)
    assert error(model, x, rows) < 1.1 * error(model, X, rows)


@pytest.mark.parametrize("value", [-9999, 85])
def test_a_sensor_that_sticks_at_a_wild_value_counts_as_missing(model, value):
    stuck, missing = (model.predict(changed(X, (slice(2100, 2110), 0), v)) for v in (value, np.nan))
    assert np.abs(stuck.mean - missing.mean)[2100:2150].mean() < 0.05
    assert (stuck.std >= 0.9 * missing.std).all()


def test_wild_values_in_training(model):
    x, y = changed(X, ([5, 500], 0), [-9999, 1e6]), changed(Y, [700, 900, 1990], [-9999, 50, 1e9])
    other = fitted(x, y)
    assert error(other) < 1.2 * error(model) < 0.15
    assert other.predict(X).std[2000:].mean() < 1.2 * model.predict(X).std[2000:].mean()


def test_a_spike_is_dropped_and_a_lasting_change_is_followed():
    x, dt = torch.tensor(X[:, :1]), torch.ones(1, 2400)
    (screen := Screen(1, causal=True)).fit(x, dt[0].cumsum(0), np.zeros(2400))
    x[100], x[200:] = 0, x[200:] + 20
    assert screen(x[None], dt, None)[0].isnan().nonzero()[:, 1].tolist() == [100, 200]


@pytest.mark.parametrize(("channel", "shift"), [(0, 3), (0, -30), (1, 1e4), (2, 1), (2, 50)])
def test_bands_widen_when_a_sensor_drifts_or_wakes_up(model, channel, shift):
    x = changed(X, (slice(2100, None), channel), X[2100:, channel] + shift)
    found, usual = model.predict(x), model.predict(X)
    assert (found.std[2100:] > usual.std[2100:]).all()
    assert np.mean(np.abs(found.mean - Y)[2100:] < 1.645 * found.std[2100:]) > 0.8


def test_bands_are_honest_in_and_after_a_long_outage(model):
    found = model.predict(changed(X, slice(2050, 2350), np.nan))
    errors = np.abs(found.mean - Y) / found.std
    assert errors[2050:].max() < 4 and found.std[2300] > 0.5 and found.std[-1] < 0.2


def test_a_log_that_ends_at_rest():
    moving = (TIMES < 165) | (TIMES >= 200)
    x, y = np.where(moving[:, None], X, 10 + NOISE), Y * moving
    found = fitted(x[:, :2], y).predict(x[:, :2])
    assert np.mean(np.abs(found.mean - y)[2050:] < 1.645 * found.std[2050:]) > 0.8


@pytest.mark.parametrize("causal", [True, False])
def test_short_sequences_are_not_padded_to_a_long_one(causal, monkeypatch):
    x, sizes = [X[:20]] * 50 + [X[:2000]], []
    model = SequenceRegressor(max_steps=0, causal=causal).fit(x, [one[:, 0] for one in x])
    summarise = model.module[0].summarise
    monkeypatch.setattr(model.module[0], "summarise", lambda *a: sizes.append(a[1].numel()) or summarise(*a))
    model.predict(x)
    assert sum(sizes) < 4 * 3000
