import copy
import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

from kla import Forecaster
from kla.cli import main
from kla.forecast import storage


def hourly(length=700):
    rng, times = np.random.default_rng(0), pd.date_range("2024-04-10", periods=length, freq="h", tz="Europe/Berlin")
    wave = 3 * np.sin(2 * np.pi * times.hour.to_numpy() / 24)
    noise = rng.normal(size=(2, length))
    columns = {"a": wave + 0.5 * noise[0].cumsum(), "b": 1000 + 100 * (wave + noise[1]), "flat": 0.1}
    frame = pd.DataFrame(columns, times)
    return frame.mask(rng.random(frame.shape) < 0.1)


@pytest.fixture(scope="module", params=["structural", "network", "pretrained"])
def trained(request):
    return Forecaster(6, model=request.param, steps=60 if request.param == "network" else None).fit(hourly()[:500])


@pytest.fixture
def fitted(trained):
    return copy.deepcopy(trained)


def test_forecasts_beat_the_baseline_and_cover(fitted):
    data, forecast = hourly(), fitted.predict()
    assert list(forecast) == ["series", "time", "mean", "q0.025", "q0.1", "q0.5", "q0.9", "q0.975"]
    assert list(forecast["time"]) == 3 * list(data.index[500:506])
    assert (forecast[forecast["series"] == "flat"].iloc[:, 2:] == 0.1).all(axis=None)
    assert fitted.backtest["crps"][fitted.chosen] < 0.8 * fitted.backtest["crps"]["seasonal naive"]
    fitted.update(data[500:])
    truth = data[["a", "b"]].reset_index(names="time").melt("time", var_name="series").dropna()
    rows = fitted.replay(1).merge(truth)
    assert 0.7 < rows["value"].between(rows["q0.1"], rows["q0.9"]).mean() < 0.9


def test_bands_widen_through_a_gap(fitted):
    later, other = hourly()[500:530], copy.deepcopy(fitted)
    fitted.update(later)
    other.update(later * np.nan)
    seen, unseen = (model.predict().query("series == 'a'") for model in (fitted, other))
    assert list(seen["time"]) == list(unseen["time"])
    assert (unseen["q0.9"] - unseen["q0.1"] > 1.2 * (seen["q0.9"] - seen["q0.1"])).all()


def test_updates_in_pieces_equal_one_and_replay_sees_no_future(fitted, tmp_path):
    later, whole, said = hourly()[500:518], copy.deepcopy(fitted), []
    scores, pieces = whole.update(later), []
    for start in 0, 6, 12:
        said.append(fitted.predict())
        pieces.append(fitted.update(later[start : start + 6]))
        fitted.save(tmp_path)
        fitted = Forecaster.load(tmp_path)
    for one, parts in (scores, pieces), (whole.replay().drop(columns="origin"), said):
        assert_frame_equal(
            one, pd.concat(parts).sort_values(["series", "time"], ignore_index=True), atol=1e-4, rtol=1e-4
        )
    assert str(fitted) == str(whole)


def test_an_anomaly_is_the_greatest_surprise(fitted):
    later = hourly()[500:600][["b"]].copy()
    later.iloc[60] = 2500
    surprise = fitted.update(later)["surprise"]
    assert surprise.idxmax() == 60
    assert surprise[60] > (12 if fitted.chosen == "pretrained" else 15)  # it expects outliers
    assert surprise[:60].max() < 8
    assert list(surprise.isna()) == list(later["b"].isna())


def test_a_refused_update_changes_nothing(fitted):
    before, rows = fitted.predict(), hourly()[499:505].fillna(1)
    with pytest.raises(ValueError, match="not after its last value"):
        fitted.update(hourly()[490:505])
    with pytest.raises(ValueError, match="past the limit"):
        fitted.update(rows[1:].assign(flat=1e200))
    assert_frame_equal(fitted.predict(), before)


@pytest.mark.parametrize("model", ["structural", "pretrained"])
def test_bands_recover_when_the_noise_grows(model):
    y = np.random.default_rng(0).normal(size=2300) * np.repeat([1, 3], [300, 2000])
    forecaster = Forecaster(1, model=model).fit(pd.Series(y[:300]))
    assert 2.4 < forecaster.update(pd.Series(y[300:]))["std"][-100:].mean() < 3.6


def test_a_short_growing_series_puts_the_structural_model_on_a_log_scale():
    rng, t = np.random.default_rng(0), np.arange(108)
    truth = np.exp(0.02 * t + 0.3 * rng.normal(size=12)[t % 12])
    data = pd.Series(truth * np.exp(0.02 * rng.normal(size=108)), pd.period_range("2010-01", periods=108, freq="M"))
    state = torch.get_rng_state()
    forecaster = Forecaster(12, model="structural").fit(data[:96])
    assert torch.equal(state, torch.get_rng_state())
    assert "model: structural, on a log scale" in str(forecaster)
    assert list(forecaster.backtest.index) == ["structural", "seasonal naive"]
    np.testing.assert_allclose(forecaster.predict()["mean"], truth[96:], rtol=0.04)


@pytest.mark.parametrize("model", ["structural", "network", "auto"])
def test_uneven_times(model):
    rng = np.random.default_rng(0)
    t = rng.exponential(size=500).cumsum()
    data = pd.DataFrame({"t": t, "x": np.sin(2 * np.pi * t / 10) + 0.1 * rng.normal(size=500)})
    forecast = (
        Forecaster(5, model=model, freq=1, season=10, steps=60 if model != "structural" else None).fit(data).predict()
    )
    np.testing.assert_allclose(forecast["time"], t[-1] + np.arange(1, 6))
    np.testing.assert_allclose(forecast["mean"], np.sin(2 * np.pi * forecast["time"] / 10), atol=0.25)


def test_a_network_that_an_earlier_release_trained_goes_on(tmp_path):
    forecaster = Forecaster.load(Path(__file__).parents[1] / "promises" / "format3" / "network")
    said = forecaster.predict()
    later = pd.DataFrame({"date": said["time"], "sales": said["mean"]})
    assert forecaster.update(later)["mean"][0] == pytest.approx(said["mean"][0])
    forecaster.save(tmp_path)
    assert_frame_equal(Forecaster.load(tmp_path).predict(), forecaster.predict())


def test_damaged_and_newer_files(tmp_path, monkeypatch):
    forecaster, path = Forecaster(2).fit(pd.Series([3.0] * 9)), tmp_path / storage.FILE
    forecaster.save(tmp_path)
    assert list(Forecaster.load(tmp_path).predict()["q0.975"]) == [3, 3]
    good = path.read_bytes()
    for bad in good[:-5], good[:-1] + b"\x01", b"":
        path.write_bytes(bad)
        with pytest.raises(ValueError, match="damaged"):
            Forecaster.load(tmp_path)
    with monkeypatch.context() as later:
        later.setattr(storage, "FORMAT", storage.FORMAT._replace(version=99))
        forecaster.save(tmp_path)
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        Forecaster.load(tmp_path)


@pytest.mark.parametrize("source", ["model", f"model/{storage.FILE}", "link", "~/model"])
def test_a_save_does_not_undo_the_update_of_another_process(tmp_path, monkeypatch, source):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "link").symlink_to("model")
    first = Forecaster(1).fit(np.arange(9.0))
    first.save("model")
    second, third = Forecaster.load(source), Forecaster.load(source)
    for value in 9, 10:
        second.update([value])
        second.save("model")
    for late in first, third:
        late.update([-1])
        with pytest.raises(ValueError, match=r"another forecaster was saved .* meanwhile"):
            late.save("model")
        late.save("elsewhere")
    assert list(Forecaster.load("model").smooth()["value"]) == list(range(11))
    first.fit(np.arange(5.0)).save("model")  # a new fit replaces whatever is there


@pytest.mark.parametrize("step", ["pandas.read_csv", "kla.forecast.backtest.plan", "kla.forecast.report._plot"])
def test_what_does_not_fit_in_memory_is_refused(step, tmp_path, monkeypatch, capsys):
    (tmp_path / "in.csv").write_text("x\n" + "1\n2\n" * 5)
    monkeypatch.setattr(step, lambda *_, **__: np.empty(2**58))
    assert main(["forecast", str(tmp_path / "in.csv"), "--horizon", "1", "--out", str(tmp_path / "out")]) == 1
    assert "lower the number of rows" in capsys.readouterr().err


def test_absurd_sizes_are_refused_before_the_work():
    y = pd.Series(np.arange(20.0) % 3, pd.date_range("2000", periods=20, freq="YS", tz="UTC"))
    forecaster = Forecaster(10_000).fit(y.to_numpy())
    forecaster.update(np.arange(600.0) % 3)
    for call, name in [
        (lambda: Forecaster(1, season=10**400), "season"),
        (lambda: Forecaster(1, season=range(2, 10**12)), "season"),
        (lambda: Forecaster(1).fit(y, floor=10**400), "floor"),
        (lambda: Forecaster(9000).fit(y), "--horizon.*9999"),
        (lambda: Forecaster(1).fit(np.broadcast_to(1, (10**6, 10**6))), "limit of 2,000,000 rows"),
        (lambda: forecaster.predict(quantiles=range(10**12)), "quantiles"),
        (lambda: forecaster.smooth(np.linspace(0.1, 0.9, 10**5)), "quantiles"),
        (lambda: forecaster.replay(1), "every"),
    ]:
        with pytest.raises(ValueError, match=name):
            call()


def test_the_command_keeps_names_as_text(tmp_path, capsys):
    names = ["=1+1", "$\\oops$", "../up", "@x;-y", "売上"]
    frame = pd.DataFrame({name: np.arange(20.0) % 5 if i == 0 else 1.0 for i, name in enumerate(names)})
    frame.to_csv(tmp_path / "in.csv", index=False)
    out = tmp_path / "deep" / "out"
    assert (
        main(["forecast", str(tmp_path / "in.csv"), "--horizon", "1", "--model", "structural", "--out", str(out)]) == 0
    )
    assert "seasonal naive" in capsys.readouterr().out
    with open(out / "forecast.csv", encoding="utf-8") as file:
        assert [row[0] for row in csv.reader(file)] == ["series", "'=1+1", "$\\oops$", "../up", "'@x;'-y", "売上"]
    assert sorted(path.name for path in out.parent.rglob("*.*")) == ["forecast.csv", "forecast.png", storage.FILE]
    assert list(Forecaster.load(out).predict()["series"]) == names


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--horizon 0", "horizon must be"),
        ("--horizon 10001", "limit of 10,000"),
        ("--horizon 9 --model structural", "--horizon 5 or less"),
        ("--horizon 2 --columns y", "no column 'y'"),
        ("--horizon 2 --season -3", "season must be"),
        ("--horizon 2 --model structural --season 3000", "up to 2,048"),
        ("--horizon 2 --model structural --steps 5", "takes no steps"),
        ("--horizon 2 --model pretrained --steps 5", "takes no steps"),
        ("--horizon 2 --floor nan", "finite number"),
        ("--horizon 2 --holidays DE", "needs dates"),
        ("--horizon 2 --covariates x --columns x", "name it once"),
        ("--horizon 2 --out .", "would overwrite"),
        ("--horizon 2 --out forecast.csv", "cannot write"),
    ],
)
def test_the_command_refuses_in_one_line_and_writes_nothing(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "forecast.csv").write_text("x\n" + "1\n2\n" * 5)
    assert main(["forecast", "forecast.csv", *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["forecast.csv"]
