"""Fits of Parquet files on a cluster of two processes, which listen on the loopback interface alone."""

import os
import signal

import merkit as mk
import pandas as pd
import pytest
from dask_data import assert_same_fit, schools
from merkit.distributed import criterion, survey
from pandas.testing import assert_series_equal

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("schools"), schools(6000, 300).astype({"f": "category"})
    for number in range(4):
        frame[1500 * number : 1500 * (number + 1)].to_parquet(folder / f"{number}.parquet", index=False)
    return dd.read_parquet(folder)


@pytest.fixture
def client(monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE_ROWS", 600)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_a_worker_is_lost_during_the_fit(client, data, monkeypatch):
    total, calls, lost = criterion.Sum._total, [], []

    def interrupted(self, points):
        calls.append(points)
        if len(calls) == 4:
            address = client.who_has(self._shards[:1])[self._shards[0].key][0]
            lost.append(address)
            os.kill(
                client.run(os.getpid, workers=[address])[address], getattr(signal, "SIGKILL", signal.SIGTERM)
            )
        return total(self, points)

    monkeypatch.setattr(criterion.Sum, "_total", interrupted)
    formula, rows = "cbind(wins, trials - wins) ~ scale(x) + f + (1 | school/class)", data.compute()
    spread, local = (mk.glmer(formula, own, "binomial") for own in (data, rows))
    assert len(calls) > 4
    assert lost[0] not in client.nthreads()
    assert_same_fit(spread, local)
    assert_series_equal(spread.predict().compute(), local.predict(), rtol=1e-6, check_index_type=False)

    linear = mk.lmer("y ~ x + f + (x | school)", data)
    client.close()
    assert_same_fit(linear, mk.lmer(linear.formula, rows))
    assert isinstance(linear.predict(rows[:3], re_form="~0"), pd.Series)
    with pytest.raises(mk.FitError, match="until its Dask client closed"):
        linear.predict()


def test_a_client_is_needed(data):
    with pytest.raises(mk.DataError, match="no client is connected"):
        mk.lmer("y ~ x + (1 | school)", data)
