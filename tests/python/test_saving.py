import io
import json
import os
import sys
import zipfile

import joblib
import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from fit_kinds import DATA, WIDER_DATA, Logistic, assert_identical, fit_of
from lme4_fits import HERDS, LME4, fitted
from numpy.testing import assert_allclose
from own_families import Geometric, LogisticExposure, Logit
from scipy import optimize

VERSION_1 = rdata.FOLDER / "saved_v1"
VERSION_2 = rdata.FOLDER / "saved_v2"
COUNTS = "count ~ x + f + (1 | g)"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.merkit"


def round_trip(fit, path, **options):
    fit.save(path)
    loaded = mk.load(path, **options)
    assert_identical(loaded, fit)
    return loaded


def rewrite(source, target, change):
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    description = json.loads(members["fit.json"])
    change(description, members)
    with zipfile.ZipFile(target, "w") as archive:
        for name, content in {**members, "fit.json": json.dumps(description)}.items():
            archive.writestr(name, content)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize("name", ["cbpp", "sleepstudy"])
def test_version_1_files_hold_lme4s_fits(name):
    fit, lme4 = mk.load(VERSION_1 / f"{name}.merkit"), LME4[name]
    assert_allclose(fit.predict(rdata.load(name), "response"), lme4["fitted"], rtol=1e-5)
    assert_allclose(fit.vcov(), lme4["vcov"], rtol=1e-3)
    for again in (fit, fit.refit(), fit.update()):
        assert again.logLik() == pytest.approx(lme4["logLik"], abs=1e-5)


@pytest.mark.filterwarnings("ignore::merkit.SingularFitWarning", "ignore::merkit.RankDeficiencyWarning")
@pytest.mark.parametrize(
    ("name", "family"),
    [("arguments", None), ("structures", None), ("stages", None), ("link", mk.binomial(Logit))],
)
def test_version_1_files_are_at_todays_optimum(name, family):
    fit = mk.load(VERSION_1 / f"{name}.merkit", family=family)
    assert fit.refit().logLik() == pytest.approx(fit.logLik(), abs=1e-6)
    assert name == "stages" or fit.update().logLik() == pytest.approx(fit.logLik(), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "expected"),  # from glmmTMB, clmm and lme
    [("zeros", -925.967067), ("tweedie", -876.060708), ("ordinal", -81.565409), ("variances", -888.261093)],
)
def test_version_2_files_hold_rs_fits(name, expected):
    fit = mk.load(VERSION_2 / f"{name}.merkit")
    for again in (fit, fit.refit(), fit.update()):
        assert again.logLik() == pytest.approx(expected, abs=1e-4)


def test_a_version_2_file_keeps_its_priors():
    fit = mk.load(VERSION_2 / "priors.merkit")
    sd, slopes = fit.VarCorr().terms[0].sd.iloc[0], fit.fixef()[1:]
    assert fit.glance()["penalty"][0] == pytest.approx(slopes @ slopes - 3 * np.log(sd))
    assert_allclose(fit.update().fixef(), fit.fixef(), atol=1e-4)
    assert fit.update(priors=None).logLik() == pytest.approx(LME4["cbpp"]["logLik"], abs=1e-5)


def version_of(fit, path):
    fit.save(path)
    with np.load(path) as file:
        return json.loads(file["fit.json"])["version"]


@pytest.mark.parametrize(
    ("family", "options", "version"),
    [
        ("negative_binomial", {"ziformula": "~0", "dispformula": "~1", "priors": mk.priors()}, 1),
        (Geometric(), {}, 1),
        ("nbinom2", {}, 2),
        ("nbinom1", {}, 2),
        ("poisson", {"ziformula": "~1"}, 2),
        ("negative_binomial", {"dispformula": "~x"}, 2),
        ("poisson", {"priors": mk.priors(cov="wishart")}, 2),
    ],
)
def test_a_model_that_the_first_release_lacks_gets_version_2(family, options, version, path):
    assert version_of(mk.glmer("wild ~ x + (1 | g)", WIDER_DATA, family, **options), path) == version


# Each term, with the oldest version that holds it. The first release opens just those of version 1.
SPELLINGS = {
    "log(size, base = 2) + splines::ns(x, 2) + I(pi * exposure)": 1,
    "C(f, sum) + Q('size')": 1,
    "C(f, contr.treatment(3, base = 2), 1) + I(size %in% [5, 6])": 1,
    "C(f, 'helmert') + `भार`": 1,
    "भार": 2,
    "np.log(size)": 2,
    "I(np.pi * x)": 2,
    "center(x)": 2,
    "(0 + dummy(f, 'b') | h)": 2,
    "C(f, Sum)": 2,
    "C(f, contr.sum(3) / 2)": 2,
    "C(f, c(-1, 0, 1))": 2,
    "C(f, levels = c('c', 'b', 'a'))": 2,
    "C(f, contrast = 'sum')": 2,
}


@pytest.mark.filterwarnings("ignore::merkit.SingularFitWarning")
@pytest.mark.parametrize("terms", SPELLINGS)
def test_so_does_a_spelling_that_it_lacks(terms, path):
    fit = mk.lmer(f"y ~ {terms} + (1 | g)", DATA.assign(भार=DATA["x"]))
    assert version_of(fit, path) == SPELLINGS[terms]


def test_further_formulas_keep_their_columns_levels_and_dots(path):
    levels = pd.Categorical(WIDER_DATA["f"], ["none", "a", "b", "c"], ordered=True)
    data = WIDER_DATA.assign(dose=levels)
    fit = mk.glmer(
        "wild ~ x + (1 | g)",
        data,
        "nbinom2",
        ziformula="~ .",
        dispformula="~ 0 + as.numeric(dose > 'none') + gappy",
    )
    loaded = round_trip(fit, path)
    assert list(loaded.update(". ~ . + z").fixef(component="zi").index) == ["(Intercept)", "x", "z"]


def test_a_curvature_that_was_never_chosen_follows_the_model(path):
    fit = fit_of("inflated binomial").update(family=mk.binomial("probit"))
    assert round_trip(fit, path).update(ziformula=None).logLik() == fit.update(ziformula=None).logLik()


def test_fixed_settings_stay_fixed(path):
    for fit in (fit_of("t, no variance"), fit_of("tweedie").update(family=mk.tweedie(1.4))):
        assert round_trip(fit, path).update().npar() == fit.npar() == 6


@pytest.mark.parametrize("wrong", ["t_family", "gaussian", "cumulative", "tweedie"])
def test_a_users_density_is_given_again(wrong, path):
    round_trip(fit_of("own density"), path, family=Logistic)
    with pytest.raises(mk.DataError, match="does not reproduce"):
        mk.load(path, family=wrong)


def test_joblib_keeps_a_fit(path):
    joblib.dump(fit_of("three components"), path)
    assert_identical(joblib.load(path), fit_of("three components"))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("zeros", lambda description, _: description.update(further=[])),
        ("zeros", lambda description, _: description["arguments"].update(ziformula=None)),
        ("zeros", lambda description, _: description["arguments"].update(ziformula="~ mined + (1 | site)")),
        ("zeros", lambda _, members: members.update({"zi_beta.npy": npy(np.zeros(2))})),
        ("ordinal", lambda description, _: description["family"]["scores"].reverse()),
        ("ordinal", lambda description, _: description["family"]["categories"].pop()),
        ("ordinal", lambda _, members: members.update({"par.npy": npy(np.arange(7.0))})),
        ("tweedie", lambda description, _: description["family"].update(power=1.5)),
        ("priors", lambda description, _: description["priors"].update(fixef_sd=-1)),
    ],
)
def test_altered_contents_of_version_2(name, change, path):
    rewrite(VERSION_2 / f"{name}.merkit", path, change)
    with pytest.raises(mk.DataError, match="damaged"):
        mk.load(path)


def test_a_loaded_fit_can_be_profiled():
    limits = mk.load(VERSION_1 / "cbpp.merkit").confint(method="profile")
    assert_allclose(limits.loc["sd_(Intercept)|herd"], [0.34609, 1.09988], atol=2e-3)  # lme4


@pytest.mark.parametrize(
    "options",
    [
        {"weights": DATA["size"], "offset": DATA["exposure"].tolist(), "subset": DATA["x"] > -1},
        {"weights": 2, "offset": 0.5, "subset": [*range(100), 3, 3]},
        {"contrasts": {"f": "contr.helmert"}},
        {"contrasts": {"f": [[1, 0], [-1, 2], [0, 5]]}},
        {"contrasts": {"f": pd.DataFrame({"up": [1, 0, -1], "bend": [1, -2, 1]}, index=["c", "b", "a"])}},
        {"contrasts": {"f": pd.Series([1, 0, -1], index=["c", "a", "b"], name="trend")}},
        {"control": mk.glmerControl(("bobyqa", "L-BFGS-B"), optCtrl={"maxfun": 900, "tol": 1e-3})},
    ],
)
def test_arguments(options, path):
    fit = mk.glmer(COUNTS, DATA, "poisson", **options)
    assert str(round_trip(fit, path).update(". ~ . - x")) == str(fit.update(". ~ . - x"))


def test_a_refitted_model_keeps_its_response(path):
    fit = fit_of("excluded rows")
    fit = fit.refit(fit.simulate(seed=1))
    assert round_trip(fit, path).update().logLik() == pytest.approx(fit.logLik(), abs=1e-6)


def test_an_infinite_theta(path):
    fit = mk.glmer(COUNTS, DATA, mk.negative_binomial(np.inf))
    assert round_trip(fit, path).family.theta == np.inf


@pytest.mark.parametrize(
    ("formula", "family", "wrong"),
    [
        (COUNTS, Geometric(), "poisson"),
        (COUNTS, Geometric(), "Gamma"),
        ("answer ~ x + (1 | g)", mk.binomial(LogisticExposure), "binomial"),
    ],
)
def test_a_users_family_is_given_again(formula, family, wrong, path):
    round_trip(mk.glmer(formula, DATA.assign(days=DATA["size"] / 10), family), path, family=family)
    with pytest.raises(mk.DataError, match=r"(Geometric|LogisticExposure).*load\(path, family="):
        mk.load(path)
    with pytest.raises(mk.DataError, match="does not reproduce"):
        mk.load(path, family=wrong)


def test_a_callable_optimizer_is_left_out_with_a_warning(path):
    fit = fitted("cbpp").update(control=mk.glmerControl(optimize.minimize, optCtrl={"mine": object()}))
    with pytest.warns(mk.MerkitWarning, match="callable optimizer cannot be saved"):
        fit.save(path)
    assert mk.load(path).optinfo.optimizer == "minimize"
    assert mk.load(path).refit().optinfo.optimizer == "quasi_newton"


def test_numpy_and_json_alone_can_read_it(path):
    fitted("cbpp").save(path)
    with np.load(path, allow_pickle=False) as file:
        description = json.loads(file["fit.json"])
        assert (description["format"], description["version"], description["formula"]) == (
            "merkit-fit",
            1,
            HERDS,
        )
        assert_allclose(file[description["estimates"]["b"]], LME4["cbpp"]["vectors"]["b"], atol=1e-5)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    path.write_bytes(b"old")

    def fail(descriptor):
        raise OSError("the disk is full")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk is full"):
        fitted("cbpp").save(path)
    assert path.read_bytes() == b"old" and list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="it has other permissions, and links need a privilege")
def test_saving_again_keeps_links_and_permissions(path):
    path.touch(0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    fitted("cbpp").save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600 and mk.load(path).formula == HERDS


def test_bad_paths(path):
    with pytest.raises(FileNotFoundError):
        mk.load(path)
    with pytest.raises(FileNotFoundError, match="absent/fit"):
        fitted("cbpp").save(path.with_name("absent") / "fit")
    with pytest.raises(mk.DataError, match="folder"):
        fitted("cbpp").save(path.parent)
    with pytest.raises(mk.DataError, match="path must be"):
        mk.load(None)


def test_a_newer_file(path):
    rewrite(VERSION_1 / "cbpp.merkit", path, lambda description, _: description.update(version=99, data=None))
    with pytest.raises(mk.DataError, match=r"format version 99.*Upgrade"):
        mk.load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda description, _: description.update(format="other"),
        lambda description, _: description.pop("random"),
        lambda description, _: description.update(formula=HERDS.replace("period", "size")),
        lambda description, _: description["family"].update(link="probit"),
        lambda _, members: members.pop("u.npy"),
        lambda _, members: members.update({"u.npy": npy(np.zeros(15))}),
        lambda _, members: members.update({"y.npy": npy(np.full(56, 0.5))}),
        lambda _, members: members.update({"vcov.npy": npy(np.eye(3))}),
        lambda _, members: members.update({"beta.npy": npy(np.array([1.0] * 4, dtype=object))}),
    ],
)
def test_altered_contents(change, path):
    rewrite(VERSION_1 / "cbpp.merkit", path, change)
    with pytest.raises(mk.DataError, match="damaged"):
        mk.load(path)


def test_damaged_bytes_give_an_error_or_the_same_fit(path):
    content = (VERSION_1 / "cbpp.merkit").read_bytes()
    for place in range(0, len(content), 97):
        path.write_bytes(content[:place])
        with pytest.raises(mk.DataError, match="damaged"):
            mk.load(path)
        path.write_bytes(content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :])
        try:
            assert_allclose(mk.load(path).fitted(), LME4["cbpp"]["fitted"], rtol=1e-5)
        except mk.DataError as error:
            assert "damaged" in str(error)
