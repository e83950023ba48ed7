"""R's formula language: from text and a data frame to the matrices of a mixed model.

This package knows nothing of families or of fitting.
"""

from merkit.formula.build import build_design
from merkit.formula.design import Design, Response
from merkit.formula.formula import Formula, parse_formula, update_formula
from merkit.formula.spec import DesignSpec, NewDesign, RandomDesign
from merkit.formula.table import Table, as_table

__all__ = [
    "Design",
    "DesignSpec",
    "Formula",
    "NewDesign",
    "RandomDesign",
    "Response",
    "Table",
    "as_table",
    "build_design",
    "parse_formula",
    "update_formula",
]
