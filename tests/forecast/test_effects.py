import re

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from kla import Forecaster
from kla.cli import main
from kla.forecast.models.smoother import NOISES, Smoother
from kla.forecast.regressors import estimate
from kla.forecast.series import holidays
from kla.forecast.series.clock import find_clock


def shop(length=214, future=14):
    """The table with its last values blank, and those values without their noise."""
    rng, days = np.random.default_rng(0), pd.date_range("2023-01-01", periods=length, name="date")
    price = (10 + 0.01 * np.arange(length) + rng.normal(size=length // 5 + 1).repeat(5)[:length]).round(2)
    promo = (rng.random(length) < 0.2).astype(int)
    truth = 200 + 0.3 * np.arange(length) + 20 * (days.day_of_week > 4) - 8 * price + 30 * promo
    table = pd.DataFrame({"sales": truth + 2 * rng.normal(size=length), "price": price, "promo": promo}, days)
    table.iloc[-future:, 0] = np.nan
    return table, truth[-future:]


def printed(forecaster, name):
    return tuple(map(float, re.search(rf"'{name}' on .*?: (\S+) ± (\S+)", str(forecaster)).groups()))


def test_whitening_is_the_cholesky_factor_of_the_dense_covariance():
    rng = np.random.default_rng(0)
    t, columns = np.r_[0, rng.exponential(size=29).cumsum()], rng.normal(size=(30, 3))
    innovations, volume = Smoother(t, []).whiten(columns, NOISES[4])
    cov = 5e5 + 1.003 * np.outer(t, t) + 3e-3 * np.minimum.outer(t, t) + 0.6 ** np.abs(np.subtract.outer(t, t))
    factor = np.linalg.cholesky(cov + np.eye(30))
    np.testing.assert_allclose(innovations, np.linalg.solve(factor, columns)[1:], atol=1e-6)
    assert volume == pytest.approx(2 * np.log(factor.diagonal()[1:]).sum())


def test_the_deviation_of_an_effect_is_honest_when_both_wander():
    rng, t, errors = np.random.default_rng(0), np.arange(120.0), []
    for _ in range(60):
        x = rng.normal(size=(120, 1)).cumsum(0)
        effects = estimate((t, 2 * x[:, 0] + rng.normal(size=120).cumsum() + rng.normal(size=120)), x, 1, [])
        errors += [] if effects.log else [(effects.mean[0] - 2) / effects.cov[0, 0] ** 0.5]
    assert len(errors) > 55
    assert 0.75 < np.sqrt(np.mean(np.square(errors))) < 1.3


@pytest.mark.parametrize("model", ["auto", "structural"])
def test_known_effects_are_found_and_forecast(model, tmp_path):
    table, truth = shop()
    forecaster = Forecaster(14, model=model).fit(table, covariates=["price", "promo"])
    assert printed(forecaster, "price")[0] == pytest.approx(-8, rel=0.1)
    assert printed(forecaster, "promo")[0] == pytest.approx(30, rel=0.1)
    forecast = forecaster.predict()
    assert list(forecast["time"]) == list(table.index[-14:])
    np.testing.assert_allclose(forecast["q0.5"], truth, atol=4)
    forecaster.save(tmp_path)
    forecaster = Forecaster.load(tmp_path)
    assert_frame_equal(forecaster.predict(), forecast, rtol=1e-5)
    scores = forecaster.update(pd.Series(truth[:4], table.index[-14:-10]))  # their covariates are known already
    assert scores["surprise"].max() < 2
    assert list(forecaster.predict(10)["time"]) == list(table.index[-10:])
    assert_frame_equal(forecaster.replay().drop(columns="origin"), forecast, rtol=1e-5)
    with pytest.raises(ValueError, match=r"no row for 2023-08-03.*--horizon 10"):
        forecaster.predict()
    forecaster.update(shop(218, 4)[0][-4:])
    assert len(forecaster.predict()) == 14


def test_an_effect_in_percent_on_each_series_of_a_long_table():
    rng, table = np.random.default_rng(0), shop()[0]
    level = np.exp(0.012 * np.arange(214) + 0.02 * rng.normal(size=214) + 0 * table["sales"])
    parts = [table.assign(store=name, sales=level * lift ** table["promo"]) for name, lift in (("a", 1.5), ("b", 0.8))]
    data = pd.concat(parts).drop(columns="price")
    shares = re.findall(r"\((\S+)%\)", str(Forecaster(14).fit(data, covariates="promo")))
    np.testing.assert_allclose(list(map(float, shares)), [50, -20], atol=2)


@pytest.mark.parametrize(
    ("texts", "name"), [(["no", "Yes"], "promo"), ([False, True], "promo"), (["none", "tv"], "promo=tv")]
)
def test_covariates_in_words(texts, name):
    table = shop()[0]
    forecaster = Forecaster(14).fit(table.assign(promo=np.array(texts)[table["promo"]]), covariates=["price", "promo"])
    assert printed(forecaster, name)[0] == pytest.approx(30, rel=0.1)


def test_missing_and_constant_covariates(tmp_path, capsys, caplog):
    table, file = shop()[0], tmp_path / "in.csv"
    command = ["forecast", str(file), "--horizon", "14", "--out", str(tmp_path / "out")]
    table.assign(price=table["price"].mask(np.arange(214) == 205)).to_csv(file)
    assert main([*command, "--covariates", "price", "promo"]) == 1
    assert "row 207 has no 'price'" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    table.assign(price=table["price"].mask(np.arange(214) == 5), promo=1).to_csv(file)
    assert main([*command, "--covariates", "price", "promo"]) == 1
    assert re.search("row 7 has no 'price'.*--stray missing", capsys.readouterr().err)
    assert main([*command, "--covariates", "price", "promo", "--stray", "missing"]) == 0
    assert "row 7 has no 'price'" in caplog.text
    assert list(pd.read_csv(tmp_path / "out" / "effects.csv")["std"].isna()) == [False, True]
    Forecaster(14).fit(table)
    assert "--covariates" in caplog.text


def test_a_covariate_that_first_changes_in_the_future_is_refused():
    table = shop()[0].assign(promo=np.arange(214) > 205)
    forecaster = Forecaster(14).fit(table, covariates=["price", "promo"])
    assert len(forecaster.predict(6)) == 6
    with pytest.raises(ValueError, match=r"'promo' never changes.*--covariates"):
        forecaster.predict()


@pytest.mark.parametrize("model", ["pretrained", "structural"])
def test_the_backtest_learns_no_effect_from_its_tail(model):
    rng = np.random.default_rng(0)
    promo = (np.arange(200) >= 165) * (rng.random(200) < 0.5)
    table = pd.DataFrame({"y": rng.normal(size=200) + 50 * promo, "promo": promo})
    forecaster = Forecaster(1, model=model).fit(table, covariates="promo")
    assert printed(forecaster, "promo")[0] == pytest.approx(50, abs=1)
    assert forecaster.backtest["mae"][model] > 10
    forecaster.update(pd.DataFrame({"y": [np.nan], "promo": [True]}))
    assert forecaster.predict().eval("`q0.975` - `q0.025`")[0] < 6


@pytest.mark.parametrize("model", ["pretrained", "structural"])
def test_the_backtest_learns_no_season_from_its_tail(model):
    rng, t = np.random.default_rng(0), np.arange(300)
    y = rng.normal(size=300) + (t >= 240) * 30 * np.sin(2 * np.pi * t / 5)
    found, without = (Forecaster(5, model=model, season=season).fit(y) for season in (None, 1))
    assert found.seasons == [5]
    assert_frame_equal(found.backtest, without.backtest)


def test_holidays():
    days = pd.date_range("2021-01-01", "2024-04-05")
    good_friday = days.isin(pd.to_datetime(["2021-04-02", "2022-04-15", "2023-04-07", "2024-03-29"]))
    truth = 100 + 10 * (days.day_of_week == 5) - 60 * good_friday + 40 * ((days.month == 10) & (days.day == 3))
    data = pd.Series(truth + 2 * np.random.default_rng(0).normal(size=len(days)), days)
    forecaster = Forecaster(14).fit(data[:-14], holidays="de")
    assert printed(forecaster, "Good Friday")[0] == pytest.approx(-60, rel=0.1)
    np.testing.assert_allclose(forecaster.predict()["q0.5"], truth[-14:], atol=5)
    for code, message in ("Atlantis", "no country"), ("DE-XX", "no region 'XX', only .*BY"):
        with pytest.raises(ValueError, match=message):
            Forecaster(14).fit(data, holidays=code)


@pytest.mark.parametrize(
    ("freq", "expected"),
    [("12h", ["03-29"] * 2), ("W-MON", ["03-25"]), ("W-SUN", ["03-31"]), ("MS", ["03-01"]), ("QE", ["03-31"])],
)
def test_a_holiday_falls_in_the_step_that_holds_it(freq, expected):
    times = pd.date_range("2024-01-01", "2024-12-31", freq=freq)
    counts = holidays.counts("DE", ["Good Friday", holidays.OTHER], times, find_clock([times]))
    assert list(times[counts[:, 0] > 0].strftime("%m-%d")) == expected
