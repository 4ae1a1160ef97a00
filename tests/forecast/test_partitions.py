import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import kla


def test_partitions_on_a_dask_cluster_get_the_forecasts_of_one_process(tmp_path):
    dd, distributed = pytest.importorskip("dask.dataframe"), pytest.importorskip("distributed")
    rng, days = np.random.default_rng(0), pd.date_range("2023-01-01", periods=400)
    parts = []
    for shop, length in enumerate(rng.integers(20, 400, 12)):
        sales = 50 + shop * (days.day_of_week > 4) + rng.normal(size=400).cumsum() + rng.standard_t(3, 400)
        parts.append(pd.DataFrame({"shop": f"s{shop}", "date": days, "sales": sales})[-length:])
    table = pd.concat(parts).sample(frac=0.95, random_state=0)
    table.to_parquet(tmp_path / "sales.parquet", index=False, row_group_size=500)

    def forecast(rows):
        return kla.Forecaster(7, model="pretrained", freq="D", season=7).fit(rows, id="shop").predict()

    whole = forecast(table)
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, distributed.Client(cluster):
        rows = dd.read_parquet(tmp_path / "sales.parquet", split_row_groups=True).shuffle("shop")
        assert rows.npartitions > 3
        found = rows.map_partitions(lambda part: forecast(part) if len(part) else whole[:0], meta=whole[:0]).compute()
    found = found.sort_values(["series", "time"], ignore_index=True)
    assert_frame_equal(found, whole, rtol=1e-5, atol=1e-6, check_dtype=False)
