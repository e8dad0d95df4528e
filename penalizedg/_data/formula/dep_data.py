"""The columns that a working structure reads as ``dep_data``, given as a formula."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.checks import Array
from ..reading import cleaning, frames
from .factors import Categories, Factor, Values, as_categories, evaluate, learn
from .syntax import check_formula
from .terms import parse_formulas


def formula_columns(
    formula: str, frame: pd.DataFrame, read: Callable[[str], Factor], namespace: Any
) -> tuple[Any, ...]:
    """A source for each term: a column's name, or its values, with NaN in incomplete rows.

    A categorical term is one column that numbers its cells, which is what ``Nested`` compares.
    """
    known = frames.column_names(frame)
    check_formula(formula, known)
    sources: list[Any] = []
    for term in filter(None, parse_formulas(f"_ ~ {formula.lstrip(' ~')}", None).terms):
        factors = [read(code) for code in term]
        names = dict.fromkeys(name for factor in factors for name in factor.variables)
        given = {name: name if name in known else namespace[name] for name in names}
        if len(factors) == 1 and factors[0].is_column:
            sources += given.values()
            continue
        variables = {k: frames.find_column(frame, v, "dep_data") for k, v in given.items()}
        keep, complete = cleaning.complete_rows(variables, len(frame))
        for values in _product([_evaluate(factor, complete) for factor in factors]).T:
            filled = np.full(len(frame), np.nan)
            filled[keep] = values
            sources.append(pd.Series(filled, frame.index, name=":".join(term)))
    return tuple(sources)


def _evaluate(factor: Factor, variables: dict[str, pd.Series]) -> Values:
    return evaluate(learn(factor, lambda names: [variables]), variables)


def _product(values: list[Values]) -> Array:
    numeric = [each for each in values if not isinstance(each, Categories)]
    if len(numeric) == len(values):
        return reduce(lambda x, z: (z[:, :, None] * x[:, None]).reshape(len(x), -1), numeric)
    codes = np.column_stack([as_categories(each).codes for each in values])
    cells = np.unique(codes, axis=0, return_inverse=True)[1].ravel()
    return np.where((codes < 0).any(axis=1), np.nan, cells)[:, None]
