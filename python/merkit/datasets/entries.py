"""What each bundled data set holds, and whom to credit for it."""

from __future__ import annotations

from typing import NamedTuple


class Entry(NamedTuple):
    """A data set's study, the meaning of each of its columns, and its source."""

    study: str
    columns: dict[str, str]
    citation: str


_LIM = (
    "Lim, J. N., Senior, A. M. and Nakagawa, S. (2014). Heterogeneity in individual quality and "
    "reproductive trade-offs within species. Evolution 68, 2306-2318. From the R package metadat."
)

ENTRIES = {
    "cbpp": Entry(
        "Contagious bovine pleuropneumonia in 15 Ethiopian herds. A row is one herd in one period.",
        {
            "herd": "the herd",
            "incidence": "the number of animals newly infected in the period",
            "size": "the number of animals at the start of the period",
            "period": "the quarter of the survey, 1 to 4",
        },
        "Lesnoff, M. et al. (2004). Within-herd spread of contagious bovine pleuropneumonia in Ethiopian "
        "highlands. Preventive Veterinary Medicine 64, 27-40. From the R package lme4.",
    ),
    "Contraception": Entry(
        "The Bangladesh Fertility Survey of 1988. A row is one of 1,934 women.",
        {
            "woman": "the woman",
            "district": "her district, one of 60",
            "use": "whether she was using contraception, N or Y",
            "livch": "her number of living children: 0, 1, 2 or 3+",
            "age": "her age in years, less the mean age",
            "urban": "whether she lived in a town, N or Y",
            "ch": "whether she had a living child, N or Y; derived from livch",
            "age_s": "age, divided by twice its standard deviation",
        },
        "Steele, F., Diamond, I. and Amin, S. (1996). Immunization uptake in rural Bangladesh: a multilevel "
        "analysis. Journal of the Royal Statistical Society A 159, 289-299. From the R package mlmRev.",
    ),
    "toenail": Entry(
        "A trial of two drugs for a nail infection. A row is one visit by one of 294 patients.",
        {
            "patientID": "the patient",
            "outcome": "how far the nail had come away: none or mild, or moderate or severe",
            "treatment": "the drug, itraconazole or terbinafine",
            "time": "the month in which the visit took place, counted from the first",
            "visit": "the number of the planned visit, 1 to 7",
        },
        "De Backer, M. et al. (1998). Twelve weeks of continuous oral therapy for toenail onychomycosis "
        "caused by dermatophytes. Journal of the American Academy of Dermatology 38, S57-S63. "
        "From the R package HSAUR3.",
    ),
    "sleepstudy": Entry(
        "Reaction times of 18 people whose sleep was cut to three hours. A row is one person's day.",
        {
            "Reaction": "the day's mean reaction time, in milliseconds",
            "Days": "the day of the study, 0 to 9; sleep was restricted after day 2",
            "Subject": "the person",
        },
        "Belenky, G. et al. (2003). Patterns of performance degradation and restoration during sleep "
        "restriction and subsequent recovery: a sleep dose-response study. Journal of Sleep Research 12, "
        "1-12. From the R package lme4.",
    ),
    "grouseticks": Entry(
        "Ticks on red grouse chicks, in broods within locations. A row is one chick.",
        {
            "INDEX": "the chick",
            "TICKS": "the number of ticks on its head",
            "BROOD": "its brood",
            "HEIGHT": "the altitude, in metres",
            "YEAR": "the year, 95 to 97",
            "LOCATION": "the place",
            "cHEIGHT": "the altitude, centred",
        },
        "Elston, D. A. et al. (2001). Analysis of aggregation, a worked example: numbers of ticks on red "
        "grouse chicks. Parasitology 122, 563-569. From the R package lme4.",
    ),
    "VerbAgg": Entry(
        "A questionnaire on verbal aggression. A row is the answer of one of 316 people to one of 24 items.",
        {
            "Anger": "the person's score for trait anger",
            "Gender": "the person's gender, F or M",
            "item": "the item",
            "resp": "the answer, in order: no, perhaps or yes",
            "id": "the person",
            "btype": "the behaviour that the item asks about: curse, scold or shout",
            "situ": "who is to blame in the item's situation, other or self",
            "mode": "whether the item asks what one would want to do, or would do",
            "r2": "the answer in two classes: N for no, and otherwise Y",
        },
        "De Boeck, P. and Wilson, M. (2004). Explanatory Item Response Models. Springer. "
        "From the R package lme4.",
    ),
    "Salamanders": Entry(
        "Salamanders in 23 streams, each searched four times. A row is one kind of salamander in one search.",
        {
            "site": "the stream",
            "mined": "whether mountaintop coal mining affects the stream, yes or no",
            "cover": "the amount of cover in the stream, standardized",
            "sample": "the search, 1 to 4",
            "DOP": "the days since precipitation, standardized",
            "Wtemp": "the temperature of the water, standardized",
            "DOY": "the day of the year, standardized",
            "spp": "the kind: a code for the species, with -A for adults or -L for larvae",
            "count": "the number of salamanders found",
        },
        "Price, S. J. et al. (2016). Effects of mountaintop removal mining and valley filling on the "
        "occupancy and abundance of stream salamanders. Journal of Applied Ecology 53, 459-468; and their "
        "data in Dryad, doi:10.5061/dryad.5m8f6. From the R package glmmTMB.",
    ),
    "wine": Entry(
        "The bitterness of eight bottles of wine. A row is one bottle, as one of nine judges rated it.",
        {
            "response": "the bitterness, from 0 to 100",
            "rating": "the same in five ordered classes, of which 5 is the most bitter",
            "temp": "the temperature at which the grapes were crushed, cold or warm",
            "contact": "whether the juice was left in contact with the skins, no or yes",
            "bottle": "the bottle; there are two for each combination of temp and contact",
            "judge": "the judge",
        },
        "Randall, J. (1989). The analysis of sensory data by generalised linear model. Biometrical "
        "Journal, 781-793. From the R package ordinal.",
    ),
    "BtheB": Entry(
        "A trial of Beat the Blues, a computer program that treats depression. A row is a visit that took "
        "place, so 3 of the 100 patients, who came to none, are absent.",
        {
            "subject": "the patient",
            "treatment": "TAU for treatment as usual, or BtheB for the program",
            "drug": "whether the patient took antidepressants, No or Yes",
            "length": "how long this episode of depression had lasted, <6m or >6m",
            "bdi.pre": "the Beck Depression Inventory II before treatment; higher is worse",
            "visit": "the visit, as a factor: m2, m3, m5 or m8",
            "month": "the month of the visit, as a number",
            "bdi": "the Beck Depression Inventory II at the visit",
        },
        "Proudfoot, J. et al. (2003). Computerized, interactive, multimedia cognitive-behavioural program "
        "for anxiety and depression in general practice. Psychological Medicine 33, 217-227. "
        "From the R package HSAUR3.",
    ),
    "Ovary": Entry(
        "Ovarian follicles of 11 mares through an oestrous cycle. A row is one mare on one day.",
        {
            "Mare": "the mare",
            "Time": "the time, scaled so that she ovulates at 0 and at 1",
            "follicles": "the number of follicles wider than 10 mm",
        },
        "Pierson, R. A. and Ginther, O. J. (1987). Follicular population dynamics during the estrus cycle "
        "of the mare. Animal Reproduction Science 14, 219-231. From the R package nlme.",
    ),
    "Wheat2": Entry(
        "A field trial of 56 varieties of wheat in four blocks. A row is one plot.",
        {
            "Block": "the block",
            "variety": "the variety",
            "yield": "the plot's yield",
            "latitude": "one coordinate of the plot within the field",
            "longitude": "the other coordinate",
        },
        "Pinheiro, J. C. and Bates, D. M. (2000). Mixed-Effects Models in S and S-PLUS. Springer. "
        "From the R package nlme.",
    ),
    "mcycle": Entry(
        "A simulated motorcycle crash, used to test helmets. A row is one measurement.",
        {"times": "the milliseconds since the impact", "accel": "the acceleration of the head, in g"},
        "Silverman, B. W. (1985). Some aspects of the spline smoothing approach to non-parametric curve "
        "fitting. Journal of the Royal Statistical Society B 47, 1-52. From the R package MASS.",
    ),
    "lim2014": Entry(
        "Published correlations between the size and the number of offspring, not adjusted for the "
        "mother's size. A row is one correlation.",
        {
            "article": "the article that reported it",
            "effect": "the row's number, as a factor",
            "species": "the species, one of 120",
            "phylo": "a copy of species, for a term that follows the phylogeny",
            "amniotes": "whether the species is a reptile, bird or mammal, no or yes",
            "environment": "where the animals lived, captive or wild",
            "ri": "the correlation",
            "ni": "the size of its sample",
            "yi": "Fisher's z, which is atanh(ri)",
            "vi": "the sampling variance of yi, which is 1 / (ni - 3)",
        },
        _LIM,
    ),
    "lim2014_phylogeny": Entry(
        "The correlation matrix of the 120 species of lim2014, from their tree with Grafen's branch lengths. "
        "Its rows and its columns are labelled by the species.",
        {},
        _LIM,
    ),
    "fhch2010": Entry(
        "Lexical decisions: 25 people judged whether strings of letters were words. A row is one trial. "
        "The study's other task, naming, is left out.",
        {
            "id": "the person",
            "stimulus": "whether the string was a word or a nonword",
            "density": "how many words differ from it by one letter or sound, low or high",
            "frequency": "how common the word is in the language, low or high; nonwords are classed too",
            "length": "its number of letters, as a factor: 4, 5 or 6",
            "item": "the string, one of 300 words and 300 nonwords",
            "rt": "the reaction time, in seconds",
            "correct": "whether the answer was right",
        },
        "Freeman, E., Heathcote, A., Chalmers, K. and Hockley, W. (2010). Item effects in recognition "
        "memory for words. Journal of Memory and Language 62, 1-18. From the R package afex.",
    ),
}
