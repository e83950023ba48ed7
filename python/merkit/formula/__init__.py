"""R's formula language: from text and a data frame to the matrices of a mixed model.

This package knows nothing of families or of fitting.
"""

from merkit.formula.data.arguments import argument_columns, numeric_argument, own_argument
from merkit.formula.data.levels import Levels
from merkit.formula.data.spellings import looks_like_numbers
from merkit.formula.data.table import Table, as_table
from merkit.formula.matrices.build import Side, build_design, build_designs
from merkit.formula.matrices.design import Design, Response
from merkit.formula.matrices.random_design import Coordinates, RandomDesign, Times
from merkit.formula.matrices.smooth import Smooth
from merkit.formula.matrices.spec import DesignSpec, NewDesign
from merkit.formula.text.formula import Formula, parse_formula, update_formula

__all__ = [
    "Coordinates",
    "Design",
    "DesignSpec",
    "Formula",
    "Levels",
    "NewDesign",
    "RandomDesign",
    "Response",
    "Side",
    "Smooth",
    "Table",
    "Times",
    "argument_columns",
    "as_table",
    "build_design",
    "build_designs",
    "looks_like_numbers",
    "numeric_argument",
    "own_argument",
    "parse_formula",
    "update_formula",
]
