"""The parametric bootstrap, and the workers that it shares with profiles and allFit."""

import os
import subprocess
import sys

import joblib
import merkit as mk
import numpy as np
import pandas as pd
import pytest
from inference_cases import HERDS
from merkit.inference import parallel
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from rdata import load
from scipy import stats


@pytest.fixture(scope="module")
def herds():
    return mk.glmer(HERDS, load("cbpp"), "binomial")


def test_replicates_follow_the_exact_distributions_of_a_balanced_design():
    fit = mk.lmer("Reaction ~ Days + (1 | Subject)", load("sleepstudy"))
    boot = mk.bootMer(fit, lambda f: {"slope": f.fixef()["Days"], "sigma": f.sigma()}, 300, seed=1)
    slope = stats.norm(boot.t0["slope"], fit.sigma() / np.sqrt(18 * 82.5))
    assert stats.kstest(boot.t["slope"], slope.cdf).pvalue > 0.01
    assert stats.kstest(161 * (boot.t["sigma"] / fit.sigma()) ** 2, stats.chi2(161).cdf).pvalue > 0.01


def test_the_three_intervals_follow_their_definitions(herds):
    boot = mk.bootMer(herds, mk.MerMod.fixef, 39, seed=2)
    t, t0 = np.sort(boot.t, axis=0), boot.t0.to_numpy()
    assert list(boot.confint().index) == list(herds.fixef().index)
    assert_allclose(boot.confint().T, t[[0, 38]])
    assert_allclose(boot.confint(0.9, "basic").T, 2 * t0 - t[[37, 1]])
    margin = 1.959964 * np.outer([-1, 1], t.std(axis=0, ddof=1))
    assert_allclose(boot.confint(type="normal").T, 2 * t0 - t.mean(axis=0) + margin, rtol=1e-6)
    assert_frame_equal(herds.confint("boot", nsim=39, seed=2, parm="beta_"), boot.confint())
    assert_frame_equal(herds.confint("boot", nsim=39, seed=2, FUN=mk.MerMod.fixef), boot.confint())


def test_prior_weights_do_not_change_the_trials():
    data = load("cbpp")
    fit = mk.glmer(HERDS, data, "binomial", weights=np.full(56, 2.0))
    boot = mk.bootMer(fit, lambda f: np.r_[f.getME("y") * data["size"], f.weights()], 3, seed=1).t.to_numpy()
    assert_allclose(boot[:, :56], np.rint(boot[:, :56]), atol=1e-9)
    assert (boot[:, 56:] == 2 * data["size"].to_numpy()).all()


def test_holding_the_modes_removes_the_groups_variation():
    fit = mk.lmer("Reaction ~ Days + (1 | Subject)", load("sleepstudy"))
    means = mk.bootMer(fit, lambda f: f.getME("y").mean(), 60, seed=1, re_form=None).t
    assert means.std().item() == pytest.approx(fit.sigma() / np.sqrt(180), rel=0.3)


def test_failures_are_counted_and_reported(herds):
    def intercept(fit):
        return fit.fixef().iloc[0]

    def fussy(fit):
        if intercept(fit) > intercept(herds):
            raise ArithmeticError("too high")
        return fit.logLik()

    expected = (mk.bootMer(herds, intercept, 20, seed=3).t[0] > intercept(herds)).to_numpy()
    with pytest.warns(mk.ConvergenceWarning, match=f"{expected.sum()} of 20 .*too high"):
        boot = mk.bootMer(herds, fussy, 20, seed=3)
    assert list(boot.failures.index) == list(np.flatnonzero(expected))
    assert boot.t[0].isna().tolist() == expected.tolist()
    assert f"{boot.n_failed} failed" in repr(boot)
    assert np.isfinite(boot.confint()).all(axis=None)
    with pytest.raises(mk.FitError, match="Every bootstrap replicate failed"):
        mk.bootMer(herds, lambda fit: 1 / (fit is herds), 3)


def test_a_constant_draw_is_a_failed_refit():
    data = {"g": np.repeat(np.arange(5), 4), "y": np.arange(20) == 3}
    with pytest.warns(mk.SingularFitWarning):
        fit = mk.glmer("y ~ 1 + (1 | g)", data, "binomial")
    with pytest.warns(mk.ConvergenceWarning, match="constant"):
        mk.bootMer(fit, mk.MerMod.fixef, 20, seed=1)


@pytest.mark.parametrize("na_action", ["omit", "exclude"])
def test_missing_rows_give_what_dropping_them_gives(na_action):
    data = load("cbpp")
    data.loc[[2, 17, 40], "incidence"], data.loc[(data.herd == "8").to_numpy(), "period"] = np.nan, np.nan
    gappy = mk.glmer(HERDS, data, "binomial", na_action=na_action)
    whole = mk.glmer(HERDS, data.dropna().reset_index(drop=True), "binomial")
    assert_frame_equal(*(fit.confint("boot", nsim=10, seed=1) for fit in (gappy, whole)))
    assert_frame_equal(*(fit.profile().to_frame() for fit in (gappy, whole)))


def everything(fit, n_jobs):
    boot = mk.bootMer(fit, lambda f: np.r_[os.getpid(), f.fixef()], 12, seed=5, n_jobs=n_jobs).t
    tables = [boot.iloc[:, 1:], fit.confint(n_jobs=n_jobs), mk.allFit(fit, n_jobs=n_jobs).summary().sdcor]
    return set(boot[0]), pd.concat(tables)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_the_workers_do_not_change_the_result(herds, backend):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        processes, results = everything(herds, None)
    assert (processes == {os.getpid()}) == (backend == "threading")
    assert_frame_equal(results, everything(herds, None)[1], check_exact=True)


def test_a_dask_cluster_gives_the_same_result(herds):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        workers = set(client.run(os.getpid).values())
        processes, results = everything(herds, None)
    assert len(workers) == 2
    assert processes <= workers
    assert_frame_equal(results, everything(herds, None)[1], check_exact=True)


def test_workers_use_one_thread_each(herds):
    boot = mk.bootMer(herds, lambda f: f._record.problem.control.threads or 0, 4, n_jobs=2)
    assert (boot.t == 1).all(axis=None)
    assert (
        mk.allFit(herds, ["quasi_newton"], n_jobs=2)["quasi_newton"]._record.problem.control.threads is None
    )


def test_progress_is_shown_on_long_runs_alone(herds, capsys, monkeypatch):
    for quiet_seconds, progress, is_shown in [
        (1e9, None, False),
        (0, None, True),
        (0, False, False),
        (1e9, True, True),
    ]:
        monkeypatch.setattr(parallel, "QUIET_SECONDS", quiet_seconds)
        mk.bootMer(herds, mk.MerMod.logLik, 3, progress=progress)
        assert ("3/3" in capsys.readouterr().err) == is_shown


def test_importing_merkit_leaves_the_heavy_packages_alone():
    code = "import sys, merkit; print([name for name in ('scipy', 'joblib', 'tqdm') if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fit": "herds"}, "needs a fit"),
        ({"FUN": "fixef"}, "FUN must be a function"),
        ({"FUN": lambda fit: None}, "must return numbers"),
        ({"FUN": mk.MerMod.summary}, "must return numbers"),
        ({"nsim": 0}, "nsim"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_refused(herds, arguments, message):
    with pytest.raises(mk.DataError, match=message):
        mk.bootMer(**{"fit": herds, "FUN": mk.MerMod.fixef, **arguments})
