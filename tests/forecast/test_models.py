import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from kla.forecast.models.distribution import Calibration, Gaussians
from kla.forecast.models.naive import SeasonalNaive
from kla.forecast.models.network import ScratchNetwork
from kla.forecast.models.quantiles import Quantiles
from kla.forecast.models.structural import Structural


@pytest.mark.parametrize("damping", [0, 0.02])
def test_structural_forecasts_are_gaussian_conditioning_in_the_continuous_model(damping, monkeypatch):
    """Van Loan's matrix exponential gives the exact step of dx = F·x·dt + noise."""
    monkeypatch.setattr("kla.forecast.models.structural._RECENT", 3)
    rng, turn, row = np.random.default_rng(0), 2 * np.pi / 3, np.array([1, 0, 1, 1, 0])
    t, y = np.r_[0, rng.exponential(size=59).cumsum()], rng.normal(size=60).cumsum()
    drift = linalg.block_diag([[0, 1], [0, -damping]], -0.3, [[0, turn], [-turn, 0]])
    noise = np.diag([0.2, 0.05, 0.4 * 0.6 / (1 - np.exp(-0.6)), 0.01, 0.01])
    states = [np.diag([25, 0.25, 0.25, 1, 1])]
    for dt in np.diff(t):
        block = linalg.expm(dt * np.block([[-drift, noise], [0 * drift, drift.T]]))
        states.append(block[5:, 5:].T @ (states[-1] @ block[5:, 5:] + block[:5, 5:]))
    cov = np.tril([[row @ linalg.expm(drift * abs(a - b)) @ states[j] @ row for j, b in enumerate(t)] for a in t])
    cov += np.tril(cov, -1).T + 0.1 * np.eye(60)
    own = {"settings": [np.log(0.3), 0.1, 0.2, 0.05, 0.4, 0.01], "scaling": [0, 1, 10], "log": False, "start": 0}
    model = Structural([3], {key: np.array([value]) for key, value in (own | {"damped": damping > 0}).items()})
    for origins in [16, 10, 40], [38, 55], [20]:  # afresh, from the kept belief, and afresh again
        forecast = model.predict(0, (t, y), np.array(origins), t[np.array(origins) + 3])
        for origin, mean, std in zip(origins, forecast.mean, forecast.std, strict=True):
            seen, target = slice(origin + 1), origin + 3
            weights = np.linalg.solve(cov[seen, seen], cov[seen, target])
            expected = weights @ y[seen], cov[target, target] - weights @ cov[seen, target]
            np.testing.assert_allclose((mean, std**2), expected, rtol=1e-5)


def test_each_series_gets_its_own_spread():
    rng, t = np.random.default_rng(0), np.arange(300.0)
    data = [(t, t + noise * rng.normal(size=300)) for noise in (20, 1)]
    model = Structural([]).fit(data, [False, False], lambda: None)
    spreads = [model.predict(i, data[i], np.array([299]), np.array([300.0])).std[0] for i in (0, 1)]
    np.testing.assert_allclose(spreads, [20, 1], rtol=0.2)


@pytest.mark.parametrize(("wander", "damped"), [(0.1, True), (0, False)])
def test_exponential_growth_fades_unless_it_is_steady(wander, damped):
    rng, t, model = np.random.default_rng(0), np.arange(150.0), Structural([])
    y = np.exp((0.03 + wander * rng.normal(size=150)).cumsum() + 0.01 * rng.normal(size=150))
    model.fit([(t, y)], [True], lambda: None)
    forecast = model.predict(0, (t, y), np.full(2, 149), np.array([249.0, 250]))
    assert forecast.log
    assert np.diff(forecast.mean) == pytest.approx(0 if damped else 0.03, abs=0.006)


def test_seasonal_naive_reaches_past_a_gap():
    steps = np.delete(np.arange(12.0), 9)
    forecast = SeasonalNaive(4).predict(0, (steps, 10 * steps), np.full(5, 10), np.arange(12.0, 17))
    assert list(forecast.mean) == [80, 50, 100, 110, 80]


def test_calibration_learns_heavy_tails_and_their_growth():
    rng = np.random.default_rng(0)
    lead = rng.integers(1, 25, 40_000).astype(float)
    y, claimed = 2 * lead**0.3 * rng.standard_t(4, 40_000), Gaussians(0 * lead, 1 + 0 * lead, lead)
    calibration = Calibration.fit(claimed.standardise(y), lead, 40_000)
    levels = [0.025, 0.1, 0.9, 0.975]
    quantiles = Quantiles(calibration.grid(claimed)).quantiles(levels)
    for leads in lead < 4, lead > 20:
        np.testing.assert_allclose((y[:, None] < quantiles)[leads].mean(0), levels, atol=0.015)
    assert stats.kstest(Quantiles(calibration.grid(claimed)).surprise(y), "expon").statistic < 0.015


def test_a_log_scale_has_the_lognormal_moments():
    forecast = Gaussians(np.array([1.0]), np.array([0.4]), np.ones(1), log=True)
    expected = stats.lognorm(0.4, scale=np.e)
    np.testing.assert_allclose(
        np.ravel(Quantiles(Calibration().grid(forecast)).moments()), [expected.mean(), expected.std()], rtol=0.01
    )


@given(st.lists(st.floats(0, 1e30) | st.just(np.inf), max_size=30), st.floats(0.1, 1e6))
def test_quantiles_never_cross(errors, count):
    calibration = Calibration.fit(np.array(errors), np.arange(len(errors)) + 1.0, count)
    forecast = Gaussians(np.zeros(1), np.ones(1), np.ones(1))
    assert (np.diff(Quantiles(calibration.grid(forecast)).quantiles(np.linspace(1e-6, 1 - 1e-6, 99))) > 0).all()


@pytest.mark.parametrize("even", [True, False])
def test_the_network_learns_is_causal_and_ignores_units(even):
    rng, origin, models = np.random.default_rng(0), np.array([20, 149]), []
    t = (rng.geometric(0.6, 200) if even else rng.exponential(size=200)).cumsum().astype(float)
    y = np.sin(2 * np.pi * t / 7) + rng.normal(0, 0.1, 200)
    for values in (y, 1e9 + 100 * y):
        torch.manual_seed(0)
        models.append(ScratchNetwork([7], count=1))
        models[-1].fit([(t, values)], 3, 40, 5e-3, lambda: None)
    whole = models[0].predict(0, (t, y), np.r_[origin, 170], np.r_[t[origin] + 2, t[175]])
    cut = models[1].predict(0, (t[:150], 1e9 + 100 * y[:150]), origin, t[origin] + 2)
    np.testing.assert_allclose([(cut.mean - 1e9) / 100, cut.std / 100], [whole.mean[:2], whole.std[:2]], atol=1e-3)
    later = models[0].predict(0, (t, y), np.arange(100, 199), t[101:])
    assert np.abs(later.mean - y[101:]).mean() < 0.5 * np.abs(y[100:199] - y[101:]).mean()
