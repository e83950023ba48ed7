"""However the data are held, the fit is lme4's, and it predicts from them and survives saving."""

import merkit as mk
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import rdata
from lme4_fits import HERDS, LME4
from numpy.testing import assert_allclose

PLAIN = rdata.load("cbpp").astype({"herd": int, "period": str})
PLAIN["period"] = "p" + PLAIN["period"]
COLUMNS = PLAIN.to_dict("list")
DAYS = pd.Timestamp("2024-02-20") + pd.to_timedelta(PLAIN["herd"], "D")
CONTAINERS = {
    "object": PLAIN.astype(object),
    "string": PLAIN.astype({"period": "string", "herd": "string"}),
    "nullable": PLAIN.convert_dtypes(),
    "Arrow-backed": pa.table(COLUMNS).to_pandas(types_mapper=pd.ArrowDtype),
    "unused categories": PLAIN.astype(
        {
            "herd": pd.CategoricalDtype(range(30, -1, -1)),
            "period": pd.CategoricalDtype(["p0", "p1", "p2", "p3", "p4"]),
        }
    ),
    "float32": PLAIN.astype({"incidence": "float32", "size": "float32", "herd": "float32"}),
    "duplicated index": PLAIN.set_axis([0] * 56),
    "multi-level index": PLAIN.set_index(["herd", "period"], drop=False),
    "Polars": pl.DataFrame(COLUMNS),
    "Polars categorical": pl.DataFrame(COLUMNS, schema_overrides={"period": pl.Categorical}),
    "PyArrow": pa.table(COLUMNS),
    "lists": COLUMNS,
    "arrays": {name: np.array(values) for name, values in COLUMNS.items()},
    "float groups": PLAIN.assign(herd=PLAIN["herd"] / 10),
    "text groups": PLAIN.assign(herd="é " + PLAIN["herd"].astype(str)),
    "timestamp groups": PLAIN.assign(herd=DAYS),
    "zoned groups": PLAIN.assign(herd=DAYS.dt.tz_localize("Europe/Paris")),
    "date groups": PLAIN.assign(herd=DAYS.dt.date),
    "Polars date groups": pl.DataFrame({**COLUMNS, "herd": list(DAYS.dt.date)}),
    "Arrow date groups": pa.table({**COLUMNS, "herd": list(DAYS.dt.date)}).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "odd unused columns": PLAIN.assign(notes=[{"a": [1]}] * 56, nothing=None),
}


def assert_is_lme4s(formula, data, path):
    fit = mk.glmer(formula, data, "binomial")
    fit.save(path)
    for each in (fit, mk.load(path)):
        assert each.logLik() == pytest.approx(LME4["cbpp"]["logLik"], abs=1e-6)
        assert_allclose(each.fixef(), list(LME4["cbpp"]["fixef"].values()), rtol=1e-5)
        assert_allclose(each.predict(data, "response"), LME4["cbpp"]["fitted"], rtol=1e-5)
        assert each.fitted().index.equals(data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(56))


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(container, tmp_path):
    assert_is_lme4s(HERDS, CONTAINERS[container], tmp_path / "fit")


def test_awkward_names(tmp_path):
    names = {"incidence": "new cases", "size": "herd.size", "period": "période", "herd": "farm (id)"}
    formula = "cbind(`new cases`, herd.size - `new cases`) ~ période + (1 | `farm (id)`)"
    assert_is_lme4s(formula, PLAIN.rename(columns=names), tmp_path / "fit")
