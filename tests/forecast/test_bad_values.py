"""Outliers, flat stretches and loosely typed kinds."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from kla import Forecaster
from kla.forecast.series import outliers, panel

DAYS = pd.date_range("2023-01-01", periods=800, name="date")
WEEKLY = 100 + 10 * np.sin(np.arange(800) * 2 * np.pi / 7) + np.random.default_rng(0).normal(size=800)


def changed(values, rows, to):
    values = np.array(values, float)
    values[rows] = to
    return pd.Series(values, DAYS[: len(values)], name="y")


def suspects(y):
    (series,) = panel.build({"y": pd.DataFrame({"time": y.index, "value": y})}, 1, None, False, False, None)[0].values()
    return list(np.flatnonzero(outliers.screen(series, [7, 365.25], np.zeros(len(y), bool), 4).ignored))


@pytest.mark.parametrize(
    ("rows", "to"),
    [
        *(([row], -9999) for row in (0, 100, 799)),
        *(([300], to) for to in (0, 1000, 1e9)),
        ([5, 6], 1e9),
        ([5, 50, 400], [-9999, 1000, -999]),
        (list(range(100, 400, 3)), 9999),
        (list(range(100, 200)), -200),
        (list(range(0, 800, 80)), 65535),
    ],
)
def test_bad_values_are_found(rows, to):
    assert suspects(changed(WEEKLY, rows, to)) == rows


def test_a_short_series_loses_only_a_very_far_value():
    assert suspects(changed(WEEKLY[:7], [4], 5000)) == [4]
    assert suspects(changed(WEEKLY[:7], [4], 300)) == []


def test_a_peak_that_lasts_is_kept_and_does_not_hide_the_season():
    forecaster = Forecaster(7).fit(changed(WEEKLY[:365], slice(270, 275), 1000))
    assert "365 values" in str(forecaster)
    assert forecaster.seasons == [7]


def test_real_peaks_are_kept():
    rng, t = np.random.default_rng(0), np.arange(800)
    for y in (
        changed(WEEKLY, [300, 664], 2000),  # once a year
        changed(WEEKLY, t % 30 == 0, 2000),
        changed(WEEKLY, t % 7 == 0, 0),
        changed(WEEKLY, t > 796, 5000),  # a new level
        changed(WEEKLY, [799], 5000),
        changed(WEEKLY, [5, 6], 1000),
        changed(np.zeros(800), [70], 40),
        changed(np.full(800, 999), t % 50 < 4, 399),  # a price
        changed(2.0 ** np.arange(30), [], 0),
        *(changed((rng.random(800) < 0.1) * rng.lognormal(size=800), [], 0) for _ in range(20)),
    ):
        assert suspects(y) == []


@pytest.mark.parametrize("model", ["auto", "structural"])
def test_a_bad_value_is_named_and_changes_nothing(model, tmp_path, caplog):
    clean, forecasters = changed(WEEKLY[:100], [40, 90], np.nan), []
    for y in clean, changed(clean, [40, 90], [-9999, 5000]):
        y[:80].to_csv(tmp_path / "in.csv")
        Forecaster(7, model=model).fit(tmp_path / "in.csv").save(tmp_path)
        forecasters.append(Forecaster.load(tmp_path))
        scores = forecasters[-1].update(y[80:].reset_index())
    assert "row 42 of 'y' holds -9999" in caplog.text
    assert "row 10 of 'y' holds 5000" in caplog.text
    assert (scores["value"][10], scores["surprise"].idxmax()) == (5000, 10)
    assert forecasters[1].seasons == [7]
    assert_frame_equal(*(forecaster.predict() for forecaster in forecasters))


def test_outliers_can_be_kept_or_explained_and_a_new_level_is_taken(caplog):
    y = changed(WEEKLY[:100], [40], 2000)
    assert "100 values" in str(Forecaster(7).fit(y, outliers="keep"))
    assert "100 values" in str(Forecaster(7).fit(y.to_frame().assign(fair=y > 200), covariates="fair"))
    assert "outliers" not in caplog.text
    forecaster = Forecaster(1).fit(changed(WEEKLY[:60], [], 0))
    forecaster.update(changed(WEEKLY[:80] + 1000, [], 0)[60:])
    assert "80 values" in str(forecaster)


@pytest.mark.parametrize(
    ("rows", "to"),
    [(slice(200, 300), 999), (slice(100, 200), 999), ([299], 999), (slice(5, 290, 7), 999), (slice(280, 300), -999)],
)
def test_what_looks_like_a_code_but_lasts_or_comes_last_is_a_question(rows, to):
    y = changed(np.full(300, 399), rows, to)
    with pytest.raises(ValueError, match=f"holds {to}.*--outliers keep.*--outliers missing"):
        Forecaster(1).fit(y)
    assert Forecaster(1).fit(y, outliers="missing").predict()["mean"][0] == 399
    assert "300 values" in str(Forecaster(1).fit(y, outliers="keep"))
    forecaster = Forecaster(1).fit(y[:5])
    with pytest.raises(ValueError, match="--outliers"):
        forecaster.update(y[5:])
    assert "5 values" in str(forecaster)


def test_a_run_of_an_unmistakable_code_is_a_gap():
    assert "80 values" in str(Forecaster(1).fit(changed(WEEKLY[:100], slice(40, 60), -9999)))


@pytest.mark.parametrize("model", ["pretrained", "structural"])
@pytest.mark.parametrize("fitted", [60, 71])
def test_the_latest_value_counts_until_the_next_shows_it_to_be_a_slip(model, fitted):
    y = changed(WEEKLY[:100], [70], 5000)
    forecaster = Forecaster(1, model=model).fit(y[:fitted])
    if fitted < 71:
        forecaster.update(y[fitted:71])
    assert "71 values" in str(forecaster)
    forecaster.predict()
    forecaster.update(y[71:])
    assert "99 values" in str(forecaster)
    assert len(forecaster.replay(1)) == 100 - fitted
    if fitted < 71:
        whole = Forecaster(1, model=model).fit(y[:fitted])
        whole.update(y[fitted:])
        assert_frame_equal(forecaster.predict(), whole.predict(), rtol=1e-4)


@pytest.mark.parametrize("rows", [slice(70, 100), [99]])
def test_a_covariate_of_999_that_lasts_or_is_planned_is_a_question(rows):
    frame = changed(WEEKLY[:100], [99], np.nan).to_frame().assign(price=changed(np.full(100, 399), rows, 999))
    with pytest.raises(ValueError, match=r"999.*--outliers keep"):
        Forecaster(1).fit(frame, covariates="price")


def test_a_code_in_a_covariate_does_not_hide_its_effect(caplog):
    price = np.random.default_rng(1).uniform(9, 12, 100)
    frame = changed(WEEKLY[:100] - 8 * price, [], 0).to_frame().assign(price=changed(price, [30], -9999))
    effects = Forecaster(1).fit(frame, covariates="price")._state.regressors.effects["y"]
    assert effects.mean[0] == pytest.approx(-8, rel=0.1)
    assert "-9999" in caplog.text


@pytest.mark.parametrize(
    ("model", "flat", "level", "jitter"),
    [
        *(("auto", flat, 3.45, 0) for flat in (12, 100, 3000)),
        ("auto", 300, 0, 0),
        ("auto", 300, 9, 0),
        ("auto", 2000, 3.45, 1e-4),
        ("structural", 300, 3.45, 0),
    ],
)
def test_a_series_that_has_become_flat_stays_inside_its_bands(model, flat, level, jitter):
    rng = np.random.default_rng(0)
    values = np.r_[4 + rng.normal(0, 0.02, 300).cumsum(), level + jitter * rng.normal(size=flat + 5)]
    y = pd.Series(values, pd.date_range("2000-01-03", periods=len(values), freq="B"))
    forecaster = Forecaster(30, model=model).fit(y[:-5])
    low, high = forecaster.predict(quantiles=[0.025, 0.975] if jitter else [0.1, 0.9]).iloc[:, -2:].to_numpy().T
    assert ((low <= level) & (level <= high)).all()
    assert forecaster.update(y[-5:])["surprise"].max() < (6.9 if jitter else 0.1)


def test_a_night_is_not_taken_for_a_flat_series():
    hours = pd.date_range("2024-01-01", periods=24 * 20 + 5, freq="h")
    load = 5 + (hours.hour >= 7) * (hours.hour < 18) * np.random.default_rng(0).normal(50, 3, len(hours))
    assert Forecaster(12).fit(pd.Series(load, hours)).predict()["q0.1"][4:].min() > 40


@pytest.mark.parametrize("spelling", [" GRANDE  FÊTE", "Grande\u00a0fe\u0302te\u200b"])
def test_kinds_are_the_same_whatever_their_case_and_spaces(spelling):
    kinds = np.random.default_rng(1).choice(["none", "none", "grande fête"], 107)
    frame = changed(WEEKLY[:107] + 30 * (kinds != "none"), slice(100, None), np.nan).to_frame().assign(event=kinds)
    loose = frame.assign(event=[*kinds[:97], *np.where(kinds[97:] == "none", "None ", spelling)])
    expected = Forecaster(7).fit(frame, covariates="event").predict()
    assert_frame_equal(Forecaster(7).fit(loose, covariates="event").predict(), expected)
    later = Forecaster(7).fit(frame[:100], covariates="event")
    later.update(loose[100:])
    assert_frame_equal(later.predict(), expected, rtol=1e-5)
