"""Inverse-probability weights for staying in the study.

    w_ij = product over k < j of 1 / P(i attends visit k + 1 | the covariates at visit k)

The probabilities come from one logistic regression on all visits but the study's last.
"""

from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._data.design import Design
from .._data.inputs import read_formula
from .._data.panel import Panel
from .._data.reading import frames
from .._data.reading.rows import Request
from .._data.reading.times import as_times
from .._utils import warnings
from .._utils.checks import Array, check_between
from .._utils.linalg import gram, independent_columns
from .._utils.partitions import Partitions
from .treatment import Logistic

_EXTREME = 20  # times the mean weight: one visit then counts as much as a small study's arm
_FEW_FINISH = 0.1  # below this share, an extra visit of a few is likelier than such losses


def dropout_weights(
    formula: str,
    groups: Any,
    data: Any,
    *,
    time: Any,
    stabilize: bool = False,
    truncate: float | None = None,
    end: Any = None,
) -> pd.Series:
    """Weight each visit by the inverse of its subject's chance of still being in the study.

    Pass the result as ``weights=``. It removes the bias from dropout that depends only on what
    `formula` holds. A visit counts as attended if it has every variable of the formula, and a
    subject who misses a visit but comes back has not dropped out.

    Parameters
    ----------
    formula : str
        What predicts coming back after a visit, as measured at that visit: ``"y + a + age"``.
    groups : column
        The subject of each row.
    data : DataFrame
        A pandas or polars frame, one row per visit. It is not changed.
    time : column
        Numbers or dates.
    stabilize : bool, default False
        Multiply by the share of subjects who reach each visit. The weights then vary less, and
        an average over rows counts the later visits less, as the data do.
    truncate : float, optional
        Cap the weights at this quantile, such as 0.99. That trades some bias for precision.
    end : number, date or column, optional
        When follow-up was due to end; leaving from then on is not dropping out. By default, within
        half a gap of the latest time, or after as many visits as anyone has.

    Returns
    -------
    Series
        The weights on the frame's index: 1 at a first visit, and NaN where none was attended.

    Warns
    -----
    ExtremeWeightWarning
        If a weight is over 20 times the mean.

    Examples
    --------
    >>> from penalizedg import dropout_weights, simulation
    >>> data = simulation.standard(n_visits=[3, 4, 5, 6], rng=0).data
    >>> data["w"] = dropout_weights("y + a + l1", "id", data, time="visit")
    """
    if frames.is_lazy(data):
        raise ValueError("dropout_weights needs the data in memory; pass data.compute().")
    if not isinstance(stabilize, bool | np.bool_):
        raise TypeError(f"stabilize must be True or False; got {stabilize!r}.")
    if truncate is not None:
        check_between("truncate", truncate, 0.5, 1)
    frame, namespace = frames.as_frame(data), patsy.EvalEnvironment.capture(1).namespace
    design, panel = _read(formula, frame, namespace, groups, time)
    stayed = np.append(panel.positions[1:] > 0, False)
    at_risk = ~_is_over(frame, panel, time, end)
    if end is None and (share := np.mean(~at_risk[~stayed])) < _FEW_FINISH:
        warnings.warn(
            f"Only {share:.1%} of the subjects reach the study's last visit, so all the others "
            "count as dropouts. Pass end= to say when follow-up was due to end.",
            warnings.InputWarning,
        )
    log_chances = _log_chances(design, panel, stayed, at_risk)
    if stabilize:
        counts = [np.bincount(panel.positions, rows) for rows in (stayed & at_risk, at_risk)]
        shares = np.maximum(counts[0], 1) / np.maximum(counts[1], 1)
        log_chances -= at_risk * np.log(shares[panel.positions])
    earlier = np.cumsum(stayed * log_chances) - stayed * log_chances
    weights = np.exp(panel.spread(earlier[panel.starts[:-1]]) - earlier)
    if truncate is not None:
        weights = np.minimum(weights, np.quantile(weights, truncate))
    _warn(design, weights, frame.iloc[panel.source_rows[~stayed]], np.any(at_risk & ~stayed))
    result = np.full(len(frame), np.nan)
    result[panel.source_rows] = weights
    return pd.Series(result, frame.index, name="dropout_weight")


def _read(
    formula: str, frame: pd.DataFrame, namespace: Any, groups: Any, time: Any
) -> tuple[Design, Panel]:
    """Read the covariates as a model would, beside an outcome and a treatment that are not used."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, such as 'y + age'; got {formula!r}.")
    left, _, terms = formula.rpartition("~")
    if left.strip() in frames.column_names(frame):
        raise ValueError(
            f"Who stays is read from the visits, so the formula has no left side. If "
            f"{left.strip()!r} predicts staying, write '{left.strip()} + {terms.strip()}'."
        )
    filler = np.random.default_rng(0).random(len(frame))
    frame = frame.assign(_outcome_=filler, _stays_=(filler > np.median(filler)).astype(int))
    request = Request(groups, time, None, None, (), None, "drop")
    whole = f"_outcome_ ~ _stays_ + {terms}"
    dataset = read_formula(whole, frame, namespace, "_stays_", None, None, "identity", request)
    return dataset.design, dataset.panels.parts[0]


def _is_over(frame: pd.DataFrame, panel: Panel, time: Any, end: Any) -> Array:
    """The visits after which no other was due."""
    if end is None:
        gaps = np.diff(panel.time)[panel.positions[1:] > 0]
        latest = panel.time.max() - (np.median(gaps) / 2 if len(gaps) else 0)
        return (panel.time >= latest) | (panel.positions == panel.positions.max())
    times = frames.find_column(frame, time, "time").iloc[panel.source_rows]
    if np.ndim(end) or (isinstance(end, str) and end in frames.column_names(frame)):
        ends = frames.find_column(frame, end, "end").iloc[panel.source_rows]
    else:
        ends = pd.Series(end, times.index)
    if ends.isna().any():
        raise ValueError("end is missing for some visits.")
    try:
        if pd.api.types.is_string_dtype(times.dtype) or isinstance(
            times.dtype, pd.CategoricalDtype
        ):
            is_ordered = isinstance(times.dtype, pd.CategoricalDtype) and times.cat.ordered
            if not is_ordered:  # labels stand for their numbers, and not for their spelling
                return as_times(times) >= as_times(ends)
            return (
                times.cat.codes >= ends.map(list(times.cat.categories).index).astype(int)
            ).to_numpy()
        return (times >= ends).to_numpy(bool)
    except (TypeError, ValueError) as error:
        raise ValueError("end must be a column, or a value of the same kind as time.") from error


def _log_chances(design: Design, panel: Panel, stayed: Array, at_risk: Array) -> Array:
    """The log of each visit's probability of being followed by another; 0 where none was due."""
    if stayed[at_risk].all():
        return np.zeros(panel.n_rows)
    columns = design.propensity
    columns = columns[independent_columns(gram(panel.columns[columns], 1.0 * at_risk))]
    count = int(at_risk.sum())
    ones, each = np.ones(count), np.arange(count + 1)  # pooled, so each row may stand alone
    stays, covariates = 1.0 * stayed[None, at_risk], panel.columns[:, at_risk]
    rows = Panel(covariates, ones, stays, ones, ones, each, each[:-1], each[:-1])
    try:
        model = Logistic(columns, np.zeros(0)).fit(Partitions([rows]), design, ones)
    except ValueError as error:
        raise ValueError(
            "The formula predicts perfectly who drops out, so no one who stayed can stand in for "
            "those who left. Leave out any variable that records the dropout itself."
        ) from error
    return -np.logaddexp(0, -model.params @ panel.columns[columns]) * at_risk


def _warn(design: Design, weights: Array, last_rows: pd.DataFrame, anyone_left: Any) -> None:
    warnings.give(design.findings)
    if weights.max() > _EXTREME * weights.mean():
        warnings.warn(
            f"The largest dropout weight is {weights.max() / weights.mean():,.0f} times the mean, "
            "so a few visits will dominate the fit. Pass stabilize=True or truncate=0.99, or "
            "simplify the formula.",
            warnings.ExtremeWeightWarning,
        )
    if not anyone_left and last_rows.isna().any(axis=None):
        warnings.warn(
            "No subject drops out, so every weight is 1, yet some last rows have missing values. "
            "If those visits were not attended, drop their rows or put the outcome in the formula.",
            warnings.InputWarning,
        )
