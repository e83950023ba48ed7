"""The arguments ziformula and dispformula, through fitting, the stages, update and refit."""

import pickle
from functools import cache

import merkit as mk
import numpy as np
import pytest
from component_data import DATA
from scipy import optimize, special, stats

COUNT = "count ~ x + (1 | g)"


@cache
def inflated():
    return mk.glmer(COUNT, DATA, "poisson", ziformula="~ z + (1 | g)")


@cache
def unequal():
    return mk.lmer("y ~ x + (1 | g)", DATA, dispformula="~ z")


def test_a_hurdle_model_is_two_models():
    hurdle = mk.glmer("cost ~ x + (1 | g)", DATA, mk.Gamma("log"), ziformula="~ z + (1 | g)")
    zeros = mk.glmer("I(cost == 0) ~ z + (1 | g)", DATA, "binomial")
    rest = mk.glmer("cost ~ x + (1 | g)", DATA, mk.Gamma("log"), subset="cost > 0")
    assert hurdle.logLik() == pytest.approx(zeros.logLik() + rest.logLik(), abs=1e-5)
    for component, alone in (("zi", zeros._record), ("cond", rest._record)):
        part = pickle.loads(pickle.dumps(hurdle._record.part(component)))
        assert part.estimates.beta == pytest.approx(alone.estimates.beta, abs=1e-3)
        assert part.estimates.vcov == pytest.approx(alone.estimates.vcov, rel=1e-2, abs=1e-6)
        assert part.covariances[0] == pytest.approx(alone.covariances[0], rel=2e-3)
        assert part.b == pytest.approx(alone.b, abs=2e-3)
    assert list(hurdle._record.labelled.index) == [
        *("sd_(Intercept)|g", "zi~sd_(Intercept)|g", "sigma"),
        *("(Intercept)", "x", "zi~(Intercept)", "zi~z"),
    ]


def test_a_random_term_in_ziformula_alone_suffices():
    fit = mk.glmer("cost ~ x", DATA, mk.Gamma("log"), ziformula="~ z + (1 | g)", nAGQ=7)
    zeros = mk.glmer("I(cost == 0) ~ z + (1 | g)", DATA, "binomial", nAGQ=7)
    rest = mk.glm("cost ~ x", DATA, mk.Gamma("log"), subset="cost > 0")
    assert fit.logLik() == pytest.approx(zeros.logLik() + rest.logLik(), abs=1e-5)


def test_glm_with_offsets_in_both_formulas():
    def loss(par):
        zero, mu = special.expit(par[1] + DATA["z"]), np.exp(par[0] + DATA["x"] / 2)
        return -np.log(zero * (DATA["count"] == 0) + (1 - zero) * stats.poisson.pmf(DATA["count"], mu)).sum()

    fit = mk.glm("count ~ 1", DATA, "poisson", offset="x / 2", ziformula="~ offset(z)")
    assert fit.logLik() == pytest.approx(-optimize.minimize(loss, [1, 0]).fun, abs=1e-5)


@pytest.mark.parametrize("REML", [False, True])
def test_a_mean_and_a_variance_for_each_level(REML):
    fit = mk.glm("y ~ 0 + f", DATA, dispformula="~ 0 + f", REML=REML)._record
    groups = DATA.groupby("f")["y"]
    sds = groups.std(ddof=int(REML)).to_numpy()
    assert np.exp(fit.part("disp").estimates.beta) == pytest.approx(sds, rel=1e-4)
    assert fit.estimates.vcov == pytest.approx(np.diag(sds**2 / groups.size()), rel=1e-3, abs=1e-12)


def test_an_offset_in_dispformula_is_a_weight():
    weighted = mk.lmer("y ~ x + (1 | g)", DATA, weights="exp(-2 * z)")
    fit = mk.lmer("y ~ x + (1 | g)", DATA, dispformula="~ offset(z)")
    assert fit.logLik() == pytest.approx(weighted.logLik(), abs=1e-5)
    assert fit._record.estimates.vcov == pytest.approx(weighted.vcov().to_numpy(), rel=1e-3)


def test_formulas_that_mean_the_plain_model():
    fit = mk.glmer("wide ~ x + (1 | g)", DATA, "nbinom2", ziformula="~0", dispformula="~ 1")
    plain = mk.glmer_nb("wide ~ x + (1 | g)", DATA)
    assert fit._record.problem.is_plain and fit.logLik() == plain.logLik()
    assert (fit._record.shown_sigma, plain._record.shown_sigma) == (plain.family.theta, 1)


def test_a_dot_repeats_the_terms_but_not_the_offset():
    parsed = mk.glFormula("count ~ x + offset(z) + (1 | g)", DATA, "poisson", ziformula="~ . + f")
    (zi,) = parsed._further
    assert (zi.x_names, zi.offset, len(zi.random.terms)) == (("(Intercept)", "x", "fb", "fc"), None, 1)


def test_a_value_missing_in_any_formula_drops_the_row_from_all():
    holed = DATA.assign(z=DATA["z"].where(DATA["f"] != "c"))
    fit = mk.glmer("count ~ f + (1 | g)", holed, "poisson", ziformula="~ z", na_action="exclude")
    complete = mk.glmer("count ~ f + (1 | g)", holed.dropna(), "poisson", ziformula="~ z")
    assert fit.logLik() == pytest.approx(complete.logLik())
    assert list(fit.fixef().index) == ["(Intercept)", "fb"]
    assert fit.residuals().isna().equals(holed["z"].isna())


def test_contrasts_reach_every_formula():
    parsed = mk.glFormula(COUNT, DATA, "poisson", ziformula="~ f", contrasts={"f": "sum"})
    assert parsed._further[0].x_names == ("(Intercept)", "f1", "f2")


def test_update_keeps_changes_and_removes_components():
    fit = inflated()
    assert fit.update(". ~ . + f")._record.problem.further[0].formula == "~z + (1 | g)"
    assert fit.update(ziformula="~ 1").npar() == 4
    for none in (None, "~0"):
        assert fit.update(ziformula=none).logLik() == mk.glmer(COUNT, DATA, "poisson").logLik()
    assert unequal().update(dispformula=None).logLik() == mk.lmer("y ~ x + (1 | g)", DATA).logLik()


def test_random_effects_in_dispformula_make_a_generalized_model():
    with pytest.raises(mk.DataError, match="Pass REML=False"):
        unequal().update(dispformula="~ (1 | g)")
    fit = unequal().update(dispformula="~ (1 | g)", REML=False)
    same = mk.glmer("y ~ x + (1 | g)", DATA, "gaussian", dispformula="~ (1 | g)")
    assert not fit._record.is_lmm and fit.logLik() == pytest.approx(same.logLik())
    assert fit.update(dispformula="~ z")._record.is_lmm


@pytest.mark.parametrize(("fit", "column"), [(inflated, "count"), (unequal, "y")])
def test_refit_equals_a_new_fit(fit, column):
    other = DATA.assign(**{column: np.roll(DATA[column], 24)})
    assert fit().refit(other[column]).logLik() == pytest.approx(fit().update(data=other).logLik(), abs=1e-4)


def test_starts_by_name_and_from_other_fits():
    fit, seen = inflated(), []

    def record(fn, par, jac, bounds):
        seen.append(par.tolist())
        return optimize.minimize(fn, par, jac=jac, bounds=bounds)

    start = {"sd": 0.5, "fixef": [1, 0.4], "zi": {"sd": {"g": 0.9}, "fixef": {"z": 0.7, "(Intercept)": -1}}}
    found = fit.update(start=start, control=mk.glmerControl(record))
    assert seen == [[0.5, 0.9, 1, 0.4, -1, 0.7]]
    assert found.logLik() == pytest.approx(fit.logLik(), abs=1e-4)
    for other in (fit.update(ziformula=None), fit.update(ziformula="~ f"), [0.5, 0.9]):
        assert fit.update(start=other).logLik() == pytest.approx(fit.logLik(), abs=1e-4)
    plain = unequal().update(dispformula=None)
    assert unequal().update(start=plain).logLik() == pytest.approx(unequal().logLik(), abs=1e-4)
    assert plain.update(start=unequal()).logLik() == pytest.approx(plain.logLik(), abs=1e-4)
    with pytest.raises(mk.DataError, match=r"a key of start\['zi'\]"):
        fit.update(start={"zi": {"sigma": 1}})


@pytest.mark.parametrize("optimizer", ["bobyqa", "L-BFGS-B"])
@pytest.mark.parametrize("fit", [inflated, unequal])
def test_other_optimizers(fit, optimizer):
    found = fit().update(control=mk.glmerControl(optimizer))
    assert found.converged and found.logLik() == pytest.approx(fit().logLik(), abs=1e-4)


def test_the_stages():
    parsed = mk.glFormula(COUNT, DATA, "poisson", ziformula="~ z + (1 | g)")
    profiled = mk.mkGlmerDevfun(parsed)
    rough = mk.optimizeGlmer(profiled)
    with pytest.raises(mk.DataError, match="updateGlmerDevfun"):
        mk.mkMerMod(profiled, rough)
    devfun = mk.updateGlmerDevfun(profiled)
    assert devfun.names == ["g.(Intercept)", "zi~g.(Intercept)", "(Intercept)", "x", "zi~(Intercept)", "zi~z"]
    fit = mk.mkMerMod(devfun, mk.optimizeGlmer(devfun, start=rough))
    assert fit.logLik() == pytest.approx(inflated().logLik(), abs=1e-5)
    parsed.reTrms.Zt = 2 * parsed.reTrms.Zt
    with pytest.raises(mk.DataError, match="hand-made"):
        mk.mkGlmerDevfun(parsed)
    devfun = mk.mkLmerDevfun(mk.lFormula("y ~ x + (1 | g)", DATA, dispformula="~ z"))
    assert mk.mkMerMod(devfun, mk.optimizeLmer(devfun)).logLik() == pytest.approx(unequal().logLik())


def test_residuals_are_about_the_whole_mean():
    fit = inflated()
    mu, zero = np.exp(fit._record.etas["cond"]), special.expit(fit._record.etas["zi"])
    raw = DATA["count"].to_numpy() - (1 - zero) * mu
    assert fit.residuals().to_numpy() == pytest.approx(raw)
    assert fit.residuals("pearson").to_numpy() == pytest.approx(
        raw / np.sqrt((1 - zero) * mu * (1 + zero * mu))
    )
    with pytest.raises(mk.FitError, match="ziformula has no deviance residuals"):
        fit.residuals("deviance")


def test_deviance_residuals_use_each_row_s_dispersion():
    fit = mk.glmer_nb("wide ~ x + (1 | g)", DATA, dispformula="~ z")
    y, (mu, theta) = DATA["wide"].to_numpy(), np.exp(list(fit._record.etas.values()))
    half = special.xlogy(y, y / mu) - (y + theta) * np.log((y + theta) / (mu + theta))
    assert fit.residuals("deviance").to_numpy() == pytest.approx(
        np.sign(y - mu) * np.sqrt(2 * half), abs=1e-6
    )


def test_a_component_that_the_model_lacks():
    with pytest.raises(mk.FitError, match="no dispformula"):
        inflated()._record.part("disp")


EDGES = DATA.assign(
    closed=DATA["share"].where(DATA.index != 7, 1.0),
    open=DATA["share"].where(DATA.index != 7, 0.0),
    gap=DATA["count"] * (DATA["f"] != "b"),
)
REFUSED = [
    ("count", "poisson", {"dispformula": "~ z"}, "Poisson family has no dispersion.*nbinom2"),
    ("count", mk.nbinom2(2), {"dispformula": "~ z"}, "theta is held at 2"),
    ("y", "gaussian", {"dispformula": "~ 0"}, "leaves no residual"),
    ("y", "gaussian", {"ziformula": "~ 1"}, "does not apply to the gaussian"),
    ("rating", "cumulative", {"ziformula": "~ 1"}, "does not apply to the cumulative"),
    ("count", "poisson", {"ziformula": "count ~ z"}, "no left side"),
    ("count", "poisson", {"ziformula": "~ count"}, "cannot be a predictor in ziformula"),
    ("count", "poisson", {"ziformula": True}, "ziformula is a string"),
    ("count", "poisson", {"ziformula": "~ 1", "nAGQ": 0}, "Use nAGQ=1"),
    ("count", "nbinom1", {"control": mk.glmerControl(curvature="expected")}, "observed curvature"),
    ("I(count + 1)", "poisson", {"ziformula": "~ 1"}, "never 0.*truncated_poisson"),
    ("count", "truncated_poisson", {}, r"is 0 in row \d+.*ziformula='~1'"),
    ("cost", "Gamma", {}, r"is 0 in row \d+.*ziformula='~1'"),
    ("cost", "compois", {}, r"in row \d+.*whole number.*tweedie"),
    ("closed", "beta_family", {"ziformula": "~ 1"}, "is 1 in row 7.*ordbeta"),
    ("open", "beta_family", {}, "is 0 in row 7.*ordbeta.*ziformula"),
    ("share", "ordbeta", {}, "never 0 or 1.*beta_family"),
    ("share", "binomial", {}, "beta_family"),
    ("I(hits > 5)", "betabinomial", {}, "one trial in each row"),
    ("heavy", "tweedie", {}, r"in row \d+.*0 or more"),
    ("gap", "truncated_poisson", {"ziformula": "~ f"}, "say nothing of 'fb'"),
    ("share", "beta", {}, "'beta_family'"),
]


@pytest.mark.parametrize(("response", "family", "options", "message"), REFUSED, ids=[r[3] for r in REFUSED])
def test_refusals(response, family, options, message):
    with pytest.raises((mk.DataError, mk.FormulaError), match=message):
        mk.glmer(f"{response} ~ f + (1 | g)", EDGES, family, **options)


class Student(mk.Family):
    has_dispersion, response_kind = True, "real"
    extra_parameters = {"df": (5, 1, 100)}  # noqa: RUF012

    def log_density(self, y, mu, weights, dispersion, df):
        constant = (
            special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - np.log(np.pi * df * dispersion) / 2
        )
        return weights * (constant - (df + 1) / 2 * np.log1p((y - mu) ** 2 / (df * dispersion)))


@pytest.mark.parametrize("dispformula", [None, "~ z"])
def test_a_user_s_family_with_its_own_parameters(dispformula):
    own, builtin = (
        mk.glmer("heavy ~ x + (1 | g)", DATA, family, dispformula=dispformula)
        for family in (Student, "t_family")
    )
    assert own.converged and own.logLik() == pytest.approx(builtin.logLik(), abs=1e-4)
    assert own._record.labelled.to_dict() == pytest.approx(
        builtin._record.labelled.to_dict(), rel=5e-3, abs=1e-4
    )
    with pytest.raises(mk.FitError, match="must define response_variance"):
        own.residuals("pearson")


@pytest.mark.parametrize("declared", [{"df": (1, 1, 9)}, {"df": 5}, {"sigma": (5, 1, 9)}, [("df", 5, 1, 9)]])
def test_faulty_extra_parameters(declared):
    with pytest.raises(mk.DataError, match=r"Faulty\.extra_parameters"):
        mk.glmer("heavy ~ x + (1 | g)", DATA, type("Faulty", (Student,), {"extra_parameters": declared}))
