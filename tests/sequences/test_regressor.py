"""`SequenceRegressor`, as a user calls it."""

import io
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from safetensors.torch import save_file
from scipy.signal import lfilter
from scipy.stats import norm
from torch import nn

from kla import SequenceRegressor, kalman
from kla.sequences import base, training
from kla.sequences.batches import Examples
from kla.sequences.reading import read


def readings(steps, seed=0):
    """Two noisy sensors, with holes, of a level that wanders."""
    rng = np.random.default_rng(seed)
    level = lfilter([0.3], [1, -0.95], rng.normal(size=steps))
    x = level[:, None] + rng.normal(size=(steps, 2))
    return np.where(rng.random(x.shape) < 0.3, np.nan, x), level


def quick(encoder=None, **options):
    return SequenceRegressor(encoder, **{"max_steps": 3, "window": 16, "batch_size": 4} | options)


def same(left, right):
    assert_allclose(np.asarray(left.mean), np.asarray(right.mean), atol=1e-4)
    assert_allclose(np.asarray(left.std), np.asarray(right.std), rtol=1e-3)


X, Y = readings(60)
TIMES = np.random.default_rng(0).integers(1, 9, 60).cumsum()
TABLE = pd.DataFrame(X, pd.to_datetime(TIMES, unit="s", utc=True).tz_convert("Europe/Rome"), ["a", "b"])


@pytest.fixture(scope="module")
def model():
    return quick(num_layers=2).fit(X, Y, TIMES)


def test_comes_near_the_true_filter_with_honest_bands():
    x, y = readings(8000)
    y[::3] = np.nan
    model = SequenceRegressor(max_steps=150, window=32, batch_size=16).fit(x, y)
    x, y = readings(4000, seed=1)
    found, true = model.predict(x), kalman.kalman_filter([[0.95]], None, 0.09, [[1], [1]], None, 1, None, 1, x)
    best = norm.logpdf(y, true.filtered_means[:, 0], true.filtered_covs[:, 0, 0].sqrt()).mean()
    assert norm.logpdf(y, found.mean, found.std).mean() > best - 0.05
    assert 0.86 < np.mean((found.quantile(0.05) < y) & (y < found.quantile(0.95))) < 0.94
    assert model.predict(x + np.array([8, -8])).std.mean() > 2 * found.std.mean()  # sensors that have drifted


def test_networks_that_stop_early_form_an_ensemble(monkeypatch, tmp_path):
    monkeypatch.setattr(training, "PATIENCE", 10)
    model = quick(max_steps=5000, batch_size=1, window=4).fit(X, np.random.default_rng(0).normal(size=60))
    assert model.history_[-1]["step"] < 1000 and len(model.module) == 5
    x, dt = torch.tensor(X)[None], torch.arange(60.0).clamp(max=1)[None]
    with torch.no_grad():
        means, stds = np.array([member(x, dt, dt >= 0)[0] for member in model.module]).squeeze().swapaxes(0, 1)
    found = model.predict(X)
    assert means.std(0).min() > 0
    assert_allclose(found.mean, means.mean(0), atol=1e-5)
    assert_allclose(found.std**2, (stds**2 + means**2).mean(0) - means.mean(0) ** 2, rtol=1e-3)
    model.save(tmp_path)
    loaded = SequenceRegressor.load(tmp_path)
    last = loaded.step(X[-1], loaded.predict(X[:-1]).state)
    assert_allclose([last.mean, last.std], [found.mean[-1], found.std[-1]], atol=1e-4)


def test_units_do_not_matter(model):
    other = quick(num_layers=2).fit(1e9 + 1e3 * X, 1e8 + Y / 100, 1.7e9 + TIMES / 4)
    found = other.predict(1e9 + 1e3 * X, 1.7e9 + TIMES / 4)
    same(found._replace(mean=(found.mean - 1e8) * 100, std=found.std * 100), model.predict(X, TIMES))


def test_tables_keep_their_names_and_index(model):
    other = quick(num_layers=2).fit(TABLE, pd.Series(Y, TABLE.index, name="level"))
    found, state = other.predict(TABLE[["b", "a"]].astype("Float64")), None
    assert found.mean.name == "level" and found.std.index.equals(TABLE.index)
    same(found, model.predict(X, TIMES))
    for _, row in TABLE[:5].iterrows():
        mean, _, state = other.step(row, state)
    last = other.step(dict(TABLE.iloc[5]), state, str(TABLE.index[5]))
    assert_allclose([mean, last.mean], found.mean[4:6], atol=1e-5)


def test_batches_lists_and_chunks_equal_single_runs(model, monkeypatch):
    pieces = slice(0, 7), slice(7, 47), slice(47, 48)
    alone = [model.predict(X[piece], TIMES[piece]) for piece in pieces]
    monkeypatch.setattr(base, "CHUNK", 16)
    found = model.predict([X[piece] for piece in pieces], [TIMES[piece] for piece in pieces])
    for index, want in enumerate(alone):
        same(found._replace(mean=found.mean[index], std=found.std[index]), want)
    batch = model.predict(torch.tensor(X[:21]).view(3, 7, 2), torch.tensor(TIMES[:7]))
    assert isinstance(batch.mean, torch.Tensor) and batch.std.shape == (3, 7)
    assert_allclose(batch.mean[0], alone[0].mean, atol=1e-5)


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("lead", [(), (3,)])
def test_step_equals_predict(timed, lead):
    x, times = X.reshape(*lead, -1, 2), TIMES.reshape(*lead, -1)
    model = quick().fit(x, np.stack([Y, -Y], 1).reshape(x.shape), times if timed else None)
    want, file = model.predict(x, times if timed else None), io.BytesIO()
    torch.save(model.predict(x[..., :9, :], times[..., :9] if timed else None).state, file)
    state = torch.load(io.BytesIO(file.getvalue()))
    for t in range(9, 20):
        found = model.step(x[..., t, :], state, times[..., t] if timed else None)
        same(found, want._replace(mean=want.mean[..., t, :], std=want.std[..., t, :]))
        state = found.state


def test_only_a_smoother_sees_the_future():
    changed = np.r_[X[:30], X[30:] + 1]
    for causal in (True, False):
        model = quick(causal=causal).fit(X, Y)
        assert np.allclose(model.predict(X).mean[:30], model.predict(changed).mean[:30]) == causal


def test_odd_channels_and_one_channel():
    x = np.c_[X, np.full(60, 0.1), np.full(60, np.nan)]
    model = quick().fit([x[:1], x[1:]], [Y[:1], Y[1:]])
    same(model.predict(np.c_[x[:, :3], Y]), model.predict(x))
    assert np.isfinite(model.predict(x).std).all()
    assert np.isfinite(quick().fit(X[:, 0], Y).step(0.5).mean)


@pytest.mark.parametrize("count", [1, 3, 40])
def test_held_out_targets_are_never_trained_on_and_come_from_all_over(count):
    y = np.arange(2400.0).reshape(count, -1)
    x, rng = read(y[..., None], None, None, True), np.random.default_rng(0)
    data = Examples(x, x.values, torch.ones(2400, 1), "steps", 16, lambda _: 500)
    held = data.held_out(0, rng.permutation(count))
    scored = torch.cat([y[weight > 0] for *_, y, weight in data.fixed(data.weight * held)]).numpy()
    assert sorted(scored) == np.flatnonzero(held).tolist() and 300 < len(scored) < 480
    *_, trained, weight = next(data.training(data.weight * ~held, rng))
    assert not np.isin(trained[weight > 0], scored).any()
    flags = np.isin(y, scored)
    assert flags.reshape(4, -1).any(1).all() if count < 20 else (flags.all(1) == flags.any(1)).all()


def test_encoder_save_and_load(tmp_path):
    def encoder():
        return nn.Sequential(nn.Flatten(), nn.Linear(6, 5), nn.BatchNorm1d(5))

    images = X[:, :, None] * np.ones(3)
    own = encoder()
    before, rng = own[1].weight.clone(), torch.get_rng_state()
    model = quick(own).fit(images, Y)
    assert not torch.equal(own[1].weight, before) and torch.equal(torch.get_rng_state(), rng)
    model.save(tmp_path)
    same(SequenceRegressor.load(tmp_path, encoder()).predict(images), model.predict(images))
    with pytest.raises(ValueError, match="needs the encoder"):
        SequenceRegressor.load(tmp_path)
    save_file({}, tmp_path / "regressor.safetensors", {"kind": "regressor", "format_version": "3"})
    with pytest.raises(ValueError, match="format version 3"):
        SequenceRegressor.load(tmp_path)
    (tmp_path / "regressor.safetensors").write_bytes(b"cut short")
    with pytest.raises(ValueError, match="damaged"):
        SequenceRegressor.load(tmp_path)


def test_the_module_serves_a_loop_of_ones_own():
    model = quick(max_steps=0).fit(X, Y, TIMES)
    mean, std = model.module(torch.tensor(X)[None], torch.tensor(np.diff(TIMES, prepend=TIMES[0]))[None])
    assert_allclose(mean[0, :, 0].detach(), model.predict(X, TIMES).mean, atol=1e-6)
    (mean + std).sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.module.parameters())


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("times go back at step 1", (X, Y, TIMES[::-1])),
        ("60 steps in x, 59 in y", (X, Y[1:])),
        ("60 steps in x, 59 in times", (X, Y, TIMES[1:])),
        ("x has 2 sequences, and y has 1", ([X, X], [Y])),
        ("may differ only in length", ([X, X[:, :1]], [Y, Y])),
        ("no finite value", (X * np.nan, Y)),
        ("at least 10 finite values", (X, Y * np.nan)),
        ("infinity", (X + np.inf, Y)),
        ("is empty", (X[:0], Y[:0])),
        ("missing or infinite", (X, Y, X[:, 0])),
        ("lost their gaps", (X, Y, (1.7e9 + TIMES).astype(np.float32))),
        ("neither numbers nor a few categories", (TABLE.reset_index(), Y)),
        ("different indexes", (TABLE, pd.Series(Y))),
        ("need encoder=", (np.ones((2, 30, 4, 4)), np.ones((2, 30)))),
    ],
)
def test_fit_refuses(message, arguments):
    with pytest.raises(ValueError, match=message):
        quick().fit(*arguments)


def test_predict_and_step_refuse(model):
    state = model.predict(X, TIMES).state
    for message, call in {
        "not fitted": lambda: quick().predict(X),
        "but got no times": lambda: model.predict(X),
        "but got timestamps": lambda: model.predict(X, TABLE.index),
        r"had shape \[2\] in fit": lambda: model.predict(X[:, :1], TIMES),
        "times go back": lambda: model.step(X[0], state, 0),
        "for 3 sequences": lambda: model.step(X[:3], state, 1000),
        "cannot stream": lambda: quick(causal=False).fit(X, Y).step(X[0]),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_one_target_for_each_sequence():
    rng = np.random.default_rng(0)
    x = [rng.normal(rng.normal(), 1, (length, 1)) for length in rng.integers(10, 30, 300)]
    y = np.array([one.mean() for one in x])
    model = SequenceRegressor(max_steps=80, batch_size=16).fit(x[:200], y[:200])
    found = model.predict(x[200:])
    assert found.mean.shape == found.std.shape == (100,) and model.score(x[200:], y[200:]) > 0.9
    assert_allclose(model.step(x[200][-1], model.predict(x[200][:-1]).state).mean, found.mean[0], atol=1e-4)


def test_a_released_regressor_streams_and_is_saved_again(tmp_path):
    model = SequenceRegressor.load(Path(__file__).parents[1] / "promises" / "format3" / "regressor")
    found = model.predict(X)
    assert_allclose(model.step(X[-1], model.predict(X[:-1]).state).mean, found.mean[-1], atol=1e-5)
    model.save(tmp_path)
    same(SequenceRegressor.load(tmp_path).predict(X), found)


def test_the_pendulum_is_fitted_from_images_and_loads_with_its_encoder(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "experiments")
    data = import_module("pendulum").Pendulum(sequences=20, test_sequences=2)
    model = SequenceRegressor(data.encoder(), max_steps=2).fit(*data.draw(0))
    model.save(tmp_path)
    x, _, times = data.draw(0, test=True)
    found = SequenceRegressor.load(tmp_path, data.encoder()).predict(x, times)
    np.testing.assert_array_equal(found.mean, model.predict(x, times).mean)
