import logging
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from safetensors import safe_open
from safetensors.torch import load_file
from scipy import stats

from kla import Forecaster
from kla.forecast import storage
from kla.forecast.models.pretrained import bank, model
from kla.forecast.models.quantiles import LEVELS, NORMAL, Quantiles


def dated(values, freq="D", start="2020-01-01"):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=freq), name="y")


def predicted(*questions):
    return dict(model.Pretrained([7], 1, {}).predict({"y": questions}))["y"]


def test_a_filter_of_the_bank_is_gaussian_conditioning():
    rng = np.random.default_rng(0)
    t, y = np.r_[0, rng.exponential(size=39).cumsum()], np.r_[0, rng.normal(size=39)]
    both = np.r_[t, t[-1] + 2.5]
    gap, earlier = np.subtract.outer(both, both), np.minimum.outer(both, both)
    season = (20 + 0.002 / 3 * earlier) * np.cos(2 * np.pi * gap / 3)
    cov = 1e5 + 1e-4 * earlier + 0.8 ** np.abs(gap) + season + np.eye(41)
    guess = bank.Bank([3]).read(t, y, 40, np.array([39]), both[-1:])[1][0, 2]
    assert guess == pytest.approx(cov[40, :40] @ np.linalg.solve(cov[:40, :40], y), abs=1e-6)


def test_it_is_causal_ignores_units_and_reads_in_any_pieces(monkeypatch):
    rng, origin = np.random.default_rng(0), np.array([49, 20])
    t, y = rng.geometric(0.6, 80).cumsum().astype(float), 10 + rng.normal(size=80)
    whole = predicted((t, y), np.r_[origin, 70], np.r_[t[origin] + 2, t[75]])
    monkeypatch.setattr(model, "_CHUNK", 3)
    for unit in 1e-30, 1e30:
        cut = predicted((t[:50], unit * y[:50]), origin, t[origin] + 2)
        np.testing.assert_allclose(cut.grid / unit, whole.grid[:2], atol=1e-3)


def test_series_that_are_read_together_get_the_forecasts_of_each_alone():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {name: dated(9 + rng.normal(size=n).cumsum()) for name, n in zip("abc", (30, 9, 50), strict=True)}
    )
    table, later = table.shift(1)[:-1], table[-1:].fillna(8)
    together, alone = Forecaster(2, season=7).fit(table), Forecaster(2, season=7).fit(table[["b"]])
    together.update(later)
    alone.update(later[["b"]])
    assert_frame_equal(together.predict()[2:4].reset_index(drop=True), alone.predict(), rtol=1e-4)


def test_an_update_reads_each_value_once(monkeypatch):
    data, read = dated(np.random.default_rng(0).normal(size=305)), []
    forecaster, tokens = Forecaster(7).fit(data[:300]), model.features.tokens
    forecaster.predict()
    monkeypatch.setattr(model.features, "tokens", lambda scores, rest: read.append(len(scores)) or tokens(scores, rest))
    for day in range(300, 305):
        forecaster.update(data[day : day + 1])
        forecaster.predict()
    assert read == [1] * 5


def test_quantiles_have_the_moments_and_tails_of_their_distribution():
    skewed, normal = stats.lognorm(0.6), Quantiles(np.tile(NORMAL, (4, 1)), np.full(4, -np.inf))
    forecast = Quantiles(skewed.ppf(LEVELS)[None], np.zeros(1))
    np.testing.assert_allclose(np.ravel(forecast.moments()), [skewed.mean(), skewed.std()], rtol=0.02)
    np.testing.assert_allclose(forecast.quantiles([0.07, 0.93])[0], skewed.ppf([0.07, 0.93]), rtol=0.01)
    z = np.array([-9, -0.3, 2, 5])
    np.testing.assert_allclose(normal.surprise(z), -np.log(2 * stats.norm.sf(np.abs(z))))
    floored = normal._replace(floor=np.ones(4))
    assert floored.moments()[0][0] == pytest.approx(1 + stats.norm.pdf(1) - stats.norm.sf(1), abs=1e-3)
    assert floored.surprise(np.ones(4))[0] == pytest.approx(0)


@pytest.mark.parametrize("chance", [0.05, 0.3])
def test_the_mean_of_lumpy_demand(chance):
    rng = np.random.default_rng(0)
    data = dated((rng.random(600) < chance) * rng.integers(1, 11, 600))
    forecast = Forecaster(14).fit(data).predict()
    assert forecast["mean"].mean() == pytest.approx(5.5 * chance, rel=0.3)
    assert (forecast[["q0.025", "q0.1", "q0.5"]] == 0).all(axis=None)


def test_a_line_and_a_pattern_go_on():
    t = np.arange(60.0)
    for truth in t, 500 - 3 * t, 10 + t % 7:
        np.testing.assert_allclose(Forecaster(6).fit(dated(truth[:54])).predict()["q0.5"], truth[54:], atol=0.5)


def test_four_values_give_wide_bands_and_three_an_error():
    forecast = Forecaster(12).fit(dated([100, 108, 95, 103], "MS")).predict()
    assert forecast["q0.5"].between(90, 115).all()
    assert ((forecast["q0.1"] < 96) & (forecast["q0.9"] > 107)).all()
    with pytest.raises(ValueError, match="has 3 values"):
        Forecaster(12).fit(dated([100, 108, 95]))


@pytest.mark.parametrize("long", [False, True])
def test_a_series_that_appears_after_the_fit(long, tmp_path, caplog):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame({"old": dated(9 + rng.normal(size=12)), "new": dated(50 + rng.normal(size=12))})

    def form(table):
        return table.reset_index(names="ds").melt("ds", var_name="id") if long else table

    forecaster = Forecaster(3).fit(form(wide[["old"]][:6]))
    assert forecaster.update(form(wide[6:8])).query("series == 'new'")["mean"].isna().all()
    assert set(forecaster.predict()["series"]) == {"old"}
    assert "'new'" in caplog.text
    forecaster.save(tmp_path)
    forecaster = Forecaster.load(tmp_path)
    forecaster.update(form(wide[8:]))
    alone = Forecaster(3).fit(wide[["new"]][6:]).predict()
    assert_frame_equal(forecaster.predict()[3:].reset_index(drop=True), alone, rtol=1e-4)
    assert set(forecaster.replay()["series"]) == {"old", "new"}


@pytest.mark.parametrize(("freq", "weights"), [("D", "WEIGHTS"), ("MS", "WEIGHTS"), ("QS", "SLOW_WEIGHTS")])
def test_a_saved_forecaster_does_not_need_the_shipped_weights(tmp_path, monkeypatch, freq, weights):
    assert getattr(model, weights).stat().st_size < 1_000_000
    data = dated([1, 3, 2, 5, 4], freq)
    forecaster = Forecaster(3).fit(data)
    forecaster.save(tmp_path)
    monkeypatch.setattr(model, weights, tmp_path / "gone")
    assert_frame_equal(Forecaster.load(tmp_path).predict(), forecaster.predict())
    with pytest.raises(FileNotFoundError):
        Forecaster(3).fit(data)


@pytest.mark.parametrize(
    ("start", "zone"), [("2024-03-01", None), ("2024-09-27", None), ("2024-03-10", None), ("2024-03-10", "UTC")]
)
def test_a_daily_peak_stays_on_the_local_clock_unless_it_has_not(start, zone):
    times = pd.date_range(start, periods=24 * 32, freq="h", tz="Europe/Berlin")
    truth = 20 + 50 * (times.tz_convert(zone or times.tz).hour == 8)
    data = pd.Series(truth + np.random.default_rng(0).normal(size=len(times)), times)
    forecast = Forecaster(72).fit(data[:-72]).predict()
    assert list(forecast["time"]) == list(times[-72:])
    np.testing.assert_allclose(forecast["q0.5"], truth[-72:], atol=4)


def test_the_floor(caplog):
    data = dated(200 - 3.2 * np.arange(60) + np.random.default_rng(0).normal(size=60))
    with caplog.at_level(logging.WARNING):
        assert Forecaster(20).fit(data).predict()["q0.5"].min() < 0
    assert "--floor 0" in caplog.text
    for name in "pretrained", "structural":
        assert Forecaster(20, model=name).fit(data, floor=5).predict().iloc[:, 2:].min(axis=None) == 5


def test_auto_fine_tunes_only_where_the_backtest_proves_it():
    rng, y = np.random.default_rng(0), np.zeros(2000)
    for t in range(1, len(y)):  # a tent map, which the prior does not know
        y[t] = 1 - 1.8 * abs(y[t - 1]) + 0.02 * rng.normal()
    state = torch.get_rng_state()
    with torch.inference_mode():
        tuned = Forecaster(1, steps=60).fit(pd.Series(y))
    assert torch.equal(state, torch.get_rng_state())
    assert tuned.chosen == "fine-tuned"
    assert tuned.backtest["crps"]["fine-tuned"] < 0.9 * tuned.backtest["crps"]["pretrained"]
    short = Forecaster(6, steps=20).fit(pd.Series(y[:60]))
    assert short.chosen == "pretrained"
    assert_frame_equal(short.predict(), Forecaster(6, model="pretrained").fit(pd.Series(y[:60])).predict())


@pytest.mark.parametrize("scales", [{"stretch": [2, 3]}, {"own_stretch": {"y": 2}}])
def test_bands_that_an_earlier_release_rescaled_stay_so(scales, tmp_path):
    forecaster = Forecaster(3).fit(dated(np.random.default_rng(0).normal(size=40)))
    forecaster.save(tmp_path)
    saved, tensors = storage.FORMAT.read(tmp_path / storage.FILE)
    storage.FORMAT.write(tmp_path / storage.FILE, saved | {"state": saved["state"] | scales}, tensors)
    Forecaster.load(tmp_path).save(tmp_path)
    plain, scaled = (
        one.predict(3, [0.5, 0.9, 0.975]).iloc[:, 3:].to_numpy() for one in (forecaster, Forecaster.load(tmp_path))
    )
    expected = plain[:, :1] + (plain - plain[:, :1]) * [1, *scales.get("stretch", [2, 2])]
    np.testing.assert_allclose(scaled, expected, atol=1e-5)


@pytest.fixture
def pretrain(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "pretraining")
    return import_module("pretrain")


@pytest.mark.parametrize(("recipe", "path", "rising"), [("main", model.WEIGHTS, 3000), ("slow", model.SLOW_WEIGHTS, 0)])
def test_each_shipped_set_of_weights_has_its_recipe(pretrain, monkeypatch, recipe, path, rising):
    file, steps, *_ = pretrain.RECIPES[recipe]
    with safe_open(path, "pt") as shipped:
        assert (path.name, shipped.metadata()) == (file, {"steps": str(steps), "seed": "0"})
    monkeypatch.setattr(pretrain, "pool", lambda rng, prior: [prior.rising] * pretrain.POOL)
    task = pretrain.Pretraining(recipe, steps, 0)
    drawn = [flag for number in range(steps // pretrain.POOL + 1) for flag in task.pool(number)]
    assert drawn[:steps] == [False] * (steps - rising) + [True] * rising


@pytest.mark.parametrize("recipe", ["main", "slow"])
def test_pretraining_that_is_killed_goes_on_to_the_same_weights(pretrain, tmp_path, monkeypatch, recipe):
    batches, step = import_module("batches"), pretrain.Pretraining.training_step
    drawn = list(batches.pool(np.random.default_rng(0), pretrain.RECIPES[recipe].prior, 1))

    def pool(rng, prior):
        return [batches.Batch(*(part[row, None] for part in drawn[0])) for row in rng.permutation(batches.ROWS)[:3]]

    def dying(task, batch):
        return step(task, batch) if task.global_step < 5 else 1 / 0

    for name, value in {"pool": pool, "POOL": 3, "CHECKPOINTS": 2}.items():
        monkeypatch.setattr(pretrain, name, value)
    with monkeypatch.context() as killing:
        killing.setattr(pretrain.Pretraining, "training_step", dying)
        with pytest.raises(ZeroDivisionError):
            pretrain.pretrain(tmp_path / "a", recipe, steps=7)
    resumed, whole = (load_file(pretrain.pretrain(tmp_path / name, recipe, steps=7)) for name in "ab")
    torch.testing.assert_close(resumed, whole, atol=0, rtol=0)
    assert whole["answer.weight"].any()
    assert whole.keys() == load_file(model.WEIGHTS).keys()
    with pytest.raises(ValueError, match="--seed 0"):
        pretrain.pretrain(tmp_path / "a", recipe, steps=7, seed=1)
