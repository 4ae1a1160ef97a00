"""`SequenceClassifier`, against the exact posterior of a simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from kla import SequenceClassifier


def patients(count, seed):
    """A noisy sensor whose level is ±0.4, and the posterior of the higher level after each step."""
    rng = np.random.default_rng(seed)
    ill = rng.random(count) < 0.3
    x = np.where(ill, 0.4, -0.4)[:, None, None] + rng.normal(size=(count, 12, 1))
    x[rng.random(x.shape) < 0.3] = np.nan
    return x, np.where(ill, "ill", "healthy"), expit(np.log(0.3 / 0.7) + 0.8 * np.nancumsum(x[..., 0], 1))


def quick(**options):
    return SequenceClassifier(**{"max_steps": 3, "width": 8} | options)


X, LABELS, POSTERIOR = patients(200, 1)


@pytest.fixture(scope="module")
def model():
    return SequenceClassifier(max_steps=150, width=16, batch_size=64, lr=0.01).fit(*patients(3000, 0)[:2])


def test_probabilities_are_near_the_posterior_at_the_end_and_on_the_way(model):
    assert model.classes_.tolist() == ["healthy", "ill"]
    assert np.abs(model.predict_proba(X)[:, 1] - POSTERIOR[:, -1]).mean() < 0.04
    assert np.abs(model.filter(X)[0][..., 1] - POSTERIOR).mean(0)[3:].max() < 0.06
    assert model.score(X, LABELS) == np.mean(model.predict(X) == LABELS) > 0.8


def test_a_saved_model_streams(model, tmp_path):
    model.save(tmp_path)
    loaded, want = SequenceClassifier.load(tmp_path), model.filter(X[:3])[0]
    state = loaded.filter(X[:3, :5])[1]
    for t in range(5, 12):
        proba, state = loaded.step(X[:3, t], state)
        assert_allclose(proba, want[:, t], atol=1e-5)
    assert_allclose(proba, model.predict_proba(X[:3]), atol=1e-5)


@pytest.mark.parametrize("value", [-9999, 85])
def test_a_wild_reading_counts_as_missing(model, value):
    wild, missing = X.copy(), X.copy()
    wild[:, 4], missing[:, 4] = value, np.nan
    assert np.abs(model.predict_proba(wild) - model.predict_proba(missing)).mean() < 0.01


def test_a_label_for_each_step_with_some_missing():
    x = np.sin(np.arange(1500) / 9)
    labels = pd.Series(np.array(["low", "middle", "high"])[np.digitize(x, [-0.5, 0.5])], dtype="category")
    model = SequenceClassifier(max_steps=60, width=16, window=16, batch_size=8, lr=0.02)
    model.fit(pd.DataFrame({"level": x}), labels.mask(np.arange(1500) % 3 == 0))
    found = model.predict_proba(pd.DataFrame({"level": x}))
    assert list(found) == ["high", "low", "middle"] and np.mean(found.idxmax(axis=1) == labels) > 0.9


@pytest.mark.parametrize("classes", [[False, True], [-3, 7], [0.5, 1.5], ["a", "b"], [1, "one"]])
def test_labels_of_any_type_survive_saving(classes, tmp_path):
    quick().fit(list(X[:20]), classes * 10).save(tmp_path)
    model = SequenceClassifier.load(tmp_path)
    assert list(model.classes_) == classes and all(label in classes for label in model.predict(X[:5]))


def test_dates_are_classes_too_but_fit_in_no_file(tmp_path):
    model = quick().fit(X[:20], list(pd.date_range("2020", periods=2)) * 10)
    assert model.predict(X[:1])[0] in pd.date_range("2020", periods=2)
    with pytest.raises(ValueError, match="text or numbers"):
        model.save(tmp_path)


def test_weights_move_the_probabilities():
    x, labels = np.random.default_rng(0).normal(size=(400, 3, 1)), np.arange(400) % 2
    model = quick(max_steps=60, lr=0.02, batch_size=100).fit(x, labels, sample_weight=1 + 3 * labels)
    assert abs(model.predict_proba(x)[:, 1].mean() - 0.8) < 0.05


@pytest.mark.parametrize(
    ("message", "labels"),
    [("1 different", np.ones(200)), ("200 different", POSTERIOR[:, -1]), ("2 for each", np.eye(2)[np.arange(200) % 2])],
)
def test_refuses(message, labels):
    with pytest.raises(ValueError, match=message):
        quick().fit(X, labels)
