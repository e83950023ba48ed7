"""Each method on each kind of model, held to identities that do not depend on the kind."""

import pickle

import merkit as mk
import numpy as np
import pytest
from fit_kinds import DATA, KINDS, assert_identical, fit_of, fit_to
from numpy.testing import assert_allclose

pytestmark = [
    pytest.mark.parametrize("kind", KINDS),
    pytest.mark.filterwarnings("ignore::merkit.SingularFitWarning"),
    pytest.mark.filterwarnings("ignore::merkit.RankDeficiencyWarning"),
    pytest.mark.filterwarnings("ignore:'crossing' is both"),
]
PARTS = (
    "X Z Zt A Lambda Lambdat Lind L perm RX RZX Tlist theta par beta u b y mu eta offset flist cnms Gp lower"
)


def test_accessors(kind):
    fit = fit_of(kind)
    assert fit.converged
    assert kind != "singular" or fit.isSingular()
    assert kind != "unbounded theta" or fit.family.theta == np.inf
    part = {name: fit.getME(name) for name in PARTS.split()}
    assert_allclose(part["Lambda"] @ part["u"], part["b"], atol=1e-12)
    assert_allclose(
        part["X"] @ part["beta"] + part["Z"] @ part["b"] + part["offset"], part["eta"], atol=1e-10
    )
    assert_allclose(fit.fitted().dropna() + fit.residuals("response").dropna(), part["y"], atol=1e-10)
    for residual in ("deviance", "pearson", "working"):
        assert np.isfinite(fit.residuals(residual)).sum() == len(part["y"])
    assert fit.isLMM() or fit.deviance() == pytest.approx((fit.residuals() ** 2).sum())
    assert fit.nobs() == (fit.weights() > 0).sum() == fit.npar() + fit.df_residual()
    assert len(fit.ranef().to_frame().dropna()) == len(part["b"])
    assert list(fit.coef()) == list(fit.rePCA()) == list(fit.ngrps().index)
    estimates_theta = "nb_theta" in fit.confint("Wald").index
    assert len(fit.tidy(ddf=None)) == len(fit.fixef()) + len(fit.VarCorr().to_frame()) + estimates_theta
    assert fit.glance()["logLik"][0] == fit.logLik()
    assert all(fit.formula in text for text in (str(fit), str(fit.summary()), fit._repr_html_()))


def test_predict(kind):
    fit = fit_of(kind)
    index = fit.model_frame().index[::-5]
    for options in ({}, {"re_form": "~0"}, {"population_average": True}):
        options = {"type": "response", "se_fit": True, "interval": "confidence", **options}
        new = fit.predict(DATA.loc[index], **options)
        assert_allclose(new, fit.predict(**options).loc[index], rtol=1e-8, atol=1e-12)
        assert (new["lower"] <= new["fit"]).all() and (new["fit"] <= new["upper"]).all()
    assert_allclose(fit.predict(type="response"), fit.fitted())
    wide = fit.predict(DATA.loc[["row34", "row35"]], "response", interval="prediction")
    assert (wide["lower"] < wide["upper"]).all()


def test_simulate_and_refit(kind):
    fit = fit_of(kind)
    y = fit.simulate(seed=2)["sim_1"]
    assert y.notna().sum() == fit.nobs()
    if KINDS[kind][0].startswith("hits/size"):
        data = DATA.assign(hits=y * DATA["size"])
    else:
        column = next(name for name in ("hits", fit.formula.split()[0]) if name in fit.formula.split("~")[0])
        data = DATA.assign(**{column: y.reindex(DATA.index).fillna(1)})
    refitted, expected = fit.refit(y), fit_to(data, kind)
    assert refitted.logLik() == pytest.approx(expected.logLik(), abs=1e-6)
    assert refitted.update().logLik() == pytest.approx(expected.logLik(), abs=1e-6)
    assert fit.simulate(2, 3, None, DATA.loc[["row34", "row35"]]).notna().all(axis=None)


def test_update(kind):
    fit = fit_of(kind).refitML()
    larger = fit.update(". ~ . + size")
    assert larger.npar() == fit.npar() + 1 and larger.nobs() == fit.nobs()
    assert larger.update(". ~ . - size").logLik() == pytest.approx(fit.logLik(), abs=1e-6)
    assert fit.update(start=fit).logLik() == pytest.approx(fit.logLik(), abs=1e-6)


def test_saving_and_pickling(kind, tmp_path):
    fit = fit_of(kind)
    fit.save(tmp_path / "fit")
    for restored in (mk.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_identical(restored, fit)
        assert_allclose(restored.predict(DATA[30:40]), fit.predict(DATA[30:40]))
        assert restored.update(". ~ . + size").logLik() == fit.update(". ~ . + size").logLik()
