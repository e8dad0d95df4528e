"""Row-level results, in the input's order and under its index, and predictions for new rows."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._data.design import Design
from ..._data.panel import Panel
from ..._data.reading.frames import as_frame, find_column
from ..._data.reading.rows import check_exposure, read_offset
from ..._fitting.fitted import FittedModel
from ..._past.new_rows import past_in
from ..._snmm.equation import Equation, equation_of
from ..._snmm.treatment import with_reference
from ..._stage.rows import ModelRows, required
from ..._study.identification import Topic
from ..._utils.checks import Array


def collect(rows: ModelRows | None, function: Callable[..., Any], *args: Any) -> Any:
    """Label the Series or frame ``function(panel, *args)``. From Dask input it stays lazy."""
    rows = required(rows)
    return rows.stage.products.panels.concat(_labelled, rows.source.indexes, function, args)


def _labelled(
    panel: Panel, index: pd.Index, function: Callable[..., Any], args: tuple[Any, ...]
) -> Any:
    order = np.argsort(panel.source_rows, kind="stable")
    order = order[panel.weights[order] > 0]  # the others only carry weights for dropout
    return function(panel, *args).take(order).set_axis(index[panel.source_rows[order]])


def propensities(panel: Panel, design: Design) -> pd.Series | pd.DataFrame:
    assert panel.propensity is not None
    if design.treatment.kind == "arms":
        return pd.DataFrame(with_reference(panel.propensity).T, columns=design.treatment.levels)
    return pd.Series(panel.propensity[0] * design.treatment_columns[0].unit)


def fitted_values(panel: Panel, equation: Equation, params: Array) -> pd.Series:
    return pd.Series(equation.means(panel.columns, panel.treatment, panel.offset, params))


def residuals(panel: Panel, equation: Equation, params: Array) -> pd.Series:
    outcome = equation.coefficients.design.raw_outcome(panel.outcome)
    return outcome - fitted_values(panel, equation, params)


def regressors(panel: Panel, equation: Equation) -> pd.DataFrame:
    """The design matrix in the caller's units, then the offset, and last the outcome."""
    table, design = equation.coefficients, equation.coefficients.design
    offset = np.zeros(panel.n_rows) if panel.offset is None else panel.offset * design.outcome.unit
    columns = [table.raw_exog(panel), offset, design.raw_outcome(panel.outcome)]
    return pd.DataFrame(np.column_stack(columns))


def predict(fitted: FittedModel, data: Any, offsets: dict[str, Any]) -> pd.Series:
    """The fitted outcome of new rows."""
    fitted.design.study.identification.require(Topic.PREDICTIONS)
    frame, design, kept = as_frame(data), fitted.design, fitted.selection.kept
    equation = equation_of(fitted.coefficients).restricted(kept)
    used = np.unique(equation.coefficients.columns)
    columns = np.zeros((len(design.columns), len(frame)))
    columns[used], treatment = np.split(design.encode(frame, used, treatment=True), [len(used)])
    shift, params = offset_of(frame, design, offsets), fitted.selection.params[kept]
    for place, values in past_in(design, frame, shift).items():
        columns[place] = values
    return pd.Series(equation.means(columns, treatment, shift, params), frame.index)


def offset_of(frame: pd.DataFrame, design: Design, given: dict[str, Any]) -> Array:
    total = np.zeros(len(frame))
    for role, column in given.items():
        if column is None and role not in design.offsets:
            continue
        if role == "exposure":
            check_exposure(design.link.is_ratio)
        column = design.offsets[role] if column is None else column
        if column is None:
            raise ValueError(f"The model has an {role}, so pass {role}= for the new rows too.")
        if isinstance(column, numbers.Real):
            column = np.full(len(frame), column)
        values = find_column(frame, column, role)
        present = values.notna().to_numpy()
        total[present] += read_offset(role, values[present])
        total[~present] = np.nan
    return total / design.outcome.unit
