"""Holds predictions, means, contrasts and tables on random designs against R's."""

import argparse
import gzip
import json
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from inference_designs import draw

sys.path.append(str(Path(__file__).parents[1] / "python"))
from inference_questions import agree, differences, fit_case


def ask_r(cases, fits):
    sent = [
        case
        | {
            "X": fit.model_matrix().to_numpy().tolist(),
            "beta": fit.fixef().tolist(),
            "vcov": fit.vcov().to_numpy().tolist(),
        }
        for case, fit in zip(cases, fits, strict=True)
    ]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cases.json").write_text(json.dumps(sent))
        subprocess.run(
            ["Rscript", Path(__file__).with_suffix(".R"), folder], check=True, stdout=subprocess.DEVNULL
        )
        return json.loads(Path(folder, "answers.json").read_text().replace('"NA"', '"NaN"'))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--record", type=Path, help="a .json.gz file for the cases, with R's answers that agree"
    )
    arguments = parser.parse_args()
    cases = [draw(seed) for seed in range(arguments.first_seed, arguments.first_seed + arguments.designs)]
    fits = [fit_case(case) for case in cases]
    tally, record = Counter(), []
    np.set_printoptions(precision=5, suppress=True, linewidth=160)
    for case, fit, result in zip(cases, fits, ask_r(cases, fits), strict=True):
        tally["designs"] += 1
        tally["singular fits"] += fit.isSingular()
        title = f"seed {case['seed']}, {case['family'] or 'lmer'} {case['link']}, {case['formula']}"
        if (
            "error" in result
            or not fit.converged
            or abs(fit.logLik() - (result["logLik"] or fit.logLik())) > 1e-5
        ):
            reason = result.get("error") or ("R's optimum differs" if fit.converged else fit.optinfo.message)
            print(f"{title}: set aside: {reason:.120} ({fit.logLik():.5f}, R {result.get('logLik')})")
            tally["designs set aside"] += 1
            continue
        answers = {name: answer for name, answer in result["answers"].items() if not isinstance(answer, str)}
        for name in result["answers"].keys() - answers.keys():
            tally[f"R could not answer {name}: {result['answers'][name]:.60}"] += 1
        found = differences(case, answers, fit)
        tally["answers"] += len(answers)
        for name, (ours, theirs) in found.items():
            reason = explanation(name, case, fit, ours, theirs)
            tally[f"differ, {reason}" if reason else "differ, unexplained"] += 1
            if not reason:
                print(
                    f"{title}: {name} of {case['specs']} by {case['by']}, {case['method']} "
                    f"{case['adjust']} {case['robust']}\n{ours}\n{theirs}"
                )
        record.append(
            {"case": case, "answers": {name: answers[name] for name in answers if name not in found}}
        )
    print(*(f"{count:6} {name}" for name, count in sorted(tally.items())), sep="\n")
    if arguments.record:
        arguments.record.write_bytes(gzip.compress(json.dumps(record).encode(), mtime=0))
    return int(tally["differ, unexplained"] > 0)


def explanation(name, case, fit, ours, theirs):
    """Name the known cause of a difference, provided that everything which it leaves alone agrees."""
    if ours.shape != theirs.shape or ours.ndim != 2:
        return None
    is_contrast, missing = name in ("pairs", "contrast"), np.isnan(ours[:, 0])

    def rest_agrees(columns, rows=slice(None)):
        return agree(ours[rows, columns], theirs[rows, columns], 2e-3)

    is_regridded = is_contrast and case["formula"].startswith("sqrt")
    untouched = slice(2 if is_regridded else 3)
    if "date" in case["fixed"] and np.isfinite(theirs[missing, 0]).any() and rest_agrees(untouched, ~missing):
        return "emmeans estimates an empty cell when a date swamps its tolerance"
    if is_regridded and rest_agrees(untouched):
        return "emmeans approximates the df after regrid()"
    if is_contrast and missing.any() and rest_agrees(untouched):
        return "emmeans counts contrasts that are not estimable in the family"
    if name == "contrast" and case["adjust"] == "scheffe" and rest_agrees(untouched):
        return "emmeans takes the rank of rounded weights for Scheffe's test"
    if name == "contrast" and case["adjust"] == "mvt" and fit.isLMM() and rest_agrees(untouched):
        return "emmeans rounds the df down for the multivariate t"
    if name.startswith("type_") and fit.isLMM():
        return explanation_of_table(name, case, fit, ours, theirs)
    return None


def explanation_of_table(name, case, fit, ours, theirs):
    """The columns are NumDF, DenDF, F and p. The question "outer_factor" checks the first cause's row."""
    is_aliased, causes = "Aliased columns" in str(fit), set()
    for place, (own, other) in enumerate(zip(ours, theirs, strict=True)):
        if agree(own[None], other[None], 2e-3):
            continue
        has_same_F = np.allclose(own[::2], other[::2], rtol=2e-3, atol=1e-4)
        if place == 0 and "a/" in case["fixed"] and name != "type_1":
            causes.add("lmerTest tests a in a/b at the first level of b")
        elif has_same_F and own[1] < 2 == other[1]:
            causes.add("lmerTest raises DenDF to 2")
        elif has_same_F and own[0] > 1 and (is_aliased or re.search(r"0 \+|a/|poly|\bo\b", case["fixed"])):
            causes.add("DenDF depends on the basis of a hypothesis, which lmerTest takes from X's coding")
        elif is_aliased and own[0] < other[0]:
            causes.add("lmerTest tests the columns that happened to be kept of an aliased term")
        else:
            return None
    return "; ".join(sorted(causes))


if __name__ == "__main__":
    sys.exit(main())
