"""Nothing in a plot is clipped or overprinted, whatever the names and values, and labels are the user's."""

import io
import pickle

import merkit as mk
import pandas as pd
import pytest
from awkward_plots import (
    AGE,
    ARM,
    ARMS,
    PLOTS,
    RESPONSE,
    SITE,
    along,
    counts,
    layout_faults,
    linear,
    words_in,
)
from diagnostic_models import cbpp, close_figures, of_kind, sleep  # noqa: F401
from matplotlib import pyplot


@pytest.mark.parametrize("name", PLOTS)
def test_the_text_fits(name):
    figure = PLOTS[name](labels={"title": "From $5 to $6"})
    assert not layout_faults(figure)
    assert figure.get_suptitle() == r"From \$5 to \$6"


@pytest.mark.parametrize("name", ["by_arms", "laplace", "forest"])
def test_the_text_fits_without_a_title(name):
    assert not layout_faults(PLOTS[name]())


@pytest.mark.parametrize("name", ["boxes_of_groups", "modes", "along_groups", "forest", "leverage"])
def test_the_text_gives_way_in_the_users_figure(name):
    figure, ax = pyplot.subplots(figsize=(6, 5), layout="constrained")
    assert not layout_faults(PLOTS[name](ax=ax))
    assert list(figure.get_size_inches()) == [6, 5]


@pytest.mark.parametrize(
    "draw",
    [
        lambda fit: fit.plot(),
        lambda fit: fit.plot(by=SITE),
        lambda fit: fit.check_model(20),
        lambda fit: fit.plot_predictions(AGE, by="sex"),
    ],
)
def test_sixty_thousand_rows(draw):
    assert not layout_faults(draw(counts(60_000)))


def test_the_measure_finds_faults():
    figure, ax = pyplot.subplots(figsize=(3, 3))
    ax.set_xticks(range(5), ARMS[:2] * 2 + ARMS[:1])
    assert {fault.split(":")[0] for fault in layout_faults(figure)} == {"clipped", "overprinted"}


@pytest.mark.parametrize("name", ["boxes_of_groups", "modes", "along_groups", "means_of_groups"])
def test_each_of_45_groups_is_named_in_full(name):
    expected = {f"UniversityHospitaloftheNorthernDistrict,ward${number}^$" for number in range(45)}
    assert expected <= set(words_in(PLOTS[name]()))


def test_a_legend_has_names_that_start_with_an_underscore():
    assert {"".join(f"{ARM}={arm}".split()) for arm in ARMS} <= set(words_in(PLOTS["by_arms"]()))


def test_times_are_shown_in_their_own_zone():
    figure = along("moment")
    assert "moment(Europe/Berlin)" in words_in(figure)
    (ax,) = figure.axes
    ticks = dict(zip([text.get_text() for text in ax.get_xticklabels()], ax.get_xticks(), strict=True))
    assert ticks["12:00"] * 86400 == pytest.approx(pd.Timestamp("2021-03-28 10:00").timestamp(), abs=1)
    first = counts().plot(by="moment").axes[0].get_yticklabels()[0]
    assert first.get_text().startswith("2021-03-27 20:0")


@pytest.mark.parametrize("days", [0.01, 3, 13, 20, 24, 70, 900, 20_000])
def test_dates_over_any_span(days):
    data = sleep().model_frame()
    data["date"] = pd.Timestamp("2024-02-18") + pd.to_timedelta(data["Days"] * days / 9, "D")
    fit = mk.lmer("Reaction ~ date + (1 | Subject)", data)
    figure = fit.plot_predictions(
        "date", labels={"date": "The day on which the subject was seen at the clinic"}
    )
    assert not layout_faults(figure)
    assert 2 <= len(figure.axes[0].get_xticks()) <= 10


def test_labels_rename_variables_levels_and_groups():
    labels = {"period": "Quarter", 1: "Winter", "2": "Spring", "herd": "Farm", "y": "Risk", "unused": "Never"}
    words = set(words_in(cbpp().plot_predictions("period", labels=labels)))
    assert {"Quarter", "Winter", "Spring", "3", "EachFarm", "Risk"} <= words
    assert not {"period", "1", "2", "Never"} & words
    assert {"(Intercept)|Farm", "Winter", "Risk"} <= set(words_in(cbpp().plot_ranef(labels=labels)))


def test_labels_rename_the_parts_of_a_longer_name():
    labels = {RESPONSE: "Days", AGE: "Age", "sex": "Sex"}
    assert "log(Days)" in words_in(counts().emmeans("sex").plot(labels=labels))
    fit = linear("income * sex + I(income^2) + (1 | site)")
    words = words_in(fit.plot_fixef(labels={"income": "Pay", "sexmale": "Men", 2: "Two", "sex": "Sex"}))
    assert {"Pay", "Men", "Pay:Men", "I(Pay^2)"} <= set(words)


def test_a_name_in_the_plot_wins_over_an_axis():
    fit, labels = of_kind("poisson"), {"x": "Dose"}
    (ax,) = fit.plot_fixef(labels=labels).axes
    assert ax.get_yticklabels()[0].get_text() == "Dose" and ax.get_xlabel().startswith("Estimate")
    assert fit.plot(labels=labels).axes[0].get_xlabel() == "Dose"
    assert cbpp().check_laplace().plot(levels=[1, 2], labels=labels).get_supxlabel() == "Dose"


def test_a_title_goes_on_the_users_axes_and_not_their_figure():
    figure, ax = pyplot.subplots()
    cbpp().plot_ranef(ax=ax, labels={"title": "Herds"})
    assert ax.get_title("left") == "Herds\n(Intercept) | herd" and not figure.texts


@pytest.mark.parametrize("labels", [["a"], "data", {"x": 1}, {"period": {"1": "a"}}, {1: "a", "1": "b"}])
def test_bad_labels_are_refused_before_a_figure_is_made(labels):
    with pytest.raises(mk.DataError, match="labels"):
        cbpp().plot(labels=labels)
    assert not pyplot.get_fignums()


def test_a_figure_stays_with_pyplot_and_can_be_saved_and_pickled():
    figure, file = along("date"), io.BytesIO()
    assert pyplot.gcf() is figure
    pickle.loads(pickle.dumps(figure)).savefig(file, format="pdf")
    assert file.getvalue().startswith(b"%PDF")
