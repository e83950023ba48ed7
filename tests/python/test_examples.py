"""The manual's scripts run, make every figure that it shows, and reproduce the paper's numbers."""

import re
import runpy
import sys
from pathlib import Path

import merkit as mk
import pandas as pd
import pytest
from diagnostic_models import close_figures  # noqa: F401
from numpy.testing import assert_allclose

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
CBPP2 = ROOT.parent / "shared" / "reference" / "data" / "cbpp2.csv"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a script, check its figures against its tutorial's, and return a reader of its tables."""

    def run_script(name, *arguments):
        monkeypatch.syspath_prepend(DOCS / "examples")
        monkeypatch.setattr(sys, "argv", [name, str(tmp_path), "--dpi", "40", *arguments])
        runpy.run_path(str(DOCS / "examples" / f"{name}.py"), run_name="__main__")
        page = DOCS / "tutorials" / f"{name}.md"
        shown = (
            set(re.findall(r"figures/(\w+\.png)", page.read_text(encoding="utf-8")))
            if page.exists()
            else set()
        )
        assert {path.name for path in tmp_path.glob("*.png")} == shown
        assert all((DOCS / "figures" / figure).exists() for figure in shown)
        return lambda table: pd.read_csv(tmp_path / f"{name}_{table}.csv", index_col=0)

    return run_script


def test_cbpp(run):
    table = run("cbpp", "--nsim", "5")
    assert table("models").loc["herd", "logLik"] == pytest.approx(
        -92.02628, abs=1e-5
    )  # lme4, tolPwrss = 1e-13
    assert_allclose(table("optimizers")["sd_(Intercept)|herd"], 0.6421, atol=3e-4)  # the paper


def test_contraception(run):
    models = run("contraception", "--nsim", "3")("models")
    printed = [
        [7, 0.472, 0],
        [8, 0.467, 1.99],
        [9, 0, 3.06],
        [7, 5.825, 10.71],
        [6, 9.828, 16.71],
        [8, 9.599, 20.25],
    ]
    assert list(models.index) == ["cm6", "cm5", "cm4", "cm3", "cm2", "cm1"]
    assert (abs(models.to_numpy() - printed) <= [0, 0.001, 0.006]).all()


def test_toenail(run):
    assert run("toenail")("nodes").loc[1, "logLik"] == pytest.approx(-627.8089345, abs=1e-4)  # lme4


def test_residual_tests(run):
    assert len(run("residual_tests", "--nsim", "1")("rates")) == 16


def test_the_papers_printed_numbers(run):
    table = run("paper")("numbers")
    gaps = (table["merkit"] - table["paper"]).abs()
    assert gaps.drop("cm.cs").max() < 7e-4
    assert (gaps["cm.cs"] < [5e-4, 5e-4, 5e-3]).all()  # half of the last digit printed


@pytest.mark.skipif(
    not CBPP2.exists(), reason="cbpp2 is not carried; it is read from ../shared beside the repository"
)
class TestCbpp2:
    def test_gm1_is_close_to_the_printed_summary(self, run):
        gm1 = run("paper", "--cbpp2", str(CBPP2))("numbers").loc["gm1"].set_index("quantity")
        errors = gm1.index.str.startswith("SE")
        assert_allclose(gm1["merkit"][errors], gm1["paper"][errors], rtol=0.011)
        assert_allclose(gm1["merkit"][~errors], gm1["paper"][~errors], atol=5e-4, rtol=3e-4)

    def test_gm1_to_gm3(self):
        # From lme4 2.1-0 with tolPwrss = 1e-14.
        data = pd.read_csv(CBPP2, dtype={"period": str})
        data["treatment"] = pd.Categorical(data["treatment"], ["Partial/null", "Complete", "Unknown"])
        gm1 = mk.glmer(
            "incidence/size ~ period + treatment + avg_size + (1 | herd)", data, "binomial", weights="size"
        )
        with pytest.warns(mk.SingularFitWarning, match="herd"):
            gm2 = gm1.update(". ~ . + (1 | obs)")
        gm3 = gm1.update(". ~ . - (1 | herd) + (1 | obs)")
        assert_allclose(
            [fit.logLik() for fit in (gm1, gm2, gm3)], [-90.904096, -85.809288, -85.809288], atol=1e-5
        )
        assert_allclose(gm1.fixef()[:2], [-1.0060000, -0.9866149], atol=1e-4)
        for fit in (gm2, gm3):
            assert_allclose(fit.fixef()[:2], [-1.358103, -1.182740], atol=1e-4)
            assert fit.VarCorr().to_frame()["vcov"].iloc[0] == pytest.approx(0.743029, rel=1e-3)
        assert gm2.confint("Wald").loc["sd_(Intercept)|herd"].isna().all()
