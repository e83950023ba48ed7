"""Every public method, on every model beyond lme4's, works or gives its reason."""

import html
import pickle
import warnings
from contextlib import nullcontext

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from diagnostic_models import close_figures  # noqa: F401
from fit_kinds import (
    CORRELATED_KINDS,
    CROSSED_DATA,
    ITERATIVE_KINDS,
    WIDER_DATA,
    WIDER_KINDS,
    assert_identical,
    components_of,
    fit_of,
)
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings(
    "ignore::merkit.SingularFitWarning", "ignore:With only (10|19|20) clusters"
)
NEW_ROWS = CROSSED_DATA.loc[["row34", "row35", "row100"]]
ALL_KINDS = WIDER_KINDS | CORRELATED_KINDS | ITERATIVE_KINDS
CHECKS = {}


def check(*methods):
    """Add a function of a fit and its components to the grid, as the test of these methods."""

    def register(function):
        CHECKS[function] = methods
        return function

    return register


def assert_finite(values):
    numbers = values.select_dtypes("number") if isinstance(values, pd.DataFrame) else values
    assert np.size(numbers) and np.isfinite(np.asarray(numbers, dtype=float)).all()


def errors(fit, component="cond"):
    return np.sqrt(np.diag(fit.vcov(component=component)))


def with_terms(fit, components):
    return [name for name in components if len(fit.ranef(component=name))]


def parametric(fit, component="cond"):
    """The fixed effects, less the columns of smooths."""
    return fit.fixef(component=component).filter(regex=r"^(?!s\()")


def prefixed(component, names):
    return [name if component == "cond" else f"{component}~{name}" for name in names]


@check("converged", "optinfo", "isSingular", "isLMM", "isGLMM", "isREML", "nobs", "npar", "df_residual")
def counts(fit, components):
    assert fit.converged and fit.optinfo.identified and not fit.isSingular()
    assert fit.isLMM() != fit.isGLMM() and fit.isLMM() >= fit.isREML()
    assert fit.nobs() == (fit.weights() > 0).sum() == fit.npar() + fit.df_residual()


@check("logLik", "AIC", "AICc", "BIC", "deviance", "glance", "sigma")
def criteria(fit, components):
    row = fit.glance().iloc[0]
    assert fit.AICc() > fit.AIC() == row["AIC"] == pytest.approx(2 * fit.npar() - 2 * row["logLik"])
    assert fit.BIC() == pytest.approx(np.log(fit.nobs()) * fit.npar() - 2 * fit.logLik())
    assert np.isnan(fit.sigma()) == np.isnan(row["sigma"]) == ("disp" in components)
    assert_finite([fit.deviance()])


@check("formula", "family", "summary", "tidy", "fixef", "vcov", "family_params")
def reports(fit, components):
    table, summary = fit.tidy(conf_int=True), fit.summary()
    times = sum(len(term.cov) for term in fit.VarCorr().terms if term.structure == "ar1")
    assert len(table) == fit.npar() + (times and times * (times + 1) // 2 - 2)  # it lists every pair
    assert ("component" in table) == (len(components) > 1)
    estimates = table.set_index(table.get("component", pd.Series("cond", table.index)))
    for name in components:
        rows, shown = estimates[estimates["effect"] == "fixed"].loc[[name]], summary.coefficients_of(name)
        assert_allclose([rows["estimate"], shown["Estimate"]], [fit.fixef(component=name)] * 2)
        assert_allclose([rows["std.error"], shown["Std. Error"]], [errors(fit, name)] * 2)
    own = fit.family_params()
    assert_allclose(summary.family_params["Estimate"][own.index], own)
    for text in (str(fit), str(summary), html.unescape(fit._repr_html_())):
        assert fit.formula in text and all(name in text for name in own.index)
    assert (
        len(mk.model_table(fit).to_frame().query("effect in ['fixed', 'ran_pars', 'family']")) == fit.npar()
    )


@check("VarCorr", "ranef", "coef", "rePCA", "ngrps", "model_matrix", "model_frame", "getME")
def effects(fit, components):
    for name in components:
        modes, coefficients = fit.ranef(component=name), fit.coef(component=name)
        groups = list(fit.rePCA(component=name))
        assert list(modes) == list(coefficients) == groups[fit.sigma() == 0 :]  # the residual has no modes
        for group, table in modes.items():
            variances = np.einsum("lii->li", modes.condVar[group])
            assert (variances > 0).all()
            assert (variances.mean(axis=0) < np.diag(fit.VarCorr(component=name)[group])).all()
            fixed = fit.fixef(component=name).reindex(table.columns, fill_value=0)
            assert_allclose(coefficients[group][table.columns], table + fixed)
            assert name != "cond" or len(table) >= fit.ngrps()[group]
        X = fit.model_matrix(component=name)[parametric(fit, name).index]
        assert set(X.columns) - {"(Intercept)", "fb", "fc"} <= set(fit.model_frame().columns)
    part = fit.getME("ALL")
    assert_allclose(part["X"] @ part["beta"] + part["Z"] @ part["b"] + part["offset"], part["eta"], atol=1e-9)


@check()
def factors(fit, components):
    part, modes = fit.getME(["L", "RX", "RZX", "perm", "Lambda", "Tlist"]), fit.ranef().to_frame()
    assert_finite(part["RX"])
    scale = fit.VarCorr().terms[0].sd.iloc[0] / part["Tlist"][0][0, 0]
    roots = scale * np.linalg.solve(part["L"].toarray(), part["Lambda"].toarray().T[part["perm"]])
    errors = np.linalg.norm(roots, axis=0)[: len(modes)]  # any smooths come last
    assert_allclose(np.sort(errors), np.sort(modes["condsd"]).astype(float), rtol=1e-6)


@check("fitted", "residuals", "weights", "augment")
def rows(fit, components):
    table = fit.augment()
    assert_allclose(table[".fitted"], fit.fitted().dropna())
    assert_allclose(table[".resid"], fit.residuals("response").dropna(), atol=1e-12)
    assert_allclose(table[".fitted"] + table[".resid"], fit.getME("y"), atol=1e-12)
    assert (".zprob" in table, ".disp" in table) == ("zi" in components, "disp" in components)


@check("predict")
def predictions(fit, components):
    for options in ({}, {"re_form": "~0"}, {"population_average": True}):
        options = {"type": "response", "se_fit": True, "interval": "confidence", **options}
        new = fit.predict(NEW_ROWS, **options)
        # The iterative solver solves for a few rows' errors, and estimates those of many.
        slack = 0.02 * new["se"].max() if fit.optinfo.probes else 0
        assert_allclose(new, fit.predict(**options).loc[NEW_ROWS.index], rtol=1e-5, atol=slack)
        assert (new["lower"] < new["fit"]).all() and (new["fit"] < new["upper"]).all()
    assert_allclose(fit.predict(type="response"), fit.fitted())


@check()
def prediction_limits(fit, components):
    wide = fit.predict(NEW_ROWS, "response", interval="prediction")
    assert (wide["lower"] <= wide["upper"]).all() and wide["lower"].iloc[0] < wide["upper"].iloc[0]


@check("simulate", "refit", "refitML", "update")
def refits(fit, components):
    y = fit.simulate(seed=2)["sim_1"]
    assert y.notna().sum() == fit.nobs()
    refitted = fit.refit(y)
    assert refitted.update().logLik() == pytest.approx(refitted.logLik(), abs=1e-4)
    fit = fit.refitML()
    larger = fit.update(". ~ . + size")
    assert larger.npar() == fit.npar() + 1 and larger.nobs() == fit.nobs()
    assert larger.update(". ~ . - size").logLik() == pytest.approx(fit.logLik(), abs=1e-4)


@check("save")
def copies(fit, components, path):
    fit.save(path)
    family = None if type(fit.family).__module__.startswith("merkit") else fit.family
    for restored in (mk.load(path, family=family), pickle.loads(pickle.dumps(fit))):
        assert_identical(restored, fit)
        pd.testing.assert_frame_equal(restored.tidy(effects="ran_vals"), fit.tidy(effects="ran_vals"))
        assert_allclose(restored.predict(NEW_ROWS, "response"), fit.predict(NEW_ROWS, "response"))
        assert restored.update(". ~ . + size").logLik() == fit.update(". ~ . + size").logLik()


@check("confint")
def wald(fit, components):
    table = fit.confint("Wald")
    assert len(table) == fit.npar() and table.drop(list(fit.optinfo.separated)).notna().all(axis=None)
    for name in components[: 1 if fit.optinfo.separated else None]:
        beta = fit.fixef(component=name)
        upper = table.loc[prefixed(name, beta.index), "97.5 %"]
        assert_allclose(upper, beta + 1.959964 * errors(fit, name), atol=1e-6)


@check("profile")
def profile(fit, components):
    names = fit.confint("Wald").index
    chosen = sorted({"x", names[0], names[-1]} - set(fit.optinfo.separated))
    with_warning = pytest.warns(mk.MerkitWarning, match="nAGQ=0") if is_rough(fit) else nullcontext()
    with with_warning:
        profiles = fit.profile(chosen, zeta_max=2.2, zeta_step=0.8)
    table = profiles.confint()
    assert table.notna().all(axis=None) and (table.iloc[:, 0] < table.iloc[:, 1]).all()
    assert_allclose(
        table.loc["x"], fit.confint("Wald").loc["x"], atol=0.5 * errors(fit)[fit.fixef().index == "x"][0]
    )


def is_rough(fit):
    return fit.isGLMM() and fit.getME("nAGQ") == 0


@check()
def bootstrap(fit, components):
    table = fit.confint("boot", nsim=4, seed=1)
    assert list(table.index) == list(fit.confint("Wald").index)
    assert (abs(table.loc["x"] - fit.fixef()["x"]) < 5 * np.sqrt(fit.vcov().loc["x", "x"])).all()


@check("anova", "hypothesis")
def wald_tests(fit, components):
    for name in components:
        table = fit.summary(ddf=None).coefficients_of(name)
        for term in {"x", "z"} & set(table.index):
            ratio = table.loc[term].iloc[2]
            assert fit.anova(ddf=None, component=name).loc[term, "Chisq"] == pytest.approx(ratio**2)
    row = fit.hypothesis("x = 0").iloc[0]
    assert row["estimate"] == pytest.approx(fit.fixef()["x"])
    assert row["SE"] == pytest.approx(np.sqrt(fit.vcov().loc["x", "x"]))


@check("drop1")
def drop1(fit, components):
    ratio = fit.drop1("x").loc["x", "LRT"] / fit.anova(ddf=None).loc["x", "Chisq"]
    assert 0.6 < ratio < 1.4


@check("ranova")
def ranova(fit, components):
    assert fit.ranova()["LRT"].max() > 5


@check()
def comparison(fit, components):
    other = mk.allFit(fit, ["L-BFGS-B"])["L-BFGS-B"]
    assert other.logLik() == pytest.approx(fit.logLik(), abs=5e-3)


@check()
def nesting(fit, components):
    assert mk.anova(fit.update(". ~ . - f"), fit)["Df"].iloc[1] == 2


@check()
def robust(fit, components):
    cluster = "site" if "| site" in fit.formula else "g"
    table = fit.tidy(vcov="CR1", cluster=cluster).query("effect == 'fixed' and term == 'x'")
    assert 0.4 < table["std.error"].iloc[0] / np.sqrt(fit.vcov().loc["x", "x"]) < 2.5


@check("emmeans", "emtrends")
def means(fit, components):
    differences = fit.fixef()[["fb", "fc"]]
    if "by = f" in fit.formula:
        cells = fit.predict({"f": ["a", "b", "c"], "x": 0, "z": WIDER_DATA["z"].mean()})
        differences = cells[1:] - cells[0]
    assert_allclose(-fit.emmeans("f").pairs("none")["estimate"][:2], differences)
    assert fit.emtrends(var="x").to_frame()["x.trend"].iloc[0] == pytest.approx(fit.fixef()["x"], rel=1e-5)
    table = fit.emmeans("f", component="response").to_frame()
    assert table["emmean"].between(table["lower.CL"], table["upper.CL"]).all()


@check("marginal_effects")
def marginal_effects(fit, components):
    row = fit.marginal_effects("x").iloc[0]
    assert row["estimate"] > 2 * row["SE"] > 0


@check("proportional_odds")
def proportional_odds(fit, components):
    assert fit.proportional_odds()["Pr(>Chisq)"].between(0.001, 1).all()


@check()
def pooling(fit, components):
    fits = [fit, fit.refit(fit.simulate(seed=4, re_form=None)["sim_1"])]
    table = mk.pool(fits)
    for name in components:
        pair = [parametric(each, name) for each in fits]
        assert_allclose(table.loc[prefixed(name, pair[0].index), "estimate"], np.mean(pair, axis=0))


@check("hatvalues", "cooks_distance")
def leverage(fit, components):
    assert len(fit.fixef()) - 1 < fit.hatvalues().sum() < len(fit.fixef()) + len(fit.getME("b"))
    assert_finite(fit.cooks_distance())
    assert_finite(fit.plot("leverage", as_frame=True))


@check("influence")
def influence(fit, components):
    result = fit.influence("h")
    assert list(result.fixef) == [
        n for name in components for n in prefixed(name, fit.fixef(component=name).index)
    ]
    assert result.converged.all() and result.cooks_distance().between(0, 3).all()


@check("overdispersion")
def overdispersion(fit, components):
    assert 0.2 < fit.overdispersion().ratio < 3


@check("r2")
def r2(fit, components):
    shares = fit.r2()
    assert 0 < shares.marginal <= shares.conditional < 1
    assert (shares.marginal < shares.conditional) == bool(fit.ranef())


@check("icc")
def icc(fit, components):
    assert 0 < fit.icc().unadjusted < fit.icc().adjusted < 1


@check("vif")
def vif(fit, components):
    assert all(fit.vif(component=name)["VIF"].between(1 - 1e-9, 1.5).all() for name in components)


@check("quantile_residuals")
def quantile_residuals(fit, components):
    for effects in ("drawn", "modes", "new"):
        result = fit.quantile_residuals(20, effects=effects)
        assert_finite(result.tests)
        assert_finite(result.to_frame())
        assert result.residuals.count() == fit.nobs()


@check("check_laplace")
def check_laplace(fit, components):
    result = fit.check_laplace()
    assert result.errors.abs().max() < 0.1
    assert_allclose(result.to_frame().query("z == 0")["ratio"], 1)


@check("climb_nAGQ")
def climb_nAGQ(fit, components):
    assert fit.climb_nAGQ(tol=0.1).settled


@check("plot")
def residual_plots(fit, components):
    assert_allclose(fit.plot(type="response", as_frame=True)["fitted"], fit.fitted()[fit.weights() > 0])
    assert_finite(fit.plot(by="g", type="response", as_frame=True))


@check()
def scaled_plots(fit, components):
    for kind in ("fitted", "scale_location", "qq", "binned"):
        assert_finite(fit.plot(kind, as_frame=True))


@check("plot_fixef", "plot_ranef", "plot_predictions", "check_model")
def plots(fit, components):
    for name in with_terms(fit, components):
        assert_finite(fit.plot_ranef(component=name, as_frame=True))
    forest = fit.plot_fixef(exponentiate=True, intercept=True, as_frame=True)
    assert_allclose(np.log(forest["estimate"]), parametric(fit))
    curves = fit.plot_predictions("x", by="f", at={"x": [-1, 1]}, as_frame=True)
    assert_finite(curves["fit"])
    has_groups = bool(with_terms(fit, [n for n in components if n != "disp"]))
    needs_place = {term.structure for term in fit.VarCorr().terms} & {"ou", "exp", "mat"}
    assert curves["group"].notna().any() == (has_groups and not needs_place)
    assert_finite(fit.check_model(20, as_frame=True)["predictive"])


@check("plot_smooths")
def smooths(fit, components):
    name = "zi" if "zi~s(z)" in fit.summary().smooths.index else "cond"
    curves = fit.plot_smooths(component=name, as_frame=True)
    assert prefixed(name, curves["smooth"].unique()) == list(fit.summary().smooths.index)
    assert (curves["lower"] < curves["fit"]).all() and (curves["fit"] < curves["upper"]).all()
    assert np.corrcoef(curves["fit"], np.sin(2 * curves["z"]))[0, 1] > 0.5


def kinds(*beginnings):
    return [kind for kind in ALL_KINDS if kind.startswith(beginnings)]


WITH_ZEROS = [kind for kind in ALL_KINDS if "zi" in components_of(kind)]
COUPLED = [kind for kind in ALL_KINDS if len(components_of(kind)) > 1 and kind != "unequal variances"]
DENSITIES = ["t", *kinds("trunc", "nbinom1", "compois", "beta", "ord", "tweedie", "t,", "own")]
LINEAR = [
    kind for kind, (_, family, _) in ALL_KINDS.items() if family is None and kind != "location and scale"
]
PENALIZED, SMOOTH = kinds("penalized", "Wishart"), kinds("smooth", "inflated, smooth")
RELATED = kinds("pedigree", "singular relmat", "inflated, smooth")
NO_MODES = ["MMRM", "MMRM, long series", "smooth alone"]
DISPERSED = [
    *LINEAR,
    "t",
    *kinds("three", "hurdle", "Gamma", "loc", "nb", "com", "beta", "ordb", "tw", "t,", "own"),
]
# For each check, the models that it refuses, by the reason.
REFUSALS = {
    factors: {
        "factorized together": COUPLED,
        "no residual variance": kinds("MMRM"),
        "no factorization": kinds("iterative LMM", "iterative GLMM"),
    },
    leverage: {"no leverages": WITH_ZEROS + DENSITIES},
    overdispersion: {
        "estimates its dispersion": DISPERSED,
        "ordinal": kinds("ordinal"),
        "binary": ["penalized"],
        "known sigma": ["known sigma"],
        "residuals' covariance": kinds("MMRM"),
    },
    **{
        method: {
            "not the inverse link": [*WITH_ZEROS, "truncated", "ordbeta"],
            "variance is infinite": ["t, no variance"],
            "must define response_variance": ["own density"],
            **(
                {
                    "no random term": ["inflated, no random term", "random zeros alone"],
                    "no other random term": NO_MODES,
                }
                if method is icc
                else {}
            ),
        }
        for method in (r2, icc)
    },
    scaled_plots: {
        "variance is infinite": ["t, no variance"],
        "must define response_variance": ["own density"],
    },
    check_laplace: {
        "exact": LINEAR,
        "single scalar": kinds(
            "inflated, by group",
            "inflated, no random",
            "three",
            "location",
            "rr",
            "iterative GLMM",
            "iterative,",
        ),
        "does not split": ["long ar1", "smooth GLMM", "inflated, smooth and related"],
    },
    climb_nAGQ: {
        "exact": LINEAR,
        "no random term": ["inflated, no random term"],
        "nAGQ = 3": [
            "long ar1",
            "rr",
            "smooth GLMM",
            "inflated, smooth and related",
            *kinds("iterative GLMM", "iterative,"),
        ],
    },
    smooths: {"no smooth": [kind for kind in ALL_KINDS if kind not in SMOOTH]},
    prediction_limits: {"no prediction interval": kinds("ordinal")},
    ranova: {"no random term": ["inflated, no random term"]},
    robust: {
        "no robust errors": PENALIZED,
        "finite estimates": ["inflated, at the limit"],
        "not independent": [*RELATED, "exp", "mat", *ITERATIVE_KINDS],
        "shared by all clusters": ["smooth GLMM"],
    },
    proportional_odds: {"ordinal": [kind for kind in ALL_KINDS if not kind.startswith("ordinal")]},
}


@pytest.mark.parametrize("method", CHECKS, ids=lambda method: method.__name__)
@pytest.mark.parametrize("kind", ALL_KINDS)
def test_it_works_or_gives_its_reason(kind, method, tmp_path):
    if kind == "inflated, at the limit":  # where answers that involve zi rightly warn
        warnings.filterwarnings("ignore", "There is no finite estimate")
    arguments = fit_of(kind), components_of(kind), *[tmp_path / "fit"] * (method is copies)
    if reasons := [reason for reason, refused in REFUSALS.get(method, {}).items() if kind in refused]:
        with pytest.raises(mk.MerkitError, match=reasons[-1]):
            method(*arguments)
    else:
        method(*arguments)


def test_the_grid_has_every_public_method():
    public = {name for name in vars(mk.MerMod) if not name.startswith("_")}
    assert public == {name for names in CHECKS.values() for name in names}


@pytest.mark.parametrize("kind", ["three components", "ordinal", "t, no variance", "ou", "MMRM"])
def test_the_overview_is_drawn(kind):
    assert isinstance(fit_of(kind).check_model(20), Figure)
