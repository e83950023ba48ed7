"""R's formula language: from text and a data frame to the matrices of a mixed model.

This package knows nothing of families or of fitting.
"""

from merkit.formula.data.table import Table, as_table
from merkit.formula.matrices.build import build_design
from merkit.formula.matrices.design import Design, Response
from merkit.formula.matrices.spec import DesignSpec, NewDesign, RandomDesign
from merkit.formula.text.formula import Formula, parse_formula, update_formula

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
