"""What a fit owns, what it leaves alone, what it says of its data, and what its file holds."""

import gc
import io
import json
import os
import tracemalloc
import warnings
import weakref
import zipfile
from concurrent.futures import ThreadPoolExecutor

import joblib
import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from fit_kinds import DATA, KINDS, assert_identical, fit_of
from numpy.testing import assert_allclose
from own_families import Geometric


@pytest.mark.parametrize("kind", ["REML", "cbind", "negative binomial", "missing rows"])
def test_a_fit_survives_joblib(kind, tmp_path):
    joblib.dump(fit_of(kind), tmp_path / "fit")
    loaded = joblib.load(tmp_path / "fit", mmap_mode="r")
    assert_identical(loaded, fit_of(kind))
    pd.testing.assert_series_equal(loaded.predict(DATA), fit_of(kind).predict(DATA))


def test_a_fit_owns_its_family_and_control():
    class Scaled(Geometric):
        def __init__(self):
            super().__init__()
            self.notes = ["first"]

    family, control = Scaled(), mk.glmerControl(optCtrl={"maxfun": 500})
    parsed = mk.glFormula("count ~ x + (1 | g)", DATA, family)
    devfun = mk.updateGlmerDevfun(mk.mkGlmerDevfun(parsed, control=control))
    fit = mk.mkMerMod(devfun, mk.optimizeGlmer(devfun))
    for holder in (family, parsed.family, fit.family):
        holder.notes.clear()
    control.optCtrl["maxfun"] = 1
    assert fit.family.notes == ["first"] and fit.update().converged


def test_fitting_keeps_none_of_the_callers_variables_and_leaves_its_locals_alone():
    large, trial = np.zeros(3), DATA
    reference, fit = weakref.ref(large), mk.lmer("y ~ x + (1 | g)", trial)
    del large
    gc.collect()
    assert reference() is None and "Data: trial" in str(fit)
    held = locals()
    mk.lmer("y ~ x + (1 | g)", trial)
    assert "trial" in held


def test_loading_in_threads_touches_no_warning_filter(tmp_path):
    fit_of("dropped column").save(tmp_path / "fit")
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert len(list(pool.map(mk.load, [tmp_path / "fit"] * 40))) == 40
    assert warnings.filters == before


def test_a_tilde_in_a_name_is_not_the_formulas():
    data = DATA.assign(**{"a~1": DATA["y"], "a~2": DATA["positive"], "x~": DATA["x"]})
    shuffled = mk.lmer("`a~1` ~ x + (1 | g)", data).refit(DATA["y"].to_numpy()[::-1])
    assert shuffled.update("`a~2` ~ .").logLik() == pytest.approx(
        mk.lmer("positive ~ x + (1 | g)", DATA).logLik()
    )
    draws = mk.simulate(
        "`a~1` ~ `x~` + (1 | g)", data, newparams={"fixef": [1, 2], "theta": [0], "sigma": 1e-9}
    )
    assert_allclose(draws["sim_1"], 1 + 2 * DATA["x"], atol=1e-7)


def test_a_preference_for_processes_is_honoured():
    with joblib.parallel_config(prefer="processes", n_jobs=2):
        assert os.getpid() not in set(mk.bootMer(fit_of("REML"), lambda _: os.getpid(), 2, seed=1).t[0])


@pytest.mark.parametrize("member", ["unnamed.npy", "eta.npy", "table_0.npy", "fit.json"])
def test_load_inflates_nothing_larger_than_the_model_needs(member, tmp_path):
    fit_of("REML").save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    np.save(stream := io.BytesIO(), np.zeros(4_000_000))
    members[member] = members[member] + b" " * 32_000_000 if member == "fit.json" else stream.getvalue()
    with zipfile.ZipFile(tmp_path / "swollen", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    tracemalloc.start()
    try:
        mk.load(tmp_path / "swollen")
        assert member == "unnamed.npy"
    except mk.DataError as error:
        assert member != "unnamed.npy" and "damaged" in str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 5e6


def description(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("fit.json"))


def test_a_file_names_nobody_who_was_filtered_out(tmp_path):
    data = DATA.astype({"g": "category"})
    mk.lmer("y ~ x + (1 | g)", data[data["g"] != "g17"]).save(tmp_path / "fit")
    assert (
        "g17" not in json.dumps(description(tmp_path / "fit"))
        and mk.load(tmp_path / "fit").ngrps().item() == 23
    )


@pytest.mark.parametrize(
    ("options", "version"),
    [
        ({"weights": "size"}, 1),
        ({"weights": "1 / size"}, 2),
        ({"subset": "x > -1"}, 2),
        ({"contrasts": "sum"}, 2),
    ],
)
def test_a_file_has_the_oldest_version_that_can_hold_it(options, version, tmp_path):
    fit = mk.lmer("y ~ f + (1 | g)", DATA, **options)
    fit.save(tmp_path / "fit")
    assert description(tmp_path / "fit")["version"] == version
    assert_identical(mk.load(tmp_path / "fit").update(), fit)


def test_version_2_files_hold_rs_fits():
    arguments, plain = (
        mk.load(rdata.FOLDER / "saved_v2" / f"{name}.merkit") for name in ("arguments", "glm")
    )
    for fit, expected in ((arguments, -792.683006), (plain, -99.0291995)):
        assert fit.logLik() == pytest.approx(expected, abs=1e-4)
        assert fit.update().logLik() == pytest.approx(expected, abs=1e-4)


def test_a_saved_fit_keeps_the_curvature_that_it_had(tmp_path):
    old = mk.load(rdata.FOLDER / "saved_v1" / "gamma.merkit")
    assert old.update().logLik() == pytest.approx(old.logLik(), abs=1e-6)
    assert abs(old.update(control=None).logLik() - old.logLik()) > 1e-3
    fit_of("quadrature").update(nAGQ=1).save(tmp_path / "fit")
    changed = mk.load(tmp_path / "fit").update(family="negative_binomial")
    assert changed.logLik() == pytest.approx(fit_of("negative binomial").logLik(), abs=1e-6)


def test_every_printout_names_the_success_and_the_dropped_rows():
    fit = mk.glmer("answer ~ gappy + (1 | g)", DATA, "binomial", subset="h > 0")
    missing = DATA["gappy"][DATA["h"] > 0].isna().sum()
    for text in (str(fit), str(fit.summary()), fit._repr_html_(), str(fit.emmeans("gappy"))):
        assert "answer = yes" in text
        assert f"{missing} rows with missing values, 18 rows outside the subset" in text
    assert not any("Dropped" in str(fit_of(kind)) for kind in list(KINDS)[:2])


@pytest.mark.parametrize(
    ("failure", "success", "is_reversed"),
    [
        ("Yes", "no", True),
        ("correct", "incorrect", True),
        ("present", "Absent", False),
        ("Treated", "control", True),
        ("Smoker", "non-smoker", True),
        ("case", "control", True),
        ("No", "Yes", False),
        ("NO", "yes", False),
        ("female", "male", False),
        ("alive", "dead", False),
    ],
)
def test_an_order_of_levels_that_reverses_the_meaning_is_warned_of(failure, success, is_reversed):
    y = pd.Categorical(np.where(DATA["answer"] == "yes", success, failure), [failure, success])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mk.glFormula("y ~ (1 | g)", DATA.assign(y=y), "binomial")
    assert [warning.category for warning in caught] == [mk.DataWarning] * is_reversed


def test_a_users_family_gets_the_checks_of_the_built_in_ones():
    class Counts(Geometric):
        response_kind = "counts"

    with pytest.raises(mk.DataError, match=r"-1 in row row3.*count of 0 or more"):
        mk.glmer(
            "count ~ x + (1 | g)",
            DATA.assign(count=np.where(DATA.index == "row3", -1, DATA["count"])),
            Counts,
        )
    with pytest.warns(mk.SeparationWarning, match="f = 'c'"):
        mk.glmer("count ~ f + (1 | g)", DATA.assign(count=DATA["count"] * (DATA["f"] != "c")), Geometric)


def test_the_remaining_names_of_getme_match_lme4():
    fit = mk.lmer("Reaction ~ Days + (Days | Subject)", rdata.load("sleepstudy"))
    parts = fit.getME("ALL")
    assert_allclose(parts["ST"]["Subject"], [[0.966742, 0], [0.015691, 0.230910]], atol=2e-4)
    assert_allclose(
        parts["devcomp"]["cmp"][["ldL2", "ldRX2", "pwrss", "sigmaML"]],
        [75.96133, 8.276053, 116579.3, 25.44922],
        rtol=1e-4,
    )
    assert list(parts["Tp"]) == [0, 3] and list(parts["m_i"]) == [3]
    assert (parts["Ztlist"]["Subject.Days"] != parts["Zt"][1::2]).nnz == 0
    assert parts["mmList"]["Days | Subject"]["Days"].tolist() == list(range(10)) * 18
    assert parts["devfun"](parts["devarg"]) == pytest.approx(1743.6283, abs=1e-4)
