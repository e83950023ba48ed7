"""Reports and diagnostics of models with correlated effects, against dense calculations."""

import tracemalloc
from functools import cache

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from diagnostic_models import close_figures  # noqa: F401
from fit_kinds import KINSHIP, PEDIGREE, WIDER_DATA, fit_of
from merkit.sklearn import MerRegressor
from numpy.testing import assert_allclose
from scipy import linalg, special
from sklearn.base import clone

DATA = WIDER_DATA
SAME = {name: np.equal.outer(*[DATA[name].to_numpy()] * 2) for name in ("site", "subject", "g")}
VISIT = np.arange(len(DATA)) % 4


def apart(*names):
    points = DATA[list(names)].to_numpy(float)
    return np.linalg.norm(points[:, None] - points, axis=2)


def matern(x, nu):
    x = np.maximum(np.sqrt(2 * nu) * x, 1e-9)
    return 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)


def covariance_of_rows(term, group):
    """What a term on the shared data adds to the covariance of the rows."""
    own = term.parameters
    if term.structure == "ar1":
        return own["sd"] ** 2 * own["cor"] ** apart("day") * SAME[group]
    if term.structure == "ou":
        return own["sd"] ** 2 * np.exp(-apart("when") / own["range"]) * SAME[group]
    if term.structure in ("exp", "mat"):
        correlations = matern(own["rate"] * apart("east", "north"), own.get("smoothness", 0.5))
        return own["sd"] ** 2 * correlations * SAME.get(group, 1)
    column = VISIT * (len(term.cov) > 1)
    return term.cov.to_numpy()[np.ix_(column, column)] * SAME[group]


def posterior(fit, Z, G):
    """The mean and covariance of an LMM's effects given the data and beta."""
    w = fit.weights().to_numpy()
    rest = (fit.getME("y") - fit.model_matrix() @ fit.fixef()).to_numpy()[w > 0]
    Z = Z[w > 0]
    gain = np.linalg.solve(Z @ G @ Z.T + np.diag(fit.sigma() ** 2 / w[w > 0]), Z @ G).T
    return gain @ rest, G - gain @ Z @ G


@pytest.mark.parametrize(("kind", "name"), [("ou", "site"), ("exp", "1"), ("mat", "1")])
def test_the_modes_of_points(kind, name):
    fit = fit_of(kind)
    mean, covariance = posterior(fit, np.eye(len(DATA)), covariance_of_rows(fit.VarCorr().terms[0], name))
    modes = fit.ranef(labels="data")
    columns = ["site", "when"] if kind == "ou" else ["east", "north"]
    assert list(modes[name].index.names) == columns
    places = modes[name].index.get_indexer(pd.MultiIndex.from_frame(DATA[columns]))
    assert_allclose(modes[name]["(Intercept)"].iloc[places], mean, atol=1e-6)
    assert_allclose(modes.condVar[name][places, 0, 0], covariance.diagonal(), atol=1e-6)
    assert_allclose(fit.ranef().to_frame()["condsd"].iloc[places] ** 2, covariance.diagonal(), atol=1e-6)
    assert_allclose(fit.coef()[name]["(Intercept)"].iloc[places], fit.fixef().iloc[0] + mean, atol=1e-6)


@pytest.mark.parametrize("other", ["", " + (1 | site)", " + (1 | h)"])
def test_a_series_keeps_a_column_for_each_time(other):
    data = DATA.assign(y=DATA["serial"] + DATA["site"] % 3 + DATA["h"] % 2)
    fit = mk.lmer(f"y ~ x + ar1(0 + factor(day) | site){other}", data)
    names, varcor = [f"factor(day){day}" for day in range(24)], fit.VarCorr()
    G = covariance_of_rows(varcor.terms[0], "site")
    assert list(varcor["site"].columns) == names
    assert_allclose(varcor["site"], G[:24, :24], atol=1e-12)
    assert len(varcor.to_frame()) == 24 * 25 // 2 + 1 + bool(other)
    Z, own = np.eye(len(DATA)), np.arange(24, 48)
    if other:
        Z = np.hstack([Z, pd.get_dummies(DATA[varcor.terms[1].group]).to_numpy(float)])
        G = linalg.block_diag(G, varcor.terms[1].cov.iloc[0, 0] * np.eye(Z.shape[1] - len(G)))
        own = np.r_[own, 241] if "site" in other else own
    mean, covariance = posterior(fit, Z, G)
    modes = fit.ranef()
    assert list(modes["site"].columns[:24]) == list(fit.coef()["site"].columns[:24]) == names
    assert_allclose(modes["site"].iloc[1], mean[own], atol=1e-8)
    assert_allclose(modes.condVar["site"][1], covariance[np.ix_(own, own)], atol=1e-8)
    part = fit.getME("ALL")
    assert (part["p_i"][0], part["l_i"][0], len(part["Ztlist"])) == (24, 10, 24 + bool(other))
    assert_allclose(fit.sigma() ** 2 * (part["Lambda"] @ part["Lambdat"]).toarray(), G, atol=1e-10)
    assert_allclose(next(iter(part["mmList"].values())), pd.get_dummies(DATA["day"]).to_numpy(float))


def test_a_series_is_added_to_the_fixed_effects_of_its_times():
    fit = mk.lmer("serial ~ 0 + factor(day) + ar1(0 + factor(day) | site)", DATA)
    assert_allclose(fit.coef()["site"], fit.ranef()["site"] + fit.fixef())


def test_points_have_their_own_table_beside_an_intercept():
    fit = mk.lmer("I(serial + site / 2) ~ x + (1 | site) + ou(when | site)", DATA)
    assert {name: len(table) for name, table in fit.ranef().items()} == {"site:when": 240, "site": 10}


def test_relatives_with_no_records_have_modes():
    fit, A = fit_of("pedigree"), PEDIGREE.to_frame()
    modes = fit.ranef()
    labels = modes["animal"].index
    A = A.rename(index=str, columns=str).loc[labels, labels].to_numpy()
    owns = np.equal.outer(DATA["animal"].astype(str).to_numpy(), labels.to_numpy())
    assert not owns.any(axis=0).all() and fit.ngrps()["animal"] == 60
    Z = (owns[:, :, None] * np.column_stack([np.ones(len(DATA)), DATA["x"]])[:, None]).reshape(len(DATA), -1)
    G = np.kron(A, fit.VarCorr()["animal"])
    mean, covariance = posterior(fit, Z, G)
    assert_allclose(modes["animal"].to_numpy().ravel(), mean, atol=1e-8)
    blocks = [covariance[i : i + 2, i : i + 2] for i in range(0, len(G), 2)]
    assert_allclose(modes.condVar["animal"], blocks, atol=1e-8)
    assert len(fit.plot_ranef(as_frame=True)) == len(G)
    assert fit.r2().variances["random"] == pytest.approx((Z @ G @ Z.T).diagonal().mean())
    assert f"Related: animal, by a pedigree of {len(A)} levels" in str(fit)


def test_the_table_shows_each_structure():
    own = fit_of("mat").VarCorr().terms[0].parameters
    header, line = fit_of("mat").VarCorr().to_string(8).splitlines()[:2]
    assert header.split()[3:] == ["Range", "Rate", "Smoothness"]
    assert_allclose(np.array(line.split()[3:6], float), [1 / own["rate"], own["rate"], own["smoothness"]])
    found = fit_of("mat").VarCorr().terms[0].correlation_at([0, 1, 2.5])
    assert_allclose(found, matern(own["rate"] * np.array([0, 1, 2.5]), own["smoothness"]))

    banded = fit_of("toep").VarCorr()
    assert f"{banded.terms[0].corr.iloc[1, 3]:.3f} (lag 2)" in str(banded)
    reduced = fit_of("rr").VarCorr()
    loadings = reduced.terms[0].loadings
    assert loadings.shape == (4, 2) and loadings.iloc[0, 1] == 0 and "Loading2" in str(reduced)
    assert_allclose(loadings @ loadings.T, reduced["g"])
    assert_allclose(fit_of("rr").rePCA()["g"].iloc[0, 2:], 0, atol=1e-7)
    with pytest.raises(mk.FitError, match="Only an rr term"):
        _ = banded.terms[0].loadings

    assert "Residual (known)" in " ".join(str(fit_of("known sigma").VarCorr()).split())
    assert "Residual" not in str(fit_of("MMRM").VarCorr()) and fit_of("MMRM").sigma() == 0
    assert "Residual: us(0 + visit | subject)" in str(fit_of("MMRM"))


@cache
def without_residual(kind):
    """A fit whose rows are shuffled, with its residuals' covariance and all of the responses'."""
    formula = {
        "us": "repeated ~ x + us(0 + visit | subject) + (1 | site)",
        "ar1": "drift ~ x + ar1(0 + factor(day) | site)",
        "ou": "drift ~ x + ou(when | site)",
        "exp": "serial ~ x + exp(when | site)",
    }[kind]
    data = DATA.sample(frac=1, random_state=1)
    fit = mk.lmer(formula, data, dispformula="~ 0", weights="attended")
    terms, rows = fit.VarCorr().terms, np.ix_(*[DATA["attended"] > 0] * 2)
    if kind == "exp":  # along one axis it is ou
        own = terms[0].parameters
        R = (own["sd"] ** 2 * np.exp(-own["rate"] * apart("when")) * SAME["site"])[rows]
        return fit, R, R
    parts = [covariance_of_rows(term, term.group)[rows] for term in terms]
    return fit, parts[0], sum(parts)


@pytest.mark.parametrize("kind", ["us", "ar1", "ou", "exp"])
def test_correlated_residuals_and_leverages(kind):
    fit, R, V = without_residual(kind)
    rows = DATA.index[DATA["attended"] > 0]
    e, X = fit.residuals("response")[rows].to_numpy(), fit.model_matrix().loc[rows].to_numpy()
    assert_allclose(fit.residuals("pearson")[rows], e / np.sqrt(R.diagonal()))
    assert_allclose(fit.residuals("normalized")[rows], np.linalg.solve(np.linalg.cholesky(R), e), atol=1e-7)
    assert fit.r2().variances["residual"] == pytest.approx(R.diagonal().mean())

    inverse = np.linalg.inv(V)
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    assert_allclose(fit.hatvalues()[rows], 1 - P.diagonal() / np.linalg.inv(R).diagonal(), atol=1e-7)
    if kind != "us":  # where Cook's distance is about beta alone
        y, kept = e + X @ fit.fixef(), np.arange(len(e)) != 40
        solved = np.linalg.solve(V[np.ix_(kept, kept)], X[kept])
        change = np.linalg.solve(solved.T @ X[kept], solved.T @ y[kept]) - fit.fixef().to_numpy()
        expected = change @ X.T @ inverse @ X @ change / 2
        assert fit.cooks_distance()[rows[40]] == pytest.approx(expected, rel=1e-5)

    bins = fit.plot("binned", as_frame=True)
    lowest = np.argsort(X @ fit.fixef().to_numpy())[: bins["n"][0]]
    assert bins["limit"][0] == pytest.approx(1.96 * np.sqrt(R[np.ix_(lowest, lowest)].mean()))


def test_quantile_residuals_are_decorrelated():
    fit = fit_of("MMRM, long series")
    found = fit.quantile_residuals(2000, effects="modes").residuals
    assert_allclose(found, special.ndtr(fit.residuals("normalized")), atol=0.05)
    drawn = fit.quantile_residuals(200)
    assert abs(drawn.residuals.autocorr()) < 0.15 < 0.5 < fit.residuals().autocorr()
    assert (drawn.tests["p_value"] > 0.05).all()


def test_normalized_residuals_of_other_models():
    fit = fit_of("ou")
    expected = fit.residuals("response") * np.sqrt(fit.weights()) / fit.sigma()
    assert_allclose(fit.residuals("normalized"), expected)
    assert_allclose(fit.residuals("normalized", scaled=True), expected)
    with pytest.raises(mk.FitError, match="Only a linear mixed model"):
        fit_of("rr").residuals("normalized")


@pytest.mark.parametrize("kind", ["mat", "singular relmat", "known sigma"])
def test_leverages(kind):
    fit = fit_of(kind)
    (term,), X = fit.VarCorr().terms, fit.model_matrix().to_numpy()
    R = np.diag(fit.sigma() ** 2 / fit.weights())
    if kind == "singular relmat":
        V = R + term.cov.iloc[0, 0] * KINSHIP.loc[DATA["g"], DATA["g"]].to_numpy()
    else:
        V = R + covariance_of_rows(term, term.group)
    inverse = np.linalg.inv(V)
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    assert_allclose(fit.hatvalues(), 1 - (R @ P).diagonal(), atol=1e-6)
    assert fit.icc().adjusted == pytest.approx(1 - R.trace() / V.trace())


@pytest.mark.parametrize("kind", ["MMRM, long series", "pedigree", "known sigma"])
def test_influence_is_that_of_dropping_the_rows(kind):
    fit = fit_of(kind)
    assert_allclose(
        fit.influence("site").fixef.iloc[2], fit.update(subset=DATA["site"] != 2).fixef(), atol=1e-4
    )


def test_the_null_model_of_r2_has_no_smooth():
    plain = mk.glmer("curved_count ~ x + (1 | g)", DATA, "poisson").r2().variances
    assert fit_of("smooth GLMM").r2().variances["residual"] == pytest.approx(plain["residual"], rel=1e-5)


def test_a_series_of_counts_is_not_noise():
    fit = fit_of("long ar1")
    assert fit.r2().variances["random"] == pytest.approx(fit.VarCorr().terms[0].parameters["sd"] ** 2)


def test_a_smooth_counts_as_fixed():
    fit = fit_of("smooth LMM")
    mean = fit.fitted() - fit.ranef()["g"]["(Intercept)"][DATA["g"]].to_numpy()
    expected = [mean.var(), fit.VarCorr()["g"].iloc[0, 0], fit.sigma() ** 2]
    assert_allclose(fit.r2().variances, expected)
    assert_allclose(fit.quantile_residuals(20).to_frame()["predicted"], mean)
    assert list(fit.ranef()) == list(fit.icc().by_group.index) == list(fit.rePCA()) == ["g"]
    assert list(fit.plot_fixef(as_frame=True)["term"]) == ["x", "fb", "fc"]
    curves = fit.plot_predictions("z", at={"x": 0, "f": "a"}, as_frame=True)
    own = curves[curves["group"] == "g3"]
    assert_allclose(own["fit"], fit.predict({"z": own["z"].to_numpy(), "x": 0, "f": "a", "g": "g3"}))


def test_a_smooth_is_drawn_in_its_bayesian_band():
    fit = fit_of("smooth LMM")
    X, Z, scales = fit.model_matrix().to_numpy(), fit.getME("Z").toarray(), fit.getME("Lambda").diagonal()
    both = np.hstack([X, Z])
    information = both.T @ both + np.diag(np.r_[np.zeros(X.shape[1]), scales**-2])
    own = np.r_[X.shape[1] - 1, X.shape[1] + 20 : both.shape[1]]  # past the 20 groups
    ends = both[np.ix_([DATA["z"].argmin(), DATA["z"].argmax()], own)]
    inverse = np.linalg.inv(information)
    curve = fit.plot_smooths(level=0.9, as_frame=True).iloc[[0, -1]]
    errors = fit.sigma() * np.sqrt((ends @ inverse[np.ix_(own, own)] @ ends.T).diagonal())
    assert_allclose(curve["fit"], ends @ (inverse @ both.T @ DATA["curved"].to_numpy())[own])
    assert_allclose(curve["upper"] - curve["fit"], special.ndtri(0.95) * errors)
    edf = (inverse @ both.T @ both).diagonal()[own].sum()
    assert fit.summary().smooths.loc["s(z)", "edf"] == pytest.approx(edf)
    assert f"s(z) {edf:.2f}" in str(fit.summary()) and "Fx1" not in f"{fit}{fit.summary()}"
    assert mk.model_table(fit).to_frame().set_index("term").loc["edf: s(z)", "estimate"] == pytest.approx(edf)
    (panel,) = fit.plot_smooths(labels={"z": "Depth"}).axes
    assert (panel.get_title("left"), panel.get_xlabel()) == (f"s(Depth), edf {edf:.1f}", "Depth")


def test_smooths_are_chosen_by_name():
    fit = fit_of("smooth alone")
    assert len(fit.plot_smooths().axes) == 3
    assert set(fit.plot_smooths("s(z):fb", as_frame=True)["smooth"]) == {"s(z):fb"}
    with pytest.raises(mk.DataError, match="s\\(z\\):fa"):
        fit.plot_smooths("s(x)")
    with pytest.raises(mk.FitError, match="component='zi'"):
        fit_of("inflated, smooth and related").plot_smooths()


def test_a_surface_and_a_field_are_maps():
    surface = mk.lmer("spatial ~ x + s(east, north, k = 12)", DATA)
    assert list(surface.plot_smooths(as_frame=True))[:4] == ["smooth", "east", "north", "fit"]
    field = fit_of("exp").plot_ranef().axes[0]
    for panel in (surface.plot_smooths().axes[0], field):
        assert (panel.get_xlabel(), panel.get_ylabel()) == ("east", "north")
    modes = fit_of("exp").ranef()["1"]
    assert_allclose(field.collections[0].get_offsets(), modes.index.to_frame())
    assert_allclose(field.collections[0].get_array(), modes["(Intercept)"])


def test_a_series_is_drawn_along_its_time():
    fit = fit_of("long ar1")
    (panel,) = fit.plot_ranef().axes
    assert_allclose(panel.collections[0].get_segments()[3].T, [range(24), fit.ranef()["site"].iloc[3]])
    (panel,) = fit.plot_ranef(term="factor(day)5").axes
    assert_allclose(panel.lines[-1].get_xdata(), np.sort(fit.ranef()["site"]["factor(day)5"]))
    assert fit_of("exp").plot_ranef("caterpillar").axes[0].get_xlabel() == "Conditional mode"


def test_a_long_ar1_keeps_the_shapes_of_a_short_one():
    from matplotlib import pyplot

    fit = fit_of("long ar1")
    modes = fit.ranef()
    assert type(modes.condVar) is dict
    for frame in (fit.plot_ranef(as_frame=True), fit.check_model(20, as_frame=True)["ranef"]):
        assert list(frame["term"]) == list(np.repeat(modes["site"].columns, len(modes["site"])))
        assert_allclose(frame["condval"], np.sort(modes["site"], axis=0).ravel("F"))
    panels = fit.plot_ranef(ax=pyplot.subplots(4, 6)[1]).axes
    assert_allclose(panels[5].lines[-1].get_xdata(), np.sort(modes["site"]["factor(day)5"]))


def test_a_smooth_of_dates_is_drawn_along_dates():
    from matplotlib import dates

    data = DATA.assign(date=pd.Timestamp("2021-03-01") + pd.to_timedelta(DATA["day"], "D"))
    fit = mk.lmer("serial ~ s(date, k = 5)", data)
    ends = [data["date"].min(), data["date"].max()]
    assert list(fit.plot_smooths(as_frame=True)["date"].iloc[[0, -1]]) == ends
    (panel,) = fit.plot_smooths().axes
    assert isinstance(panel.xaxis.get_major_formatter(), dates.ConciseDateFormatter)
    assert_allclose(panel.lines[-1].get_xdata()[[0, -1]], dates.date2num(ends))


def test_whole_times_stay_apart_however_large():
    data = DATA.assign(microsecond=1_700_000_000_000_000 + DATA["day"])
    small, large = (mk.lmer(f"serial ~ x + ou({time} | site)", data) for time in ("day", "microsecond"))
    assert_allclose(large.VarCorr().terms[0].parameters, small.VarCorr().terms[0].parameters, rtol=1e-6)


def test_a_series_with_no_variance_is_not_blamed_on_its_rate():
    noise = np.random.default_rng(0).normal(size=(12, 10))
    data = {"t": np.repeat(np.arange(12), 10), "y": (noise - noise.mean(axis=1, keepdims=True)).ravel()}
    with pytest.warns(mk.SingularFitWarning, match=r"the variance of \(t \| 1\) is zero"):
        mk.lmer("y ~ ou(t | 1)", data, start={"theta": [0.0, 0.0]})


def test_the_groups_curves_follow_a_series():
    fit = fit_of("ou")
    curves = fit.plot_predictions("when", at={"x": 0, "f": "a"}, as_frame=True)
    own = curves[curves["group"] == "3"]
    assert_allclose(own["fit"], fit.predict({"when": own["when"].to_numpy(), "x": 0, "f": "a", "site": 3}))
    assert fit.plot_predictions("x", as_frame=True)["group"].isna().all()


def test_a_long_series_is_reported_without_its_matrix():
    from scipy.signal import lfilter

    rng, n = np.random.default_rng(2), 12_000
    data = {"t": np.arange(n), "y": lfilter([1], [1, -0.8], rng.normal(size=n)) + rng.normal(size=n)}
    fit = mk.lmer("y ~ ar1(0 + factor(t) | 1)", data)
    tracemalloc.start()
    text, table, varcor = str(fit.summary()), fit.tidy(), fit.VarCorr()
    sizes = len(fit.ranef().to_frame()), fit.coef()["1"].shape, fit.rePCA()["1"].shape, "1" in varcor
    fit.getME("ALL"), fit.hatvalues(), fit.r2(), fit.plot_ranef(as_frame=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n / 4 and len(text.splitlines()) < 25
    assert sizes == (n, (1, n + 1), (4, 1), True)
    assert list(table["term"][1:3]) == ["sd__factor(t)0", "cor__factor(t)0.factor(t)1"]
    assert_allclose(varcor.terms[0].correlation_at([1, 3]), table["estimate"][2] ** np.array([1, 3]))
    for ask in (lambda: varcor["1"], lambda: fit.ranef().condVar["1"], lambda: fit.getME("Lambda")):
        with pytest.raises(mk.FitError, match="12,000"):
            ask()


def test_an_estimator_predicts_relatives():
    formula, relmat, is_new = "~ x + (1 | animal)", {"animal": PEDIGREE}, DATA["subject"] >= 50
    model = clone(MerRegressor(formula, relmat=relmat)).fit(DATA[~is_new], DATA["weight"][~is_new])
    fit = mk.lmer(f"weight {formula}", DATA, relmat=relmat, weights=1.0 * ~is_new)
    assert_allclose(model.predict(DATA[is_new]), fit.fitted()[is_new], atol=1e-5)
    known = MerRegressor("~ x + (1 | g)", sigma=1).fit(DATA, DATA["effect"], DATA["precision"])
    assert known.model_.sigma() == 1
    with pytest.raises(mk.DataError, match="sigma is for a linear model"):
        MerRegressor("~ x + (1 | g)", family="poisson", sigma=1).fit(DATA, DATA["count"])
