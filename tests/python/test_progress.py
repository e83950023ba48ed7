"""What a search writes to stderr. The clock is a stand-in, so nothing here is timed."""

import io
import itertools
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import merkit as mk
import numpy as np
import pytest
from fit_kinds import CROSSED_DATA, WIDER_DATA
from merkit.stages import progress, slow_fits

CROSSED = "clicks ~ x + (1 | user) + (1 | item)"


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Cell(io.StringIO):
    __module__ = "ipykernel.iostream"


def set_clock(monkeypatch, step):
    """Let so many seconds pass between any two readings."""
    monkeypatch.setattr(progress, "monotonic", itertools.count(0, step).__next__)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 3600)


def fit(formula=CROSSED, verbose=0, **settings):
    return mk.glmer(formula, CROSSED_DATA, "poisson", control=mk.glmerControl(**settings), verbose=verbose)


def test_a_quick_fit_is_silent_unless_asked(monkeypatch, capsys):
    set_clock(monkeypatch, 0)
    quiet = fit()
    assert capsys.readouterr() == ("", "")
    assert fit(progress=True).logLik() == quiet.logLik()
    out, err = capsys.readouterr()
    assert not out and err.startswith("merkit: 0:00, step 1, criterion ")


@pytest.mark.parametrize("optimizer", ["quasi_newton", "Nelder_Mead"])
def test_a_log_gets_sparse_lines(optimizer, monkeypatch, capsys):
    set_clock(monkeypatch, 1)
    fit(optimizer=optimizer)
    text = capsys.readouterr().err
    *lines, last = text.splitlines()
    assert "\r" not in text and lines[0].startswith("merkit: 0:03, step 3,")
    assert "search ended" in last and len(lines) < int(last.split()[-1]) / 3


@pytest.mark.parametrize("stream", [Terminal, Cell])
def test_a_terminal_or_a_cell_gets_one_line(stream, monkeypatch):
    set_clock(monkeypatch, 2)
    monkeypatch.setattr(sys, "stderr", stream())
    result = fit()
    text = sys.stderr.getvalue()
    *_, before, last = text.split("\r")
    assert text.count("\n") == 1 and text.count("\r") > 3 and last.endswith("\n")
    assert len(last) > len(before.rstrip())  # it covers the line before
    assert float(before.split()[-1]) == pytest.approx(-2 * result.logLik(), abs=0.02)


def test_the_clock_runs_between_steps(monkeypatch):
    written = threading.Event()

    class Watched(io.StringIO):
        def flush(self):
            written.set()

    def idle(fn, par):
        raise InterruptedError(written.wait(60))

    monkeypatch.setattr(sys, "stderr", Watched())
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.01)
    with pytest.raises(InterruptedError, match="True"):
        fit(optimizer=idle, progress=True)
    assert "starting" in sys.stderr.getvalue()


def test_an_interrupted_search_ends_its_line(monkeypatch):
    def interrupted(fn, par):
        fn(par)
        raise KeyboardInterrupt

    monkeypatch.setattr(sys, "stderr", Terminal())
    with pytest.raises(KeyboardInterrupt):
        fit(optimizer=interrupted, progress=True)
    assert "stopped at step 1" in sys.stderr.getvalue() and sys.stderr.getvalue().endswith("\n")


def test_it_can_be_turned_off_and_stays_off(monkeypatch, capsys, tmp_path):
    set_clock(monkeypatch, 5)
    monkeypatch.setattr(slow_fits, "_FLOPS_PER_SECOND", 1.0)
    fit(progress=False).save(tmp_path / "fit")
    mk.load(tmp_path / "fit").update(". ~ . - x").refit()
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_the_fits_within_a_job_are_silent(n_jobs, capsys):
    model = fit(progress=True)
    capsys.readouterr()
    mk.bootMer(model, mk.MerMod.fixef, 2, seed=1, n_jobs=n_jobs, progress=False)
    model.drop1(n_jobs=n_jobs, progress=False)
    assert capsys.readouterr().err == ""
    model.refit()
    assert "search ended" in capsys.readouterr().err


def test_a_users_own_workers_are_silent(monkeypatch, capsys):
    set_clock(monkeypatch, 5)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(fit).result().converged
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("is_missing", [False, True])
def test_a_fit_survives_without_stderr(is_missing, monkeypatch):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr(sys, "stderr", None if is_missing else closed)
    assert fit(progress=True).converged


def test_a_slow_exact_fit_says_so_before_its_search(monkeypatch, capsys):
    def look(fn, par):
        raise InterruptedError(capsys.readouterr().err)

    set_clock(monkeypatch, 0)
    monkeypatch.setattr(slow_fits, "_FLOPS_PER_SECOND", 1e5)
    # A dense factor of 105 effects takes 105**3 / 3 operations, and a fit 75 times that.
    with pytest.raises(InterruptedError, match=r"about 5 minutes.*glmerControl\(solver='iterative'\)"):
        fit(optimizer=look, threads=1)
    assert not fit().optinfo.probes and capsys.readouterr().err.count("may take") == 1
    fit(solver="iterative")
    assert capsys.readouterr().err == ""


def test_the_notice_offers_no_solver_that_would_refuse(monkeypatch, capsys):
    monkeypatch.setattr(slow_fits, "_FLOPS_PER_SECOND", 1.0)
    mk.lmer("spatial ~ x + exp(east + north | 1)", WIDER_DATA, control=mk.lmerControl(progress=True))
    text = capsys.readouterr().err
    assert "may take" in text and "iterative" not in text


def test_huge_crossed_factors_are_named_before_their_analysis(capsys):
    row = np.arange(44_000)
    data = {"y": np.sin(row), "a": row // 2, "outer": row // 4, "b": (row + 1) // 4}
    for other, settings in [
        ("outer", {}),
        ("b", {"progress": False}),
        ("b", {"solver": "iterative"}),
        ("b", {}),
    ]:
        assert capsys.readouterr().err == ""
        mk.mkLmerDevfun(mk.lFormula(f"y ~ (1 | a) + (1 | {other})", data), control=mk.lmerControl(**settings))
    text = capsys.readouterr().err
    assert "a and b are crossed, with 22,000 and 11,001 levels" in text and "solver='iterative'" in text
