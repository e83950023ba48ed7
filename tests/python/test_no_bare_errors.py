"""Whatever is given to whichever argument, a public call works or raises one of merkit's own errors."""

import inspect
import warnings

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from fit_kinds import DATA, fit_of

JUNK = [
    None,
    "nonsense",
    -1,
    0.5,
    np.nan,
    [],
    [[1], [2, 3]],
    {"x": "a"},
    {1, 2},
    np.ones((2, 2)),
    object(),
    len,
    True,
]
MODEL = {"formula": "count ~ x + (1 | g)", "data": DATA}
NEEDED = {
    "specs": "f",
    "var": "x",
    "x": "x",
    "name": "X",
    "equations": "x = 0",
    "nsim": 20,
    "FUN": lambda fit: fit.logLik(),
    "family": "poisson",
    "newparams": {"fixef": [0, 1], "theta": [1]},
    "k": 3,
}


def public_calls():
    fit = fit_of("dropped column").update(". ~ x + f + (1 | g)")
    for name, _ in inspect.getmembers(mk.MerMod, inspect.isfunction):
        if not name.startswith("_") and name != "save":
            given = (
                {"groups": "h"}
                if name == "influence"
                else {"parm": "x"}
                if name in ("profile", "confint")
                else {}
            )
            yield name, getattr(fit, name), given
    for function in (mk.glmer, mk.lmer, mk.glFormula, mk.simulate):
        yield function.__name__ + "()", function, MODEL
    yield "glm()", mk.glm, MODEL | {"formula": "count ~ x"}
    for function in (mk.glmerControl, mk.GHrule, mk.binomial, mk.negative_binomial):
        yield function.__name__ + "()", function, {}
    yield "bootMer()", mk.bootMer, {"fit": fit, "nsim": 2}
    yield "allFit()", mk.allFit, {"fit": fit, "optimizers": "quasi_newton"}
    yield "model_table()", mk.model_table, {"fits": [fit]}
    yield "pool()", mk.pool, {"fits": [fit, fit]}
    yield "power()", mk.power, {"model": fit, "coef": "x", "nsim": 2}
    yield "load()", mk.datasets.load, {"name": "cbpp"}
    for method in (fit.emmeans("f").contrast, fit.emmeans("f").pairs, fit.VarCorr().to_string):
        yield method.__name__, method, {}


with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    CALLS = list(public_calls())


@pytest.mark.filterwarnings("ignore::merkit.MerkitWarning")
@pytest.mark.parametrize(("function", "given"), [pytest.param(*call[1:], id=call[0]) for call in CALLS])
def test_junk_gets_an_error_of_ours(function, given):
    parameters = inspect.signature(function).parameters
    valid = {name: NEEDED[name] for name, p in parameters.items() if name in NEEDED and p.default is p.empty}
    valid |= {"as_frame": True} if "as_frame" in parameters else {}
    valid |= ({"nsim": 20} if "nsim" in parameters else {}) | given
    named = [
        name
        for name, p in parameters.items()
        if p.kind != p.VAR_KEYWORD and name not in ("as_frame", "n_jobs")
    ]
    bare = []
    for name in [*named, "unheard_of"]:
        for junk in [*JUNK, (value for value in range(3))]:
            try:
                function(**valid | {name: junk})
                assert name != "unheard_of"
            except mk.MerkitError:
                pass
            except Exception as error:
                if junk is not len or name != "FUN":  # then it is the user's own function that fails
                    bare.append(f"{name}={junk!r:.20}: {error!r:.100}")
    assert not bare, "\n".join(bare)


def test_a_link_that_returns_a_scalar_and_a_builtin_optimizer_are_named():
    class Flat(mk.Link):
        def linkfun(self, mu):
            return 0.0

        def linkinv(self, eta):
            return 0.5

    with pytest.raises(mk.DataError, match=r"Flat\.linkfun must return an array"):
        mk.glmer(**MODEL, family=mk.poisson(Flat))
    for optimizer in (min, len):
        with pytest.raises(mk.DataError, match=r"cannot be called as optimizer\(fn, par\)"):
            mk.glmer(**MODEL, family="poisson", control=mk.glmerControl(optimizer))


def test_other_packages_names_get_a_pointer():
    for name, ours in (("params", "fixef"), ("bse", "Std. Error"), ("conf_int", "confint")):
        with pytest.raises(AttributeError, match=ours):
            getattr(fit_of("REML"), name)
    foreign = type("NegativeBinomial", (), {"__module__": "statsmodels.genmod.families.family"})
    for family in (foreign, foreign(), "negbin"):
        with pytest.raises(mk.DataError, match="'negative_binomial'"):
            mk.glmer(**MODEL, family=family)
    with pytest.raises(mk.DataError, match="go in the formula"):
        mk.lmer(**MODEL, groups="g")


def test_options_may_be_in_any_letter_case():
    fit = mk.glmer(**MODEL, family="POISSON", control=mk.glmerControl("nelder_mead", curvature="Observed"))
    assert fit.optinfo.optimizer == "Nelder_Mead"
    pd.testing.assert_frame_equal(fit.confint("wald"), fit.confint("Wald"))
    pd.testing.assert_series_equal(fit.predict(type="Response"), fit.fitted())
    pd.testing.assert_frame_equal(fit.anova("ii"), fit.anova(2))
    pd.testing.assert_frame_equal(
        fit.plot("QQ", type="Pearson", as_frame=True), fit.plot("qq", as_frame=True)
    )
    assert "Kenward-Roger" in str(fit_of("REML").summary("kenward-roger"))
