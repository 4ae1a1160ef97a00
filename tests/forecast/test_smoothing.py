import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

from kla import Forecaster
from kla.forecast.models.smoother import Noises, Smoother

HOURS = pd.date_range("2024-03-01", periods=1500, freq="h", tz="Europe/Berlin", unit="us")  # the unit of the results
GAPS = np.arange(1500) % 61 >= 49


def weekly(length=300):
    days = pd.date_range("2023-01-01", periods=length)
    truth = pd.Series(100 + 0.05 * np.arange(length) + 20 * (days.day_of_week > 4), days, name="y")
    return truth, truth + np.random.default_rng(0).normal(0, 2, length)


def test_the_smoother_is_gaussian_conditioning_on_all_other_values():
    rng = np.random.default_rng(0)
    t, y, extra = np.r_[0, rng.exponential(size=29).cumsum()], rng.normal(size=30), rng.random(30)
    y[[0, 10, 11, 29]] = np.nan
    gap, earlier = np.subtract.outer(t, t), np.minimum.outer(t, t)
    season = (100 + 0.002 / 3 * 30 * earlier) * np.cos(2 * np.pi * gap / 3)
    cov = 5e5 + 1.1 * np.outer(t, t) + 0.1 * earlier + 5 * 0.9 ** np.abs(gap) + season + np.diag(1 + extra)
    mean, var = Smoother(t, [3]).smooth(y, extra, Noises(0.1, 0, 5, 0.9, 5, 30))
    for i in range(30):
        others = ~np.isnan(y) & (np.arange(30) != i)
        weights = np.linalg.solve(cov[np.ix_(others, others)], cov[others, i])
        np.testing.assert_allclose(
            [mean[i], var[i]], [weights @ y[others], cov[i, i] - weights @ cov[others, i]], atol=1e-3
        )


def test_gaps_and_absent_rows_are_filled_and_old_anomalies_found():
    truth, y = weekly()
    y.iloc[50:60], y.iloc[150], y.iloc[200] = np.nan, y.iloc[150] + 25, -9999
    past = Forecaster(1).fit(y.drop(y.index[100:110])).smooth()
    assert " ".join(past) == "series time value mean std q0.025 q0.1 q0.5 q0.9 q0.975 surprise"
    assert list(past["time"]) == list(y.index)
    np.testing.assert_allclose(past["mean"], truth, atol=2)
    assert list(past.index[past["surprise"] > 9]) == [150, 200]
    assert list(past["surprise"].isna()) == list(past["value"].isna())
    assert 0.75 < past.dropna().eval("`q0.1` <= value <= `q0.9`").mean() < 0.85


@pytest.mark.parametrize("shared", [False, True])
def test_a_gap_borrows_from_series_that_move_with_it_unless_they_share_it(shared):
    rng = np.random.default_rng(0)
    common, apart = rng.normal(size=(2, 1500)).cumsum(1)
    whole = pd.DataFrame({"a": common, "b": 5 - 3 * common, "c": apart}, HOURS) + 0.2 * rng.normal(size=(1500, 3))
    data = whole.copy()
    data.loc[GAPS, ["a", "b"] if shared else "a"] = np.nan
    past = Forecaster(1).fit(data).smooth([0.05, 0.95]).query("series == 'a'").set_index("time")[GAPS]
    truth = whole["a"][GAPS]
    error, straight = ((guess - truth).abs().mean() for guess in (past["mean"], data["a"].interpolate()[GAPS]))
    assert error < (1.1 if shared else 0.25) * straight
    assert 0.82 < truth.between(past["q0.05"], past["q0.95"]).mean() < 0.97


def filled(truth, hidden):
    """The errors of `smooth` and of interpolation, and what its 95% band covers."""
    truth = pd.Series(truth, pd.date_range("2020", periods=len(truth), unit="us"), float)
    y = truth.mask(np.isin(np.arange(len(truth)), hidden))
    past = Forecaster(1).fit(y).smooth().set_index("time")
    error, straight = ((guess - truth).abs().iloc[hidden].mean() for guess in (past["mean"], y.interpolate()))
    return error, straight, truth.between(past["q0.025"] - 1e-6, past["q0.975"] + 1e-6).iloc[hidden].mean()


@pytest.mark.parametrize("hidden", [range(97, 103), range(94, 99), range(100, 105), range(96, 98), range(80, 100)])
@pytest.mark.parametrize(("jump", "week", "length"), [(10, 0, 200), (-90, 0, 200), (1000, 20, 200), (30, 0, 106)])
def test_bands_hold_in_and_beside_a_jump(hidden, jump, week, length):
    t = np.arange(length)
    noises = np.random.default_rng(0).normal(size=(4, length))
    found = [filled(100 + jump * (t >= 100) + week * (t % 7 > 4) + noise, hidden) for noise in noises]
    error, straight, covered = np.mean(found, 0)
    assert error < 1.25 * straight
    assert covered > 0.85


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_light_that_switches_is_filled_as_well_as_by_interpolation(noise):
    rng = np.random.default_rng(0)
    light = (rng.random(1500) < 0.02).cumsum() % 2 + noise * rng.normal(size=1500)
    error, straight, covered = filled(light, np.flatnonzero(np.arange(1490) % 40 > 33))
    assert error < 1.1 * straight
    assert covered > 0.9


def lumpy(chance, sizes=lambda rng: rng.poisson(8, 1200)):
    return lambda rng: (rng.random(1200) < chance) * sizes(rng)


@pytest.mark.parametrize(
    "draw",
    [
        *map(lumpy, (0.05, 0.15, 0.6, np.where(np.arange(1200) % 7 > 4, 0.6, 0.05), np.linspace(0, 0.5, 1200))),
        lumpy(0.15, lambda rng: rng.lognormal(size=1200)),
        lumpy(0.15, lambda rng: rng.normal(0, 5, 1200)),
    ],
)
def test_lumpy_demand_is_filled_as_well_as_by_interpolation_and_its_bands_hold(draw):
    rng = np.random.default_rng(0)
    hidden = np.flatnonzero(np.arange(1190) % 20 > 16)
    error, straight, covered = np.mean([filled(draw(rng), hidden) for _ in range(6)], 0)
    assert error < 1.1 * straight
    assert covered > 0.94


@pytest.mark.parametrize("covariates", [None, "price"])
def test_lumpy_demand_has_a_median_of_0_an_unbiased_mean_and_its_anomalies(covariates):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": lumpy(0.15)(rng), "price": rng.uniform(9, 12, 1200)})
    frame.loc[[300, 1199], "y"] = 60, 8
    past = Forecaster(1).fit(frame, columns="y", covariates=covariates, outliers="keep").smooth()
    assert (past["q0.5"] == 0).all()
    assert past["mean"].mean() == pytest.approx(frame["y"].mean(), rel=0.1)
    assert 0.01 < (past["value"] > past["q0.975"]).mean() < 0.035
    assert past["surprise"].idxmax() == 300


def test_the_upper_band_of_a_skewed_series_holds():
    rng = np.random.default_rng(0)
    past = Forecaster(1).fit(rng.normal(0, 0.2, 1200) + lumpy(0.15)(rng)).smooth()
    assert (past["value"] > past["q0.975"]).mean() < 0.04


def test_ordinary_small_counts_are_no_anomalies():
    rng = np.random.default_rng(0)
    past = Forecaster(1).fit((rng.random(1000) < 0.15) * rng.poisson(8, 1000)).smooth()
    assert (past["surprise"] > 6.9).mean() < 0.01


@pytest.mark.parametrize("model", ["auto", "structural"])
def test_it_knows_effects_updates_and_closed_days(model, tmp_path):
    truth, y = weekly(140)
    promo = pd.Series(np.random.default_rng(1).random(140) < 0.2, y.index)
    frame = pd.DataFrame({"y": (y + 30 * promo).mask(y.index.day == 9), "promo": promo})[y.index.day_of_week != 2]
    forecaster = Forecaster(2, model=model).fit(frame[:100], covariates="promo")
    forecaster.update(frame[100:])
    forecaster.save(tmp_path)
    past = Forecaster.load(tmp_path).smooth()
    assert list(past["time"]) == list(frame.index)
    np.testing.assert_allclose(past["mean"], (truth + 30 * promo)[frame.index], atol=3)


@pytest.mark.parametrize("values", [[3, 3, np.nan, 3, 3], [1, 2, np.nan, 4, 5], [np.nan, 0, 0, 7, 0, np.nan]])
def test_the_shortest_series(values):
    past = Forecaster(1).fit(np.c_[values, values]).smooth()
    assert np.isfinite(past.drop(columns=["series", "value", "surprise"])).all(axis=None)
    if values[0] > 0:
        assert past["mean"][2] == pytest.approx(3, abs=0.05)


def test_arrays_are_steps_by_series():
    values = np.random.default_rng(0).normal(size=(30, 12)).round(2)
    expected = Forecaster(2).fit(pd.DataFrame(values)).predict()
    for array in values, values.tolist(), torch.tensor(values, requires_grad=True):
        assert_frame_equal(Forecaster(2).fit(array).predict(), expected)
    forecaster = Forecaster(2).fit(values[:, 0])
    assert list(forecaster.update([1.0, 2.0])["time"]) == [30, 31]
    with pytest.raises(ValueError, match="1 columns, not 12"):
        forecaster.update(values)
    for bad in (
        np.zeros((9, 2, 2)),
        ["a", "b"],
        {"a": [1, 2]},
        None,
        HOURS.tz_localize(None).to_numpy(),
        np.ones(9) * 1j,
    ):
        with pytest.raises(TypeError, match="array"):
            Forecaster(2).fit(bad)
