"""Long tables, indexes of times, categories, and scikit-learn's tools."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from kla import SequenceClassifier, SequenceImputer, SequenceRegressor
from kla.sequences.reading import read

RNG = np.random.default_rng(0)
X, TIMES = RNG.normal(size=(30, 8, 2)), RNG.integers(2, 9, (30, 8)).cumsum(1)
LONG = pd.DataFrame(X.reshape(-1, 2), columns=["a", "b"]).assign(unit=np.arange(30).repeat(8), t=TIMES.ravel())
DAYS = pd.to_datetime(TIMES[0], unit="D")


def quick(kind=SequenceRegressor, **options):
    return kind(**{"max_steps": 2, "width": 8} | options)


def test_a_long_table_in_any_order_equals_a_batch():
    want = quick().fit(X, X[..., 0], TIMES).predict(X, TIMES).mean.ravel()
    model, mixed = quick().fit(LONG, LONG.a, "t", id="unit"), LONG.sample(frac=1, random_state=0)
    assert_allclose(model.predict(mixed).mean.sort_index(), want, atol=1e-5)
    for levels in ["unit", "t"], ["time", "unit"]:
        table = LONG.assign(time=LONG.t).set_index(levels)[["a", "b"]]
        assert_allclose(quick().fit(table, table.a).predict(table).mean, want, atol=1e-5)


def test_labels_are_matched_by_id():
    table = LONG.assign(site=LONG.unit % 2, unit=LONG.unit // 2).sample(frac=1, random_state=0)
    labels = table.groupby(["site", "unit"]).a.mean() > 0
    inputs = read(table, "t", ["site", "unit"], False)
    assert inputs.by_sequence(inputs.aligned("y", labels[::-1])[0]).sort_index().equals(labels)
    found = quick(SequenceClassifier).fit(table, labels, "t", id=["site", "unit"]).predict_proba(table)
    assert found.sort_index().index.equals(labels.index) and list(found) == [False, True]


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.tz_localize("UTC"),
        DAYS.astype(str),
        DAYS.date,
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        TIMES[0],
        TIMES[0] / 7,
        pd.Index(TIMES[0] - 1, name="day"),
    ],
)
def test_an_index_of_times_is_used(index):
    gaps = read(pd.DataFrame(X[0], index), None, None, False).gaps()[1:]
    assert_allclose(gaps / gaps[0], np.diff(TIMES[0]) / np.diff(TIMES[0])[0])


@pytest.mark.parametrize("index", [range(8), range(0, 16, 2), [0, 1, 2, 4, 5, 6, 7, 9], list("abcdefgh")])
def test_the_rows_numbers_and_names_are_no_times(index):
    assert read(pd.DataFrame(X[0], index), None, None, False).time_kind == "no times"


@pytest.mark.parametrize(
    ("message", "x", "options"),
    [
        ("parse them with pandas", pd.DataFrame(X[0], DAYS.strftime("%d/%m/%Y")), {}),
        ("pass id=", LONG, {"times": "t"}),
        ("repeats itself", LONG.set_index("unit"), {}),
        ("'pump' does not", LONG, {"id": "pump"}),
        ("every row has an id", LONG.assign(unit=LONG.unit.replace(3, np.nan)), {"id": "unit"}),
        ("'a' holds neither numbers", LONG.assign(a=LONG.a.astype(str)), {}),
        ("sample_weight must be", LONG, {"sample_weight": -np.ones(240)}),
    ],
)
def test_refuses(message, x, options):
    with pytest.raises(ValueError, match=message):
        quick().fit(x, np.arange(len(x)), **options)


def test_a_state_belongs_to_its_ids():
    model = quick().fit(LONG, LONG.a, "t", id="unit")
    state, later = model.predict(LONG[LONG.index % 8 < 4]).state, LONG[LONG.index % 8 >= 4]
    assert_allclose(model.predict(later, state=state).mean, model.predict(LONG).mean[later.index], atol=1e-5)
    with pytest.raises(ValueError, match="other ids"):
        model.predict(later[::-1], state=state)


def test_categories_and_a_static_column_that_is_given_once():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"unit": np.arange(100).repeat(40), "mode": rng.choice(["off", "slow", "fast"], 4000)})
    size = rng.normal(size=100).repeat(40)
    table["size"] = np.where(table.unit.duplicated(), np.nan, size)
    y = size + table["mode"].map({"off": 0, "slow": 2, "fast": 1})
    model = quick(max_steps=80, width=16, window=8, batch_size=32).fit(table, y, id="unit")
    assert model.score(table, y) > 0.95
    found, state = model.predict(table[:40]), model.predict(table[:39]).state
    assert_allclose(model.step(table.iloc[39], state).mean, found.mean[39], atol=1e-4)
    assert model.predict(table[:40].assign(mode="turbo")).std.min() > 2 * found.std.median()


def test_a_weight_of_zero_hides_a_target():
    weight = np.arange(30) % 3 > 0
    y, other = X[..., 0], np.where(weight[:, None], X[..., 0], 3)
    assert_allclose(*(quick().fit(X, targets, sample_weight=weight).predict(X).mean for targets in (y, other)))


@pytest.mark.parametrize("kind", [SequenceRegressor, SequenceClassifier, SequenceImputer])
def test_clone_search_and_pickle(kind):
    model, y = quick(kind, seed=np.int64(3)), np.arange(30) % 2
    assert clone(model).get_params() == model.get_params()
    assert (is_regressor(model), is_classifier(model)) == (kind is SequenceRegressor, kind is SequenceClassifier)
    with pytest.raises(NotFittedError):
        model.predict(X)
    best = GridSearchCV(model, {"width": np.array([4, 8])}, cv=2, error_score="raise").fit(X, y).best_estimator_
    assert pickle.loads(pickle.dumps(best)).score(X, y) == best.score(X, y)


@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error", "roc_auc", "neg_log_loss"])
def test_a_long_table_is_cross_validated_by_group(scoring):
    model = quick(SequenceRegressor if scoring in (None, "neg_mean_squared_error") else SequenceClassifier)
    options = dict(groups=LONG.unit, cv=GroupKFold(2), params={"id": "unit", "times": "t"})
    assert np.isfinite(cross_val_score(model, LONG, LONG.a > 0, scoring=scoring, error_score="raise", **options)).all()
    assert cross_val_predict(model, LONG, LONG.a > 0, **options).shape == (240,)


def test_pipelines():
    table = LONG[["a", "b"]].mask(RNG.random((240, 2)) < 0.2)
    pipeline = make_pipeline(StandardScaler(), quick(SequenceImputer), quick()).set_output(transform="pandas")
    assert pipeline.fit(table, LONG.a).predict(table).std.index.equals(table.index)
    assert np.isfinite(pipeline.score(table, LONG.a))
