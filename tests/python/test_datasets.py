"""The bundled data sets, against figures from R."""

import pytest
import rdata
from merkit import datasets
from merkit.errors import DataError

# Rows, columns, and for each factor its number of levels and first level.
SHAPES = {
    "cbpp": (56, 4, {"herd": (15, "1"), "period": (4, "1")}),
    "Contraception": (1934, 8, {"district": (60, "1"), "livch": (4, "0"), "use": (2, "N"), "ch": (2, "N")}),
    "toenail": (1908, 5, {"patientID": (294, "1"), "outcome": (2, "none or mild")}),
    "sleepstudy": (180, 3, {"Subject": (18, "308")}),
    "grouseticks": (403, 7, {"BROOD": (118, "501"), "YEAR": (3, "95"), "LOCATION": (63, "1")}),
    "VerbAgg": (7584, 9, {"id": (316, "1"), "item": (24, "S1WantCurse"), "mode": (2, "want")}),
    "Salamanders": (644, 9, {"site": (23, "R-1"), "mined": (2, "yes"), "spp": (7, "GP")}),
    "wine": (72, 6, {"rating": (5, "1"), "temp": (2, "cold"), "judge": (9, "1")}),
    "BtheB": (280, 8, {"subject": (97, "1"), "visit": (4, "m2"), "treatment": (2, "TAU")}),
    "Ovary": (308, 3, {"Mare": (11, "4")}),
    "Wheat2": (224, 5, {"Block": (4, "4"), "variety": (56, "ARAPAHOE")}),
    "mcycle": (133, 2, {}),
    "lim2014": (170, 10, {"effect": (170, "1"), "species": (120, "Alectoris_rufa")}),
    "lim2014_phylogeny": (120, 120, {}),
    "fhch2010": (7358, 8, {"id": (25, "L1"), "item": (600, "abide"), "frequency": (2, "low")}),
}


@pytest.mark.parametrize("name", SHAPES)
def test_shape_factors_and_citation(name):
    rows, columns, factors = SHAPES[name]
    table = datasets.load(name)
    assert table.shape == (rows, columns)
    assert not table.isna().to_numpy().any()
    for column, (count, first) in factors.items():
        levels = table[column].cat.categories
        assert (len(levels), levels[0]) == (count, first)
    assert "R package" in datasets.citation(name)


@pytest.mark.parametrize("name", [name for name in SHAPES if name != "lim2014_phylogeny"])
def test_every_column_is_described(name):
    lines = datasets.describe(name).splitlines()
    assert lines[0].startswith(f"{name}: ")
    assert [line.split()[0] for line in lines if line.startswith("  ")] == list(datasets.load(name))


def test_the_lexical_decisions():
    trials = datasets.load("fhch2010")
    assert trials["correct"].dtype == bool
    assert trials["correct"].sum() == 7096
    assert trials.query("correct and stimulus == 'word' and frequency == 'low'")[
        "rt"
    ].median() == pytest.approx(0.9685)


def test_names():
    assert datasets.names() == list(SHAPES)


def test_values():
    assert datasets.load("cbpp")[["incidence", "size"]].sum().tolist() == [99, 842]
    assert datasets.load("sleepstudy")["Reaction"].mean() == pytest.approx(298.507891667)
    assert datasets.load("VerbAgg")["resp"].cat.ordered
    assert datasets.load("wine")["rating"].cat.ordered


def test_derived_columns_of_contraception():
    table = datasets.load("Contraception")
    assert table["age_s"][0] == pytest.approx(1.02293912841542, rel=1e-13)
    assert ((table["ch"] == "N") == (table["livch"] == "0")).all()


def test_the_trial_in_long_form():
    trial = datasets.load("BtheB")
    assert trial.loc[trial["subject"] == "2", "bdi"].tolist() == [16, 24, 17, 20]
    assert trial["month"].value_counts().to_dict() == {2: 97, 3: 73, 5: 58, 8: 52}


def test_the_phylogeny_is_labelled_by_the_species():
    related = datasets.load("lim2014_phylogeny")
    assert related.equals(related.T)
    assert set(related.index) == set(datasets.load("lim2014")["phylo"])
    assert related.loc["Parus_major", "Parus_caeruleus"] == pytest.approx(1 - 1 / 119)


def test_each_load_is_a_new_frame():
    first = datasets.load("cbpp")
    first.loc[0, "size"] = -1
    assert datasets.load("cbpp").loc[0, "size"] == 14


@pytest.mark.parametrize("read", [datasets.load, datasets.describe, datasets.citation])
def test_unknown_name_lists_the_known(read):
    with pytest.raises(DataError, match=r"'cbp'.*cbpp, Contraception"):
        read("cbp")


def test_sets_kept_for_the_tests():
    expected = {"Dyestuff": 30, "Dyestuff2": 30, "Pastes": 60, "Penicillin": 144, "cake": 270}
    expected |= {"guImmun": 2159, "Owls": 599, "epil": 236}
    assert {name: len(rdata.load(name)) for name in expected} == expected
