"""Threads, signals, forks and imports."""

import os
import subprocess
import sys
import textwrap
import threading
from pathlib import Path

import merkit as mk
import numpy as np
import pytest

# Large enough for threads, and with a sparse remainder that CHOLMOD factorizes in supernodes.
CROSSED = """
import numpy as np
import merkit as mk

def crossed(n=20_000, levels=1500):
    rng = np.random.default_rng(0)
    a = rng.integers(levels, size=n)
    b = (a + rng.integers(60, size=n)) % (levels - 1)
    effects = rng.normal(0, 0.5, (2, levels))
    return {"a": a, "b": b, "y": rng.poisson(np.exp(effects[0, a] + effects[1, b]))}
"""


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", CROSSED + textwrap.dedent(code)],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.fixture(scope="module")
def data():
    scope = {}
    exec(CROSSED, scope)
    return scope["crossed"]()


@pytest.mark.parametrize("formula", ["y ~ (1 | a)", "y ~ (1 | a) + (1 | b)"])
def test_the_number_of_threads_changes_no_bit(data, formula):
    one, three = (
        mk.glmer(formula, data, "poisson", control=mk.glmerControl(threads=count)) for count in (1, 3)
    )
    assert one.logLik() == three.logLik()
    assert np.array_equal(one.vcov(), three.vcov()) and np.array_equal(one.getME("u"), three.getME("u"))


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="counts threads through /proc")
@pytest.mark.parametrize(
    ("setting", "argument", "started"), [("1", None, 0), ("3", None, 2), ("3", 1, 0), ("1", 4, 3)]
)
def test_threads_are_as_many_as_asked(setting, argument, started):
    code = f"""
        import os
        mk.glFormula("y ~ (1 | a)", crossed(), "poisson")  # libraries that load now may start their own
        before = len(os.listdir("/proc/self/task"))
        mk.glmer("y ~ (1 | a)", crossed(), "poisson", control=mk.glmerControl(threads={argument}))
        print(len(os.listdir("/proc/self/task")) - before)
    """
    assert run_python(code, OMP_NUM_THREADS=setting) == str(started)


@pytest.mark.skipif(sys.platform != "linux", reason="only there is a fork safe after the BLAS has run")
def test_fitting_works_in_a_forked_child():
    code = """
        import multiprocessing
        def fit(_=None):
            control = mk.glmerControl(threads=2)
            return mk.glmer("y ~ (1 | a) + (1 | b)", crossed(), "poisson", control=control).logLik()
        parent = fit()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.map(fit, [0]) == [parent])
    """
    assert run_python(code) == "True"


def test_ctrl_c_stops_an_evaluation_and_leaves_it_usable():
    # Uninterrupted, this one call would run for several minutes.
    code = """
        import signal, threading
        data = crossed(1_000_000, 20_000)
        data["x"], data["z"] = np.random.default_rng(1).normal(size=(2, len(data["y"])))
        parsed = mk.glFormula("y ~ (x + z | a)", data, mk.poisson("sqrt"))
        laplace = mk.updateGlmerDevfun(mk.mkGlmerDevfun(parsed))
        quadrature, par = mk.updateGlmerDevfun(laplace, 27), [0.01, 0, 0, 0.01, 0, 0.01, 3]
        before = laplace(par)
        threading.Timer(1, signal.raise_signal, [signal.SIGINT]).start()
        try:
            quadrature(par)
        except KeyboardInterrupt:
            print(abs(laplace(par) / before - 1) < 1e-12)
    """
    assert run_python(code) == "True"


def test_other_threads_run_during_an_evaluation(data):
    devfun = mk.updateGlmerDevfun(mk.mkGlmerDevfun(mk.glFormula("y ~ (1 | a) + (1 | b)", data, "poisson")))
    go, order, interval = threading.Event(), [], sys.getswitchinterval()
    other = threading.Thread(target=lambda: go.wait() and order.append("other"))
    other.start()
    sys.setswitchinterval(1000)  # so that the other thread runs only if the core gives way
    try:
        go.set()
        for scale in range(1, 9):
            devfun([0.1 * scale, 0.5, 0])
        order.append("main")
    finally:
        sys.setswitchinterval(interval)
    other.join()
    assert order == ["other", "main"]


def test_heavy_packages_are_not_imported_for_a_plain_fit():
    code = """
        import sys
        str(mk.glmer("y ~ (1 | a)", crossed(), "poisson").summary())
        heavy = {"scipy", "matplotlib", "joblib", "nlopt", "narwhals", "tqdm", "dask"}
        print(sorted(heavy & set(sys.modules)))
    """
    assert run_python(code) == "[]"


def test_everything_but_drawing_works_without_matplotlib():
    code = """
        import sys
        sys.modules["matplotlib"] = None  # importing it now fails
        fit = mk.lmer("Reaction ~ Days + (1 | Subject)", mk.datasets.load("sleepstudy"))
        fit.check_model(as_frame=True), fit.plot_predictions("Days", as_frame=True), fit.emmeans("Days")
        fit.profile("Days").plot(as_frame=True), mk.diagnostics.compare_intervals(fit, "Wald")
        try:
            fit.plot()
        except mk.MerkitError as error:
            print("merkit[plot]" in str(error))
    """
    assert run_python(code) == "True"
